"""PARAFAC2's constrained and smooth profiles."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import error, parafac2_slices, peaks, sines

RAGGED = (34, 40, 90, 38) * 3


def assert_near_the_model(model):
    B = np.asarray(model.factors[1])
    for N, P in zip(model.profiles, map(np.asarray, model.projections), strict=True):
        assert (P @ B).min() > -1e-3 * np.linalg.norm(N)  # which the result does not clip
        assert np.linalg.norm(np.asarray(N) - P @ B) < 1e-3 * np.linalg.norm(N)
        np.testing.assert_allclose(P.T @ P, np.eye(len(B)), atol=1e-8)


@pytest.mark.parametrize("kind", ["non_negative", "unimodal"])
def test_profiles_meet_their_constraint(backend, kind):
    slices, (_, profiles, C) = peaks(decibels=15)
    model = tlp.parafac2(backend(slices), 3, nn_modes=[0, 2], profiles=kind, n_starts=1)
    assert backend.owns(model.profiles)
    assert_near_the_model(model)
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert sines(C, model.factors[2]) < 0.01
    assert sines(np.concatenate(profiles), np.concatenate(model.profiles)) < 0.1
    falls = [np.sign(np.diff(N, axis=0)) for N in map(np.asarray, model.profiles)]
    single = all((np.diff(column[column != 0]) <= 0).all() for N in falls for column in N.T)
    assert single == (kind == "unimodal")


@pytest.mark.parametrize(
    "options", [{}, {"nn_modes": [0]}, {"robust": True, "smoothness": 0.01}, {"sigma": [1, 2] * 6}]
)
def test_ragged_slices_with_gaps(options):
    slices, (_, _, C) = peaks(heights=RAGGED, decibels=25)
    rng = np.random.default_rng(0)
    gappy = [np.where(rng.random(X.shape) < 0.1, np.nan, X) for X in slices]
    model = tlp.parafac2(gappy, 3, profiles="unimodal", n_starts=1, **options)
    assert [len(N) for N in model.profiles] == list(RAGGED)
    assert_near_the_model(model)
    assert sines(C, model.factors[2]) < 0.01


def test_exact_data_with_signed_profiles_is_still_constrained():
    slices, _ = parafac2_slices(1, rank=2, heights=(6,) * 6)
    with pytest.warns(tlp.ConvergenceWarning, match="Negative entries hold 59%"):
        model = tlp.parafac2(slices, 2, profiles="non_negative", nn_modes=[0, 2], n_starts=1)
    assert_near_the_model(model)
    assert 0.76 < model.report.relative_error < 0.95  # the negative entries alone leave √0.59


def test_smoothness_brings_profiles_nearer_the_truth_and_has_no_unit(eager_backend):
    slices, (_, profiles, _) = peaks(heights=RAGGED, decibels=5)

    def miss(scale, smoothness):
        data = eager_backend([scale * X for X in slices])
        model = tlp.parafac2(data, 3, nn_modes=[0, 2], smoothness=smoothness, n_starts=1)
        return sines(np.concatenate(profiles), np.concatenate(model.profiles))

    smooth = miss(1, 1.0)
    assert smooth < miss(1, 0.0) / 2
    assert miss(1e5, 1.0) == pytest.approx(smooth, rel=0.02)


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_strong_smoothing_of_rough_counts_keeps_their_slow_part(seed):
    rng = np.random.default_rng(seed)
    C = rng.exponential(size=(30, 3)) * (rng.random((30, 3)) < 0.3)
    courses = rng.exponential(size=(12, 20, 3)) * (rng.random((12, 20, 3)) < 0.4)
    slices = list(rng.poisson(courses @ C.T).astype(float))
    model = tlp.parafac2(slices, 3, nn_modes=[0, 2], smoothness=10.0, n_starts=1, n_iter_max=50)
    level = [X.mean(0) + 0 * X for X in slices]  # the smoothest fit, at no penalty
    bar = np.linalg.norm(np.subtract(slices, level)) / np.linalg.norm(slices)
    assert error(slices, model) < 1.1 * bar


def test_new_slices_can_be_constrained_too():
    slices, _ = peaks(heights=(40,) * 14)
    estimator = tlp.Parafac2(3, nn_modes=[0, 2], profiles="non_negative").fit(slices[:10])
    new = estimator.transform(slices[10:])
    assert_near_the_model(new)
    assert error(slices[10:], new) < 1.2 * estimator.decomposition_.report.relative_error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is degenerate")
@pytest.mark.parametrize("seed", [0, 2, 3])
@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_negative_weights_that_gain_little_are_named(seed):
    slices, _ = peaks(seed, decibels=10, rank=4, heights=(45,) * 15, jitter=1.0)
    with pytest.warns(tlp.ConvergenceWarning, match=r"nn_modes=\[0\]"):
        free = tlp.parafac2(slices, 4)
    assert (free.factors[0] < 0).mean() > 0.2
    bound = tlp.parafac2(slices, 4, nn_modes=[0], n_starts=1)
    assert bound.report.relative_error < 1.05 * free.report.relative_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"profiles": "positive"}, "profiles must be None or one of"),
        ({"profiles": True}, "profiles must be None or one of"),
        ({"smoothness": -1}, "smoothness must be zero or more"),
        ({"smoothness": np.inf}, "smoothness must be finite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        tlp.parafac2(peaks()[0], 3, **options)
