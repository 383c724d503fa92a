"""PARAFAC2 with missing entries."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import error, noisy, parafac2_slices

SLICES, _ = parafac2_slices()
NOISY = noisy(SLICES, 35)


def masks(slices):
    rng = np.random.default_rng(3)
    return [rng.random(X.shape) > 0.15 for X in slices]


def test_nan_under_the_mask(backend):
    mask = masks(NOISY)
    spoiled = [np.where(observed, X, np.nan) for X, observed in zip(NOISY, mask, strict=True)]
    model = tlp.parafac2(backend(spoiled), 3, mask=backend(mask), n_starts=2)
    assert model.report.relative_error == pytest.approx(error(NOISY, model, mask))
    assert model.report.relative_error == pytest.approx(
        tlp.metrics.relative_error(backend(spoiled), model, mask)
    )
    assert error(SLICES, model) < 0.03


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_wholly_missing_rows_are_fitted_around_and_named():
    mask = np.ones((16, 12, 9))
    mask[2, 8:] = 0
    with pytest.warns(tlp.UniquenessWarning, match="row 8 of slice 2"):
        model = tlp.parafac2(SLICES, 3, mask=mask, n_starts=2, n_iter_max=200)
    assert error(SLICES, model, list(mask)) < 1e-3


def test_a_fit_with_gaps_resumes_where_it_stopped():
    slices = noisy(parafac2_slices(heights=(2, 12, 30, 12) * 3)[0], 30)
    first = tlp.parafac2(slices, 3, mask=masks(slices), n_starts=1, tol=1e-4)
    again = tlp.parafac2(slices, 3, mask=masks(slices), init=first, n_iter_max=0)
    assert again.report.relative_error <= first.report.relative_error * (1 + 1e-9)


def test_ragged_slices_with_gaps_are_completed():
    slices, _ = parafac2_slices(heights=(8, 40, 11, 25) * 3, columns=15)
    assert error(slices, tlp.parafac2(slices, 3, mask=masks(slices))) < 1e-7
