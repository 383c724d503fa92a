"""ParaTuck-2 and DEDICOM with missing entries."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import KINDS, build, error, noisy, solve, square

NOISY = noisy(build(*square("paratuck2")), 30)


def gaps(shape, share=0.3):
    return np.random.default_rng(5).random(shape) > share


@pytest.mark.slow
def test_missing_entries_are_completed(backend):
    tensor = build(*square("paratuck2"))
    mask = gaps(tensor.shape)
    model = tlp.paratuck2(backend(np.where(mask, tensor, np.nan)), 3, mask=backend(mask))
    assert error(tensor, model) < 1e-8


@pytest.mark.parametrize("family", ["paper", "gaussian", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_masked_arrays_and_masks_combine(kind, family):
    tensor = build(*square(kind, family=family))
    mask = gaps(tensor.shape, 0.15)
    off_diagonal = np.repeat(1 - np.eye(7)[..., None], 40, axis=2)
    spoiled = np.ma.masked_array(np.where(mask * off_diagonal, tensor, 1e9), ~mask)
    assert error(tensor, solve(kind, spoiled, mask=off_diagonal)) < 1e-8


def test_the_masked_error_counts_observed_entries():
    mask = gaps(NOISY.shape)
    model = tlp.paratuck2(NOISY, 3, mask=mask, n_starts=2)
    assert model.report.relative_error == pytest.approx(error(NOISY, model, mask))
