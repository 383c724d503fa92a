"""Sparse slices give what their dense copies give, and stay sparse."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._storage import sparse, sparse_batch

from .. import cases
from ..cases import error, noisy, parafac2_slices, peak_bytes, peaks

# These tests compare the factors themselves, mostly after two starts.
pytestmark = pytest.mark.filterwarnings("ignore:The fit was not replicated")
RAGGED = (2, 90, 7, 1, 60, 35) * 3


def as_sparse(slices):
    return [scipy.sparse.csr_array(X) for X in slices]


@pytest.fixture
def in_rounds(monkeypatch):
    """Treat small data as large: a few slices to a batch, a few rows at a time, and sketched."""
    monkeypatch.setattr(sparse, "SMALL_SPARSE", 0)
    monkeypatch.setattr(sparse, "SKETCH_SAVING", 1)
    monkeypatch.setattr(sparse, "BATCH_ROWS", 130)
    monkeypatch.setattr(sparse_batch, "DENSE_ENTRIES", 1000)


@pytest.mark.usefixtures("in_rounds")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "options",
    [{}, {"center": True, "sigma": list(np.linspace(1, 3, 18))}, {"nn_modes": [0, 2]}],
    ids=["plain", "centred", "non-negative"],
)
def test_rounds_on_sketches_reach_the_dense_fit(options, dtype, capsys):
    slices = [X.astype(dtype) for X in noisy(parafac2_slices(heights=RAGGED, columns=60)[0], 25)]
    model = tlp.parafac2(as_sparse(slices), 3, verbose=True, n_starts=2, **options)
    dense = tlp.parafac2(slices, 3, n_starts=2, **options)
    passes = int(capsys.readouterr().err.split("passes=")[-1].split(",")[0])
    assert 5 <= passes <= 15
    assert model.factors[2].dtype == dtype
    means = 0 if model.means is None else model.means
    assert model.report.relative_error == pytest.approx(error([X - means for X in slices], model))
    assert model.report.relative_error == pytest.approx(dense.report.relative_error, rel=2e-4)
    assert cases.sines(dense.factors[2], model.factors[2]) < 1e-3
    again = tlp.parafac2(as_sparse(slices), 3, init=model, **options)
    assert again.report.relative_error == pytest.approx(model.report.relative_error, rel=2e-4)


@pytest.mark.parametrize(
    "options",
    [{"profiles": "non_negative", "nn_modes": [0, 2]}, {"smoothness": 0.1}],
    ids=["profiles", "smoothness"],
)
def test_shaped_profiles_match_the_dense_fit(options):
    slices, _ = peaks(heights=(40, 36, 44) * 3)
    model, dense = (tlp.parafac2(data, 3, **options) for data in (as_sparse(slices), slices))
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert tlp.metrics.factor_match_score(model, dense) > 0.999
    assert "profiles" not in options or min(N.min() for N in model.profiles) >= 0


def test_short_slices_are_fitted_exactly():
    slices, (_, _, C) = parafac2_slices(rank=4, heights=(12, 3, 9, 2, 1) * 6, columns=15)
    model = tlp.parafac2(as_sparse(slices), 4, nn_modes=[0])
    assert error(slices, model) < 1e-6
    assert cases.sines(C, model.factors[2]) < 1e-8


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("rows", [3, 2000], ids=["short", "tall"])
def test_slices_are_centred_and_fitted_without_a_dense_copy(rows):
    whole = scipy.sparse.random_array((6000, 2000), density=0.002, format="csr", rng=0)
    slices = [whole[first : first + rows] for first in range(0, 6000, rows)]
    model, peak = peak_bytes(lambda: tlp.parafac2(slices, 4, 1, center=True, n_starts=1))
    np.testing.assert_allclose(model.means, whole.mean(0))
    assert peak < 6000 * 2000 * 8 / 2


def test_repeated_and_unsorted_entries_add_up_and_stay_as_they_are():
    slices = noisy(parafac2_slices()[0], 30)
    rows, columns = slices[0].shape
    twice = [
        scipy.sparse.csr_array(
            (
                np.c_[X[:, ::-1], X].ravel() / 2,
                np.tile(np.r_[columns - 1 : -1 : -1, :columns], rows),
                2 * columns * np.arange(rows + 1),
            )
        )
        for X in slices
    ]
    model = tlp.parafac2(twice, 3)
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert twice[0].nnz == 2 * rows * columns
    assert twice[0].indices[0] == columns - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("name", [*cases.MODELS, "ragged"])
def test_pytorch_computes_on_the_device_of_its_sparse_tensors(name, layout, request):
    torch = pytest.importorskip("torch")
    from ..backend.test_devices import simulated

    if name == "ragged":
        request.getfixturevalue("in_rounds")
        slices = noisy(parafac2_slices(heights=RAGGED, columns=60)[0], 25)
        solver, options = tlp.parafac2, {"rank": 3, "center": True, "n_starts": 2}
    else:
        solver, tensor, _ = cases.planted(name)
        slices, options = noisy(cases.as_slices(name, tensor), 25), {}
    slices = [X * (abs(X) > 0.02 * X.std()) for X in slices]
    tensors = [getattr(torch.tensor(X), f"to_sparse_{layout}")() for X in slices]
    with simulated():
        model = solver(tensors, **options)
    assert isinstance(cases.named(model) and model.to_tensor(), torch.Tensor)
    expected = solver(slices, **options).report.relative_error
    assert model.report.relative_error == pytest.approx(expected, rel=2e-4)
    assert tlp.metrics.relative_error(tensors, model) == pytest.approx(expected, rel=2e-4)
