"""Standard errors."""

import numpy as np
import pytest
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_paratuck as tlp
from tensorly_paratuck._warnings import recorded_warnings

from .. import cases
from ..cases import MODELS, named, noisy, parafac2_slices, planted


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "mask", "sigma", "fixed"])
@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_match_the_spread_over_repeated_noise(name, case):
    (solver, tensor, _), rng = planted(name), np.random.default_rng(0)
    sigma = rng.uniform(0.1, 1, tensor.shape) if case == "sigma" else 1
    known = {"mask": {"mask": rng.random(tensor.shape) > 0.1}, "sigma": {"sigma": sigma}}.get(
        case, {}
    )
    truth, key = solver(tensor), "B" if name == "parafac2" else "G"
    options = known | ({"fixed": {key: named(truth)[key]}} if case == "fixed" else {})
    fits = []
    for _ in range(40 if name == "parafac2" else 16):  # the median over its small B is noisy
        data = tensor + 3e-3 * tensor.std() * sigma * rng.normal(size=tensor.shape)
        fits.append(solver(data, init=truth, tol=1e-5, **options))
    for factor, errors in tlp.standard_errors(data, fits[-1], **known).items():
        spread = np.std([named(fit)[factor] for fit in fits], axis=0, ddof=1)
        if factor in options.get("fixed", {}):
            assert not errors.any()
        else:
            assert 0.8 < np.median(errors / spread) < 1.25


@pytest.mark.parametrize("masked", [False, True])
def test_parafac2_standard_errors_include_the_bias_of_collinear_components(masked):
    rng = np.random.default_rng(0)
    A, B, C = rng.uniform(0.2, 1, (30, 2)) * [1.5, 1], rng.random((150, 2)), 1 + rng.random((9, 2))
    exact = np.array([np.roll(B, k, 0) * a @ C.T for k, a in enumerate(A)])
    truth, mask = tlp.parafac2(exact, 2), rng.random(exact.shape) > 0.1 if masked else None
    noise = 0.1 * exact.std() * rng.normal(size=exact.shape)
    # Opposite noise cancels the scatter, and leaves the bias.
    fits = [tlp.parafac2(exact + E, 2, init=truth, mask=mask) for E in (noise, -noise)]
    bias = np.mean([fit.factors[1][0, 1] for fit in fits]) - truth.factors[1][0, 1]
    error = tlp.standard_errors(exact + noise, fits[0], mask=mask)["B"][0, 1]
    assert 0.7 < error / abs(bias) < 1.3


@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_agree_between_backends(backend, name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 30)
    model = solver(data)
    errors = tlp.standard_errors(backend(data), model)
    assert backend.owns(errors.values())
    for key, expected in tlp.standard_errors(data, model).items():
        np.testing.assert_allclose(errors[key], expected, rtol=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_standard_errors_do_not_depend_on_rounding(name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 25)
    model = solver(data)
    expected = tlp.standard_errors(data, model)
    rng = np.random.default_rng(0)
    for factor in getattr(model, "factors", model):
        factor *= 1 + 1e-15 * rng.normal(size=factor.shape)
    for key, errors in tlp.standard_errors(data, model).items():
        np.testing.assert_allclose(errors, expected[key], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_what_is_not_determined_gets_infinity():
    A, B, F, G, H = cases.square("paratuck2")
    F[:, 2] = 3 * F[:, 0]
    errors = tlp.standard_errors(
        noisy(cases.build(A, B, F, G, H), 60), tlp.ParaTuck2Tensor((A, B, F, G, H))
    )
    assert np.isinf(errors["B"]).all(0).sum() == 2
    assert np.isfinite(errors["A"]).all()
    slices = noisy(parafac2_slices(heights=(12, 12))[0], 40)
    with recorded_warnings():
        model = tlp.parafac2(slices, 3, n_starts=1)
    assert all(np.isinf(values).all() for values in tlp.standard_errors(slices, model).values())


def test_the_peak_of_an_undetermined_unit_column_gets_infinity():
    _, (A, _, C) = parafac2_slices(heights=(12, 12))
    P = [np.eye(12, 3)] * 2
    slices = noisy([P[0] * weights @ C.T for weights in A], 40)
    errors = tlp.standard_errors(slices, Parafac2Tensor((None, (A, np.eye(3), C), P)))
    assert np.isinf(errors["B"]).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"profiles": "non_negative"}, {"normalize_factors": True, "sigma": [1, 1.001] * 5}],
    ids=["free", "non-negative", "normalised"],
)
@pytest.mark.parametrize("gaps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_errors_of_areas_cover_the_truth(options, gaps):
    scores = []
    for seed in range(6):
        slices, (A, profiles, C) = cases.peaks(seed, 30, heights=(40, 90) * 5)
        given = {"mask": [np.sin(1e5 * X) < 0.95 for X in slices]} if gaps else {}
        given |= {"sigma": options.get("sigma")}
        model = tlp.parafac2(slices, 3, nn_modes=[0, 2], n_starts=2, **options | given)
        errors = tlp.standard_errors(slices, model, **given)["areas"]
        order = abs(C.T @ model.factors[2]).argmax(1)
        areas = A * [N.sum(0) for N in profiles] * np.linalg.norm(C, axis=0)
        scores.append((abs(model.areas()[:, order]) - areas) / errors[:, order])
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert np.mean(np.square(scores)) > 0.4


def test_areas_warn_if_only_the_profiles_are_non_negative():
    slices, _ = cases.peaks(decibels=30)
    model = tlp.parafac2(slices, 3, nn_modes=[0], profiles="non_negative", n_starts=1)
    errors = tlp.standard_errors(slices, model)
    assert list(errors) == ["A", "B", "C"]
    with pytest.warns(tlp.ConvergenceWarning, match="errors of the areas are too small"):
        errors["areas"]
