"""PyTorch on a device other than the default one: simulated always, and CUDA when present."""

import contextlib
import inspect
import math

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import tensorly_paratuck as tlp
from tensorly_paratuck import _backend
from tensorly_paratuck._input.reading import opened
from tensorly_paratuck._input.stack import RAGGED
from tensorly_paratuck._optimize import descent, gauss_newton, lbfgs
from tensorly_paratuck._storage.slices import open_slices

from .. import cases
from ..cases import build, noisy, square

BULK_COPIES = {"numpy", "cpu", "tolist", "__array__"}
SCALAR_COPIES = {"item", "__bool__", "__float__", "__int__", "__index__", "__complex__"}
COPIERS = {"on_host", "returned"}  # the functions that may copy an array to the host
HOST_ONLY = {"linalg_lstsq", "lstsq", "apply_", "map_"}  # lstsq's rank-revealing drivers
WAITS = {"linalg_eigh", "linalg_eig", "linalg_svd"}  # CUDA checks these for failure on the host
SORTING = {"coalesce", "matmul", "__matmul__", "to_dense"}  # a sparse matrix that is not in order
UPLOADS = {"as_tensor", "tensor"}
LOOPED_ABOVE = {"linalg_qr": 0, "linalg_eig": 0, "linalg_svd": 32, "linalg_eigh": 32}


def looped(name, matrices=None):
    """How many decompositions CUDA would make one by one."""
    if name in LOOPED_ABOVE and max(matrices.shape[-2:]) > LOOPED_ABOVE[name]:
        return math.prod(matrices.shape[:-2])
    return 0


def sorts(name, matrix=None):
    return name in SORTING and matrix.is_sparse and not matrix.is_coalesced()


class SimulatedDevice(TorchFunctionMode):
    """The CPU plays the GPU, and PyTorch's ``meta`` device, made the default, plays the host."""

    scalars = waits = sorts = looped = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, operands = function.__name__, tree_leaves((args, kwargs))
        if name in BULK_COPIES:
            callers = {frame.function for frame in inspect.stack(0)}
            assert callers & COPIERS, f"{name} copies an array to the host"
        assert name not in HOST_ONLY, f"{name} is not available on a GPU"
        if name not in UPLOADS:
            assert not any(isinstance(x, np.ndarray) for x in operands), f"{name} mixes devices"
        self.scalars += name in SCALAR_COPIES or name == "cpu"
        self.waits += name in WAITS
        self.sorts += sorts(name, *args[:1])
        self.looped += looped(name, *args[:1])
        result = function(*args, **(kwargs or {}))
        stray = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor) and x.is_meta]
        assert not stray, f"{name} made a tensor on the default device"
        return result


@contextlib.contextmanager
def simulated():
    with SimulatedDevice() as device, torch.device("meta"):
        yield device


def jobs():
    for kind in cases.KINDS:
        for family, decibels, slices in [
            ("complex", 400, 40),
            ("paper", 30, 40),
            ("positive", 400, 8),
        ]:
            tensor = noisy(build(*square(kind, family=family, slices=slices)), decibels)
            options = {"shared_weights": True} if kind == "shared" else {}
            options["n_starts"] = 6
            solver = tlp.paratuck2 if kind in ("paratuck2", "shared") else tlp.dedicom
            yield pytest.param(solver, tensor, options, id=f"{kind}-{family}")
    truth = cases.factors(rank=(3, 3), shape=(25, 20, 12), family="positive")
    tensor = noisy(build(*truth), 40)
    yield pytest.param(tlp.paratuck2, tensor.astype("float32"), {"n_starts": 14}, id="wide")
    options = {"mask": tensor < np.quantile(tensor, 0.99), "non_negative": True, "n_starts": 2}
    yield pytest.param(tlp.paratuck2, tensor, options | {"fixed": {"G": truth[3]}}, id="options")
    slices = noisy(cases.parafac2_slices(heights=(2, 30, 12, 14) * 4, columns=210)[0], 30)
    yield pytest.param(tlp.parafac2, slices[1::2], {"n_starts": 15}, id="parafac2")
    options = {"mask": [np.sin(1e6 * X) < 0.9 for X in slices], "nn_modes": [0], "n_starts": 1}
    yield pytest.param(tlp.parafac2, slices, options, id="parafac2-options")
    options = {"ridge": 1e-5, "robust": True, "sigma": 1 + tensor / tensor.max(), "n_starts": 1}
    yield pytest.param(tlp.paratuck2, tensor, options, id="loss")
    options = {"profiles": "non_negative", "smoothness": 1e-3, "n_starts": 1}
    yield pytest.param(tlp.parafac2, cases.peaks(rank=3, decibels=35)[0], options, id="profiles")


def uploaded(data, device):
    listed = isinstance(data, list)
    return (
        [torch.tensor(X, device=device) for X in data]
        if listed
        else torch.tensor(data, device=device)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize(("solver", "data", "options"), list(jobs()))
def test_a_fit_stays_on_the_device(solver, data, options):
    tensor = uploaded(data, "cpu")
    with simulated():
        model = solver(tensor, 3, **options)
    assert cases.error(data, model, options.get("mask")) < 0.04


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("step", [gauss_newton, lbfgs])
@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.dedicom, tlp.parafac2])
def test_how_often_an_iteration_waits_for_the_device(monkeypatch, solver, step):
    monkeypatch.setattr(descent, "STEPS", (step,))
    tensor, counts = torch.tensor(np.random.default_rng(0).normal(size=(9, 9, 20))), []
    for steps in (2, 8):
        with simulated() as device:
            model = solver(tensor, 3, init="svd", n_iter_max=steps, n_starts=1, tol=0)
        assert model.report.n_iter == steps
        counts.append(np.array([device.scalars, device.waits, device.looped]))
    scalars, waits, loops = (counts[1] - counts[0]) / 6
    assert 2 <= scalars < 3
    assert waits <= (0 if solver is not tlp.parafac2 else 6 if step is lbfgs else 3)
    assert loops == 0


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize(
    ("shape", "rank", "gaps", "batched_eigh", "bound"),
    [
        ((200, 50, 20), 3, 0.1, 32, 0.04),
        ((60, 90, 100), 20, 0, 32, 0.05),
        ((60, 90, 100), 36, 0, math.inf, 0.04),
    ],
)
def test_parafac2_leaves_cuda_few_decompositions_to_loop_over(
    monkeypatch, shape, rank, gaps, batched_eigh, bound
):
    # CUDA batches eigh at any size only from PyTorch 2.12 on, which a rank over 32 relies on.
    monkeypatch.setitem(LOOPED_ABOVE, "linalg_eigh", batched_eigh)
    slices, _ = cases.parafac2_slices(0, rank, (shape[1],) * shape[0], shape[2])
    tensor = torch.tensor(np.array(noisy(slices, 30)))
    options = (
        {"mask": np.random.default_rng(0).random(shape) > gaps}
        if gaps
        else {"n_starts": 1, "n_iter_max": 8}
    )
    with simulated() as device:
        assert tlp.parafac2(tensor, rank, **options).report.relative_error < bound
    assert 0 < device.looped < (60 if gaps else 50)  # so nothing loops over the slices


def test_the_simulation_counts_what_cuda_loops_over_and_sorts():
    small, large = (torch.eye(size).expand(5, size, size) for size in (32, 33))
    sparse, dense = torch.ones(2, 3).to_sparse(), torch.ones(2, 2)
    with simulated() as device:
        torch.linalg.eigh(small), torch.linalg.eigh(large), sparse.T @ dense
    assert (device.waits, device.looped, device.sorts) == (2, 5, 1)


def test_sparse_products_never_wait_and_sketches_wait_once():
    rng = np.random.default_rng(0)
    dense, basis = rng.poisson(0.01, (50, 20, 200)) * 1.0, np.eye(200, 3)
    slices, right = [torch.tensor(X).to_sparse() for X in dense], torch.tensor(basis)
    with simulated() as device, opened(slices, RAGGED) as stack:
        data = open_slices(stack, 3)
        loading, (batch,) = device.scalars, data.batches
        product = batch.transposed_times(batch.times(right[None]))[0]
        assert loading < 10
        assert (device.scalars, device.waits, device.sorts) == (loading, 0, 0)
        data.sketch(right)
        assert (device.scalars, device.waits) == (loading, 1)
    np.testing.assert_allclose(product * data.scale**2, (dense.mT @ dense).sum(0) @ basis)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("name", cases.MODELS)
def test_fitted_factors_can_be_trained_further(name, fixed):
    solver, tensor, _ = cases.planted(name)
    options = {"fixed": {"A": cases.named(solver(tensor))["A"]}} if fixed else {}
    model = solver(torch.tensor(noisy(tensor, 30)), mask=abs(tensor) < abs(tensor).max(), **options)
    for factor in [*model.factors, *model.projections] if name == "parafac2" else model:
        (factor.requires_grad_() ** 2).sum().backward()
        torch.testing.assert_close(factor.grad, 2 * factor)


@pytest.mark.parametrize("shape", [(), (0, 3), (2, 4), (9,)])
@pytest.mark.parametrize("dtype", ["bool", "int64", "complex128"])
def test_reading_values_on_the_host(backend, shape, dtype):
    values = np.arange(math.prod(shape)).reshape(shape).astype(dtype)
    np.testing.assert_array_equal(_backend.on_host(backend.convert(values)), values, strict=True)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda size, like: torch.eye(size, dtype=like.dtype), "default device"),
        (lambda size, like: like.new_ones(size, size)[np.arange(size)], "mixes devices"),
        (lambda size, like: like.cpu(), "to the host"),
        (lambda size, like: torch.linalg.lstsq(like, like), "not available"),
    ],
)
def test_the_simulation_catches_faults(monkeypatch, fault, message):
    tensor = torch.tensor(build(*square("paratuck2")))
    monkeypatch.setattr(_backend, "eye", fault)
    with pytest.raises(AssertionError, match=message), simulated():
        tlp.paratuck2(tensor, 3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize(("solver", "data", "options"), list(jobs()))
def test_cuda_agrees_with_numpy(solver, data, options):
    model = solver(uploaded(data, "cuda"), 3, **options)
    assert all(factor.is_cuda for factor in getattr(model, "factors", model))
    expected = solver(data, 3, **options).report.relative_error
    assert model.report.relative_error == pytest.approx(expected, rel=1e-3, abs=1e-9)
