"""Input as people hold it, refusals, and what a call leaves untouched."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import torch
import xarray as xr

import tensorly_paratuck as tlp

from .. import cases
from ..cases import build, error, factors

TENSOR = build(*factors())
MATRICES = list(np.moveaxis(TENSOR, 2, 0))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "data",
    [
        read_only(TENSOR),
        np.asfortranarray(TENSOR),
        TENSOR.astype(">f8"),
        TENSOR.astype(object),
        TENSOR.tolist(),
        np.ma.masked_array(TENSOR),
        xr.DataArray(TENSOR),
        MATRICES,
        tuple(MATRICES),
        [pd.DataFrame(matrix) for matrix in MATRICES],
        [pd.DataFrame(matrix, dtype="Float64") for matrix in MATRICES],
    ],
    ids=lambda data: type(data).__name__,
)
def test_every_container_gives_the_same_factors(data):
    model = tlp.paratuck2(data, np.array([3, 2], dtype=np.int8))
    for ours, reference in zip(model, tlp.paratuck2(TENSOR, (3, 2)), strict=True):
        assert (type(ours), ours.dtype) == (np.ndarray, np.float64)
        np.testing.assert_allclose(ours, reference, atol=1e-9)


def test_integers_and_booleans_give_double_precision(backend):
    counts = build(*cases.paper_example()).astype("int32")
    model = tlp.paratuck2(backend(counts), np.int64(2), **cases.ALGEBRAIC)
    assert backend.owns(model)
    assert error(counts, model) < 1e-12
    flags = np.ones((2, 2, 10), bool)
    assert backend.owns(tlp.paratuck2(backend(flags), 1))


@pytest.mark.parametrize("scale", [1e-200, 1e-100, 1e100, 1e200])
def test_extreme_scales(eager_backend, scale):
    model = tlp.paratuck2(eager_backend(TENSOR * scale), (3, 2))
    np.testing.assert_allclose(np.asarray(model.to_tensor()) / scale, TENSOR, atol=1e-9)
    assert float(model.norm()) / scale == pytest.approx(np.linalg.norm(TENSOR))
    slices, _ = cases.parafac2_slices()
    ragged = tlp.parafac2(eager_backend([X * scale for X in slices]), 3, normalize_factors=True)
    np.testing.assert_allclose(np.array(cases.rebuilt(ragged)) / scale, slices, atol=1e-9)


def test_a_tensor_that_requires_gradients():
    model = tlp.paratuck2(torch.tensor(TENSOR, requires_grad=True), (3, 2))
    assert not any(factor.requires_grad for factor in model)
    assert error(TENSOR, model) < 1e-10


def test_the_input_picks_the_backend_and_plain_lists_the_active_one():
    with tl.backend_context("pytorch"):
        assert isinstance(tlp.paratuck2(TENSOR, (3, 2)).A, np.ndarray)
        assert tlp.paratuck2(TENSOR.tolist(), (3, 2)).A.dtype == torch.float64
        assert tl.get_backend() == "pytorch"


def test_a_call_changes_nothing_around_it(capsys):
    tensor = torch.tensor(cases.noisy(TENSOR, 30))
    before = tensor.clone(), torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    tlp.paratuck2(tensor, (3, 2), init="random", random_state=None, n_starts=4)
    assert torch.equal(tensor, before[0])
    assert torch.equal(torch.get_rng_state(), before[1])
    assert (np.random.get_state()[1] == before[2]).all()  # noqa: NPY002
    assert tl.get_backend() == "numpy"
    assert capsys.readouterr() == ("", "")


def spoiled(value):
    tensor = TENSOR.copy()
    tensor[1, 2, 5] = value
    return tensor


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        (TENSOR[0], ValueError, "three-way"),
        (TENSOR[None], ValueError, "three-way"),
        (None, TypeError, "must hold numbers"),
        ({"X": TENSOR}, TypeError, "must be an array, not dict"),
        (torch.tensor(TENSOR).to_sparse(), TypeError, "sparse PyTorch"),
        (
            np.tile(TENSOR / abs(TENSOR).max() * 6e4, (30, 30, 1)).astype("float16"),
            ValueError,
            "overflow float16",
        ),
        ([], ValueError, "empty"),
        (TENSOR[:, :, :0], ValueError, "empty"),
        (TENSOR[:0], ValueError, "empty"),
        (0 * TENSOR, ValueError, "all zero"),
        (spoiled(-np.inf), ValueError, "infinity in slice 5, column 2"),
        (TENSOR.astype(str), TypeError, "text"),
        ([[[1, 2], [3]]], ValueError, "ragged"),
        ([*MATRICES, torch.tensor(MATRICES[0])], TypeError, "mix the backends"),
        ([*MATRICES, MATRICES[0][1:]], ValueError, "Slice 24 has shape"),
        (np.nan * TENSOR, ValueError, "hides every entry"),
    ],
)
def test_bad_data_is_refused(data, kind, message):
    with pytest.raises(kind, match=message):
        tlp.paratuck2(data, (3, 2))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"rank": 0}, ValueError, "positive integer"),
        ({"rank": 2.0}, TypeError, "positive integer"),
        ({"rank": True}, TypeError, "positive integer"),
        ({"rank": "2"}, TypeError, "positive integer"),
        ({"rank": (1, 2, 3)}, ValueError, "pair"),
        ({"rank": (3, 7), "init": "algebraic"}, ValueError, "6 columns.*algebraic"),
        ({"rank": 20}, ValueError, "leaves 1517 unknowns for 1008 entries"),
        ({"rank": 3, "init": "algebraic"}, ValueError, "at least 36 slices"),
        ({"shared_weights": True}, ValueError, "R = S"),
        ({"init": "best"}, ValueError, "init must be"),
        ({"init": 3}, TypeError, "init must be"),
        ({"init": factors(rank=(2, 2))}, ValueError, "in init has shape"),
        ({"n_iter_max": -1}, ValueError, "n_iter_max"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"n_starts": 0}, ValueError, "n_starts"),
        ({"random_state": "a"}, TypeError, "random_state"),
        ({"callback": 1}, TypeError, "callback"),
        ({"mask": np.zeros(TENSOR.shape)}, ValueError, "hides every entry"),
        ({"mask": np.ones((7, 6))}, ValueError, "mask must be"),
        ({"mask": np.ones((7, 6, 5))}, ValueError, r"data's shape, \(7, 6, 24\)"),
        ({"mask": np.full(TENSOR.shape, 0.5)}, ValueError, "only 1"),
        ({"mask": np.ones(TENSOR.shape) * (np.arange(24) != 9)}, ValueError, "all of slice 9"),
        ({"mask": np.ones(TENSOR.shape) * (np.arange(7) != 4)[:, None, None]}, ValueError, "row 4"),
        ({"fixed": {"C": np.ones((7, 3))}}, ValueError, "names 'C'"),
        ({"fixed": {"A": np.ones((6, 3))}}, ValueError, r"call for \(7, 3\)"),
        ({"fixed": {"F": np.full((3, 2), np.inf)}}, ValueError, "infinit"),
        ({"fixed": {"F": np.full((3, 2), 1j)}}, TypeError, "complex"),
        ({"fixed": dict(zip("ABFGH", factors(), strict=True))}, ValueError, "nothing to fit"),
        ({"fixed": {"F": -np.ones((3, 2))}, "non_negative": ["F"]}, ValueError, "non-negative"),
        ({"non_negative": ["X"]}, ValueError, "names 'X'"),
    ],
)
def test_bad_options_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        tlp.paratuck2(TENSOR, **{"rank": (3, 2)} | options)


def test_models_refuse_data_that_they_cannot_describe():
    with pytest.raises(ValueError, match="square"):
        tlp.dedicom(TENSOR, 2)
    with pytest.raises(ValueError, match="needs real data"):
        tlp.paratuck2(TENSOR + 1j, 2, non_negative=True)
    with pytest.raises(TypeError, match="needs real data"):
        tlp.parafac2(TENSOR + 1j, 2)


def test_importing_adds_names_and_loads_no_optional_library():
    script = """
import sys, tensorly as tl
theirs = tl.decomposition.parafac2, tl.decomposition.Parafac2
tl.decomposition.dedicom = "taken"
import tensorly_paratuck as tlp
assert tl.decomposition.paratuck2 is tlp.paratuck2 and tl.decomposition.Dedicom is tlp.Dedicom
assert tl.decomposition.dedicom == "taken"
assert (tl.decomposition.parafac2, tl.decomposition.Parafac2) == theirs
tlp.paratuck2(tlp.random_paratuck2((3, 3, 12), 2, full=True, random_state=0), 2)
assert not {"torch", "jax", "matplotlib", "dask", "pandas"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
