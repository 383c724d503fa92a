"""Flexible coupling, from multivariate curve resolution to PARAFAC2."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._warnings import recorded_warnings
from tensorly_paratuck.constraints import Projection, Smooth, Sparse

from .. import cases
from ..cases import sines

HEIGHTS = (40, 34) * 5
SLICES, (AMOUNTS, PROFILES, SPECTRA) = cases.peaks(decibels=40, heights=HEIGHTS, jitter=1.5)
AREAS = AMOUNTS * [N.sum(0) for N in PROFILES] * np.linalg.norm(SPECTRA, axis=0)
OPTIONS = {"nn_modes": [0, 2], "profiles": "unimodal", "coupling": 0.01}


def rebuilt(model):
    A, _, C = (np.asarray(M) for M in model.factors)
    weights = np.asarray(model.weights)
    return [np.asarray(N) * (a * weights) @ C.T for N, a in zip(model.profiles, A, strict=True)]


def distance(first, second):
    return np.linalg.norm(np.vstack(first) - np.vstack(second)) / np.linalg.norm(np.vstack(first))


@pytest.fixture(scope="module")
def model():
    return tlp.parafac2(SLICES, 3, **OPTIONS)


def test_peaks_that_shift_apart_are_resolved(backend):
    model = tlp.parafac2(backend(SLICES), 3, n_starts=1, **OPTIONS)
    assert backend.owns([*model.factors, *model.profiles, model.to_tensor()])
    assert model.report.relative_error == pytest.approx(distance(SLICES, rebuilt(model)))
    assert model.report.relative_error < 0.011
    assert sines(SPECTRA, model.factors[2]) < 1e-3
    order = (SPECTRA.T @ np.asarray(model.factors[2])).argmax(1)
    np.testing.assert_allclose(np.asarray(model.areas())[:, order], AREAS, atol=0.04 * AREAS.max())


def test_the_result_holds_the_nearest_exact_model(model):
    A, B, _ = model.factors
    for P, N, X, slab in zip(
        model.projections, model.profiles, rebuilt(model), model.to_tensor(), strict=True
    ):
        np.testing.assert_allclose(P.T @ P, np.eye(3), atol=1e-9)
        np.testing.assert_allclose(np.linalg.norm(N, axis=0), 1)
        np.testing.assert_allclose(slab, np.pad(X, [(0, 40 - len(X)), (0, 0)]), atol=1e-12)
    exact = [P @ B * a for P, a in zip(model.projections, A, strict=True)]
    fitted = [N * a for N, a in zip(model.profiles, A, strict=True)]
    assert model.report.coupling_gap == pytest.approx(distance(fitted, exact), rel=1e-3)
    assert model.report.coupling_gap > 0.02


def test_a_stronger_coupling_trades_the_fit_for_the_gap():
    options = {"nn_modes": [0, 2], "profiles": "non_negative", "n_starts": 1}
    *flexible, exact = (
        tlp.parafac2(SLICES, 3, coupling=strength, **options).report
        for strength in (0, 0.1, 1, 1e3, None)
    )
    assert (np.diff([report.relative_error for report in flexible]) > 0).all()
    assert (np.diff([report.coupling_gap for report in flexible]) < 0).all()
    assert flexible[-1].relative_error == pytest.approx(exact.relative_error, rel=0.01)
    assert exact.coupling_gap is None


def test_the_strength_has_no_unit():
    fits = [
        tlp.parafac2([scale * X for X in SLICES], 3, n_starts=1, **OPTIONS) for scale in (1, 1e6)
    ]
    assert fits[1].report.coupling_gap == pytest.approx(fits[0].report.coupling_gap, rel=0.01)


def known_amounts():
    known = np.full(AMOUNTS.shape, np.nan)
    known[:3] = (AMOUNTS * [np.linalg.norm(N, axis=0) for N in PROFILES])[:3]
    return known


@pytest.mark.parametrize(
    "options",
    [
        {"mask": [np.sin(1e5 * X) < 0.9 for X in SLICES]},
        {"sigma": list(np.linspace(1, 2, 10))},
        {"sigma": [1 + abs(X) for X in SLICES]},
        {"robust": True},
        {"normalize_factors": True},
        {"ridge": 1e-4, "constraints": {"C": Sparse(1e-3), "profiles": Smooth(0.01)}},
        {"constraints": {"profiles": Projection(lambda N: N.clip(0, None))}, "profiles": None},
        {"fixed": {"C": SPECTRA}},
        {"fixed": {"A": known_amounts()}},
    ],
    ids=lambda options: "+".join(options),
)
def test_other_options_hold_with_it(options):
    model = tlp.parafac2(SLICES, 3, n_starts=1, **OPTIONS | options)
    assert distance(SLICES, rebuilt(model)) < 0.012
    assert min(N.min() for N in model.profiles) >= 0
    assert sines(SPECTRA, model.factors[2]) < 0.01


def test_sparse_and_single_precision_slices(model):
    for slices in ([*map(scipy.sparse.csr_array, SLICES)], [X.astype("float32") for X in SLICES]):
        fit = tlp.parafac2(slices, 3, **OPTIONS)
        assert fit.report.relative_error == pytest.approx(distance(SLICES, rebuilt(fit)), rel=1e-4)
        assert tlp.metrics.factor_match_score(model, fit) > 0.99


def test_a_fit_goes_on_and_is_saved(model, tmp_path):
    tlp.save(model, tmp_path / "model")
    loaded = tlp.load(tmp_path / "model")
    assert loaded.report == model.report
    np.testing.assert_array_equal(loaded.to_tensor(), model.to_tensor())
    again = tlp.parafac2(SLICES, 3, init=loaded, **loaded.report.options)
    assert again.report.errors[0] == pytest.approx(model.report.errors[-2], rel=1e-3)
    assert tlp.metrics.factor_match_score(model, again) > 0.999
    with pytest.warns(UserWarning, match="fitted with coupling, which this call leaves out"):
        tlp.parafac2(SLICES, 3, init=model, n_iter_max=0, nn_modes=[0, 2], profiles="unimodal")


def test_the_functions_that_take_a_model_use_the_fitted_profiles(model):
    error = model.report.relative_error
    assert tlp.metrics.relative_error(SLICES, model) == pytest.approx(error)
    new = tlp.project(model, SLICES[:4])
    assert new.report.options["coupling"] == 0.01
    np.testing.assert_allclose(new.areas(), model.areas()[:4], rtol=0.02)
    reference = tlp.parafac2(SLICES, 3, n_iter_max=0, init=(None, [AMOUNTS, np.eye(3), SPECTRA]))
    np.testing.assert_allclose(tlp.align(model, reference).to_tensor(), model.to_tensor())
    assert tlp.stability(SLICES, model, 2).n_reliable == 3
    estimator = tlp.Parafac2(3, n_starts=1, **OPTIONS).fit(SLICES)
    assert estimator.score(SLICES[:4]) > -1.2 * error
    for function in (tlp.standard_errors, tlp.diagnose):
        with pytest.raises(ValueError, match="needs an exact PARAFAC2"):
            function(SLICES, model)


@pytest.mark.slow
def test_strengths_are_compared():
    options = OPTIONS | {"coupling": [0.01, 100], "n_resamples": 2, "n_starts": 1}
    found = tlp.compare_ranks(SLICES, 3, tlp.parafac2, **options)
    assert found.settings[found.best_index] == {"coupling": 0.01}


def test_bad_and_empty_couplings_are_named():
    for strength in (-1, np.inf):
        with pytest.raises(ValueError, match="coupling"):
            tlp.parafac2(SLICES, 3, coupling=strength)
    with recorded_warnings() as messages:
        tlp.parafac2(SLICES, 3, coupling=0, n_starts=1)
    assert any("without coupling or constraints" in message for message in messages)
