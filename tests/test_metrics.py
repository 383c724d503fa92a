"""Core consistency and the factor match score."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from . import cases
from .cases import noisy, parafac2_slices


def test_core_consistency_matches_its_definition(backend):
    slices = noisy(parafac2_slices(heights=(8, 20) * 6)[0], 12)
    model = tlp.parafac2(slices, 3, nn_modes=[0], n_starts=1)
    A, B, C = model.factors
    projected = np.array([P.T @ X for P, X in zip(model.projections, slices, strict=True)])
    core = np.linalg.lstsq(np.kron(np.kron(A, B), C), projected.ravel())[0].reshape(3, 3, 3)
    core[np.diag_indices(3, 3)] -= 1
    found = tlp.metrics.core_consistency(backend(slices), model)
    assert 100 - found == pytest.approx(100 * (core**2).sum() / 3)
    with pytest.raises(TypeError, match="defined for PARAFAC2"):
        tlp.metrics.core_consistency(
            cases.build(*cases.factors()), tlp.ParaTuck2Tensor(cases.factors())
        )


def test_core_consistency_with_slices_shorter_than_the_rank(eager_backend):
    slices, (A, B, C) = parafac2_slices(heights=(1, 2, 12, 12) * 4)
    model = tlp.parafac2(slices, 3, init=(None, [A, B, C], None))
    assert tlp.metrics.core_consistency(eager_backend(slices), model) == pytest.approx(100)


def test_fits_to_resampled_rows_are_matched_by_their_weights_and_columns(eager_backend):
    rng = np.random.default_rng(0)
    slices = parafac2_slices(heights=(300, 500) * 6)[0]

    def fit(data):
        return tlp.parafac2(eager_backend(data), 3, nn_modes=[0], n_starts=1)

    score, whole = tlp.metrics.factor_match_score, fit(slices)
    assert score(whole, fit([X[rng.random(len(X)) < 0.9] for X in slices])) > 0.9
    assert score(whole, fit([np.vstack([X, X]) for X in slices])) == pytest.approx(1)
    shuffled = fit([rng.permutation(X) for X in slices])
    assert score(whole, shuffled) < 0.2
    assert score(whole, shuffled, profiles=False) == pytest.approx(1)
    assert score(whole, fit(parafac2_slices(1, heights=(20,) * 12)[0])) < 0.8
    with pytest.raises(ValueError, match=r"'A': \(12, 3\).*'A': \(11, 3\)") as caught:
        score(whole, fit(slices[1:]))
    assert len(str(caught.value)) < 250
