"""Constrained profiles on chromatograms that are as hard as real ones."""

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl

import tensorly_paratuck as tlp
from tensorly_paratuck._warnings import recorded_warnings
from tensorly_paratuck.constraints import Projection

from ..cases import error, noisy, sines
from .test_profiles import assert_near_the_model

SIGNS = {"nn_modes": [0, 2]}


def chromatograms(seed=0, absent=0.0):
    """Noisy runs of a dominant baseline and three weak peaks, the exact runs, and the spectra."""
    rng, times = np.random.default_rng(seed), np.c_[:30]
    spectra = np.c_[rng.uniform(0.5, 1, 40), rng.random((40, 3)) ** 4]
    amounts = np.c_[rng.uniform(0.9, 1.1, 14), rng.uniform(0.1, 0.7, (14, 3))]
    amounts[:, 1:] *= rng.random((14, 3)) >= absent
    runs = []
    for amount, shift in zip(amounts, rng.uniform(-3, 3, 14), strict=True):
        peaks = np.exp(-((times - shift - np.array([11, 15, 19])) ** 2) / 6)
        runs.append(np.c_[1 + 0 * times, peaks] * amount @ spectra.T)
    return noisy(runs, 36, seed), runs, spectra


def noise(slices, exact):
    return np.linalg.norm(np.subtract(slices, exact)) / np.linalg.norm(slices)


@pytest.mark.parametrize("kind", ["non_negative", "unimodal"])
@pytest.mark.parametrize(("rank", "absent"), [(4, 0), (4, 0.4), (6, 0)])
def test_nearly_all_fits_are_as_good_as_the_truth_and_the_others_warn(kind, rank, absent):
    misses = 0
    for seed in range(4):
        slices, exact, _ = chromatograms(seed, absent)
        with recorded_warnings() as messages:
            model = tlp.parafac2(slices, rank, profiles=kind, n_starts=2, **SIGNS)
        assert_near_the_model(model)
        assert model.report.converged
        missed = error(slices, model) > noise(slices, exact)
        assert messages or not missed
        misses += missed
    assert misses <= 1


@pytest.mark.parametrize("how", ["mask", "sigma", "robust", "sparse", "smoothness", "projection"])
def test_the_spectra_are_found_under_each_option(backend, how):
    slices, exact, spectra = chromatograms()
    rng, data = np.random.default_rng(0), backend(slices)
    options = {
        "mask": {"mask": rng.random((14, 30, 40)) > 0.1},
        "sigma": {"sigma": rng.uniform(1, 2, (14, 30, 40))},
        "robust": {"robust": True},
        "smoothness": {"smoothness": 0.01},
        "projection": {"constraints": {"profiles": Projection(lambda M: tl.clip(M, 0, None))}},
    }.get(how, {})
    data = list(map(scipy.sparse.csr_array, slices)) if how == "sparse" else data
    profiles = None if how == "projection" else "unimodal"
    model = tlp.parafac2(data, 4, profiles=profiles, n_starts=1, **SIGNS, **options)
    assert_near_the_model(model)
    assert error(exact, model) < 0.6 * noise(slices, exact)
    assert sines(spectra, model.factors[2]) < 0.05


def test_a_callback_sees_feasible_models_that_get_better():
    (slices, exact, _), errors = chromatograms(), []

    def watch(model, relative_error):
        assert_near_the_model(model)
        assert relative_error == pytest.approx(error(slices, model))
        errors.append(relative_error)

    tlp.parafac2(slices, 5, profiles="unimodal", n_starts=1, callback=watch, **SIGNS)
    assert np.diff(errors).max() < 1e-4 * errors[0]
    assert errors[-1] < noise(slices, exact)
    assert errors[0] < 0.5  # of a hurried model, which rounding sends far either way at this rank


@pytest.mark.parametrize(
    "limit", [{"n_iter_max": 0}, {"n_iter_max": 2}, {"callback": lambda *_: True}]
)
def test_a_fit_that_is_cut_short_is_feasible(limit):
    slices, _, _ = chromatograms()
    with recorded_warnings():
        model = tlp.parafac2(slices, 5, profiles="unimodal", n_starts=1, **SIGNS, **limit)
    assert model.report.stop_reason in limit
    assert_near_the_model(model)
    assert error(slices, model) < 0.1


def test_slices_with_fewer_rows_than_the_rank():
    slices, exact, _ = chromatograms()
    level, slices = noise(slices, exact), [*slices, slices[0][14:17]]
    model = tlp.parafac2(slices, 4, profiles="non_negative", n_starts=1, **SIGNS)
    assert min(N.min() for N in model.profiles) >= 0
    assert error(slices, model) < 1.05 * level
