"""Data that is moved for a fit: to the device that ``device=`` names, and off Apple's MPS."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorly as tl
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import tensorly_paratuck as tlp
from tensorly_paratuck._input.devices import on_device
from tensorly_paratuck._input.reading import opened
from tensorly_paratuck._input.stack import LAST, RAGGED

from .. import cases
from ..cases import noisy
from ..conftest import Backend
from .test_devices import simulated

MPS = torch.device("mps")
REFUSED = ("linalg_svd", "linalg_eig", "linalg_qr", "linalg_solve", "linalg_cholesky", "numpy")


def fit_on(device, name, data, mask=None, callback=None, **options):
    """A solver inside the hook."""
    layout = RAGGED if name == "parafac2" else LAST
    with (
        opened(data, layout, mask) as given,
        on_device(given, device, callback) as (stack, reported, returned),
    ):
        assert stack.like.dtype in (torch.float64, torch.complex128)
        return returned(getattr(tlp, name)(stack, 3, callback=reported, n_starts=1, **options))


FORMS = {
    "dense": lambda slices: [X.astype(">f4") for X in slices],
    "sparse": lambda slices: [scipy.sparse.coo_array(X.astype("float32")) for X in slices],
    "tables": lambda slices: {
        f"run {k}": pd.DataFrame(X.astype("float32")).add_prefix("c") for k, X in enumerate(slices)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["paratuck2", "parafac2"])
def test_host_data_is_fitted_on_the_device_and_returns_as_numpy(name, form):
    solver, tensor, _ = cases.planted(name)
    data, seen = FORMS[form](noisy(cases.as_slices(name, tensor), 30)), []
    with simulated() as device:
        model = fit_on("cpu", name, data, callback=lambda M, _: seen.append((M, tl.get_backend())))
    expected = solver(data, n_starts=1)
    assert device.waits > 0
    assert {backend for _, backend in seen} == {"numpy"}
    assert Backend("numpy").owns(tree_leaves([model, seen[0][0]]), "float32")
    assert model.labels == expected.labels
    assert model.report.relative_error == pytest.approx(expected.report.relative_error, rel=1e-4)
    assert tlp.metrics.factor_match_score(model, expected) > 0.999


def test_what_cannot_be_moved_is_refused(tmp_path):
    tensor = cases.build(*cases.factors())
    np.save(tmp_path / "data.npy", tensor)
    for data, device, message in [
        (np.load(tmp_path / "data.npy", mmap_mode="r"), "cpu", "not supported for memory-mapped"),
        (Backend("jax")(tensor), "cpu", "the data is a JAX array"),
        (tensor, "abacus", "on device='abacus'"),
        (tensor, "cuda:99", "on device='cuda:99'"),
        (tensor.astype(np.longdouble), "cpu", "cannot hold longdouble"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_on(device, "paratuck2", data)


def is_on_mps(tensor):
    return hasattr(tensor, "on_mps")


def marked(tensor):
    assert tensor.dtype not in (torch.float64, torch.complex128), "MPS has no double precision"
    tensor.on_mps = True
    return tensor


class Apple(TorchFunctionMode):
    """Marked tensors are on MPS, which has no double precision and factorises nothing."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        on_mps = any(map(is_on_mps, tensors))
        if on_mps and getattr(function, "__self__", None) is torch.Tensor.device:
            return MPS
        if name == "to" and isinstance(args[-1], str | torch.device):
            *args, kwargs["device"] = args
        target = "cpu" if name == "cpu" else kwargs.get("device")
        if target is None:
            assert all(is_on_mps(x) == on_mps or not x.ndim for x in tensors), "mixed devices"
            assert not on_mps or not name.startswith(REFUSED), f"{name} on MPS"
            result = function(*args, **kwargs)
        else:
            assert not on_mps or kwargs.get("dtype") != torch.float64, "converted before it left"
            on_mps = torch.device(target) == MPS
            result = function(
                *args, **kwargs | ({} if name == "cpu" else {"device": "cpu"})
            ).clone()
        return tree_map_only(torch.Tensor, marked, result) if on_mps else result


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "int32"])
@pytest.mark.parametrize("name", cases.MODELS[::2])
def test_data_on_mps_is_fitted_and_analysed_on_the_host(name, dtype):
    solver, tensor, _ = cases.planted(name)
    data, seen = (1e4 * noisy(tensor, 30)).astype(dtype), []
    mask = np.random.default_rng(0).random(data.shape) > 0.02
    expected = solver(data, mask=mask, n_starts=1).report.relative_error
    with Apple():
        X, observed = (torch.tensor(array, device=MPS) for array in (data, mask))
        model = fit_on(None, name, X, observed, callback=lambda model, _: seen.append(model))
        arrays = tree_leaves([model, seen[0]])
        assert all(M.device == MPS and M.dtype == torch.float32 for M in arrays)
        assert model.report.relative_error == pytest.approx(expected, rel=1e-3)
        assert tlp.metrics.relative_error(X, model, observed) == pytest.approx(expected, rel=1e-3)
        assert tlp.metrics.factor_match_score(model, fit_on(None, name, X, init=model)) > 0.9
        assert np.isfinite(tlp.residuals(X, model, mask=observed).slices).all()
        plain = fit_on(None, name, X)
        assert str(tlp.diagnose(X, plain)) == str(tlp.diagnose(X.cpu(), plain.to("cpu")))
        errors = tlp.standard_errors(X, model, mask=observed)
        assert errors["A"].max() < math.inf
        arrays = tree_leaves([errors, tlp.align(model, plain)])
        assert all(M.device == MPS and M.dtype == torch.float32 for M in arrays)
        assert name == "parafac2" or tlp.estimate_rank(X) == (3, 3)


def test_the_lifting_of_data_on_mps_runs_on_the_host():
    tensor = cases.build(*cases.paper_example())
    with Apple():
        found = tlp.lifting.algorithm_1(torch.tensor(tensor, dtype=torch.int32, device=MPS), 2)
        assert all(M.device == MPS for M in found)
        assert tlp.metrics.relative_error(torch.tensor(tensor).float().to(MPS), found) < 1e-3
