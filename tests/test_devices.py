"""PyTorch on a device other than the default one: simulated always, and CUDA when present."""

import contextlib

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import tensorly_paratuck as tlp
from tensorly_paratuck import _backend

from . import cases
from .cases import build, noisy, square

BULK_COPIES = {"numpy", "cpu", "tolist", "__array__"}
SCALAR_COPIES = {"item", "__bool__", "__float__", "__int__", "__index__", "__complex__"}
HOST_ONLY = {"linalg_lstsq", "lstsq", "apply_", "map_"}  # lstsq's rank-revealing drivers
UPLOADS = {"as_tensor", "tensor"}


class SimulatedDevice(TorchFunctionMode):
    """The CPU plays the GPU, and PyTorch's ``meta`` device, made the default, plays the host."""

    scalars = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, operands = function.__name__, tree_leaves((args, kwargs))
        assert name not in BULK_COPIES, f"{name} copies an array to the host"
        assert name not in HOST_ONLY, f"{name} is not available on a GPU"
        if name not in UPLOADS:
            assert not any(isinstance(x, np.ndarray) for x in operands), f"{name} mixes devices"
        self.scalars += name in SCALAR_COPIES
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


def uploaded(data, device):
    listed = isinstance(data, list)
    return (
        [torch.tensor(X, device=device) for X in data]
        if listed
        else torch.tensor(data, device=device)
    )


@pytest.mark.parametrize(("solver", "data", "options"), list(jobs()))
def test_a_fit_stays_on_the_device(solver, data, options):
    tensor = uploaded(data, "cpu")
    with simulated():
        model = solver(tensor, 3, **options)
    assert cases.error(data, model, options.get("mask")) < 0.04


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.dedicom, tlp.parafac2])
def test_two_scalars_reach_the_host_per_iteration(solver):
    tensor, counts = torch.tensor(np.random.default_rng(0).normal(size=(9, 9, 20))), []
    for steps in (2, 10):
        with simulated() as device:
            assert solver(tensor, 3, init="svd", n_iter_max=steps).report.n_iter == steps
        counts.append(device.scalars)
    assert 2 * 8 <= counts[1] - counts[0] < 3 * 8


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
@pytest.mark.parametrize(("solver", "data", "options"), list(jobs()))
def test_cuda_agrees_with_numpy(solver, data, options):
    model = solver(uploaded(data, "cuda"), 3, **options)
    assert all(factor.is_cuda for factor in getattr(model, "factors", model))
    expected = solver(data, 3, **options).report.relative_error
    assert model.report.relative_error == pytest.approx(expected, rel=1e-3, abs=1e-9)
