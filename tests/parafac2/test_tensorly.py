"""PARAFAC2 as a replacement for TensorLy's."""

import inspect

import numpy as np
import pytest
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor, parafac2_to_slices

import tensorly_paratuck as tlp

from ..cases import error, noisy, parafac2_slices

SLICES, _ = parafac2_slices()
NOISY = noisy(SLICES, 35)


@pytest.mark.slow
def test_noisy_ragged_data_beats_tensorly(backend):
    slices = noisy(parafac2_slices(heights=(5, 6, 30, 40) * 4)[0], 35)
    model = tlp.parafac2(backend(slices), 3)
    theirs = tl.decomposition.parafac2(slices, 3, n_iter_max=200, random_state=0)
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert model.report.relative_error <= error(slices, theirs) * (1 + 1e-8)


def test_the_signature_extends_tensorlys():
    for ours, theirs in [
        (tlp.parafac2, tl.decomposition.parafac2),
        (tlp.Parafac2, tl.decomposition.Parafac2),
    ]:
        names = list(inspect.signature(theirs).parameters)
        assert list(inspect.signature(ours).parameters)[: len(names)] == names


def test_results_pass_both_ways_between_the_libraries():
    model, errors = tlp.parafac2(NOISY, 3, normalize_factors=True, return_errors=True)
    assert Parafac2Tensor(tuple(model)).shape == model.shape  # TensorLy's own validation
    np.testing.assert_allclose([np.linalg.norm(M, axis=0) for M in model.factors], 1)
    np.testing.assert_allclose(parafac2_to_slices(model), NOISY, atol=0.05)
    theirs = tl.decomposition.parafac2(NOISY, 3, init=model, n_iter_max=3)
    assert error(NOISY, theirs) == pytest.approx(errors[-1], rel=1e-6)
    assert tlp.parafac2(NOISY, 3, init=theirs).report.relative_error == pytest.approx(errors[-1])
    assert tlp.metrics.factor_match_score(model, theirs) > 0.999
    cp = tl.random.random_cp((16, 12, 9), 3, random_state=0)
    assert tlp.parafac2(NOISY, 3, init=cp).report.relative_error < 0.03


def test_the_estimator_works_with_its_defaults():
    estimator = tlp.Parafac2(3)
    assert error(SLICES, estimator.fit_transform(SLICES)) < 1e-10
    assert estimator.errors_ == list(estimator.decomposition_.report.errors)
