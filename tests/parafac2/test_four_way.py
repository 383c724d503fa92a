"""Slices with more than two axes, and the constraint behind them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from tensorly.tenalg import khatri_rao

import tensorly_paratuck as tlp
from tensorly_paratuck.constraints import NonNegative, Separable

from .. import cases
from ..cases import noisy, sines


def planted(shape=(5, 6), heights=(12,) * 10, positive=False):
    """Exact slices, and the factor of each axis after their first."""
    rng = np.random.default_rng(0)
    modes = [rng.random((n, 3)) ** 3 if positive else rng.normal(size=(n, 3)) for n in shape]
    A, B = rng.uniform(0.3, 1.5, (len(heights), 3)), np.eye(3) + 0.3 * rng.random((3, 3))
    profiles = [np.linalg.qr(rng.normal(size=(rows, 3)))[0] @ B for rows in heights]
    pairs = zip(profiles, A, strict=True)
    return [(N * a @ khatri_rao(modes).T).reshape(-1, *shape) for N, a in pairs], modes


def worst(modes, model):
    return max(map(sines, modes, model.mode_factors))


SLICES, MODES = planted()
DATA = noisy(np.array(SLICES), 30)
LABELLED = xr.DataArray(
    DATA,
    dims=["run", "time", "column", "mass"],
    coords={"column": list("vwxyz"), "mass": np.arange(50, 56)},
)


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 3)])
def test_each_axis_gets_its_factor(backend, shape):
    slices, modes = planted(shape)
    model = tlp.parafac2(backend(np.array(slices)), 3)
    assert backend.owns(model.mode_factors)
    assert worst(modes, model) < 1e-12
    np.testing.assert_allclose(model.to_tensor(), slices, atol=1e-7)
    product = khatri_rao([np.asarray(M) for M in model.mode_factors])
    np.testing.assert_allclose(product, model.factors[2], atol=1e-12)


def test_the_constraint_steadies_the_factors_under_noise():
    data = noisy(np.array(SLICES), 5)
    fits = [tlp.parafac2(X, 3, nn_modes=[0]) for X in (data, data.reshape(10, 12, 30))]
    four_way, unfolded = (sines(khatri_rao(MODES), fit.factors[2]) for fit in fits)
    assert four_way < unfolded / 1.5
    assert [M.shape for M in fits[1].mode_factors] == [(30, 3)]


@pytest.mark.parametrize(
    "options",
    [{}, {"nn_modes": [0, 2]}, {"coupling": 1.0}, {"robust": True}, {"ridge": 1e-4}],
    ids=lambda options: "+".join(options),
)
def test_ragged_slices_under_other_options(options):
    slices, modes = planted(heights=(12, 9, 30) * 4, positive=True)
    model = tlp.parafac2(dict(enumerate(noisy(slices, 40))), 3, n_starts=1, **options)
    assert worst(modes, model) < 0.01
    assert model.to_tensor().shape == (12, 30, 5, 6)
    if "nn_modes" in options:
        assert min(M.min() for M in model.mode_factors) >= 0


def test_a_mask_and_sigma_have_the_axes_of_the_data():
    mask = np.sin(1e5 * DATA) < 0.9
    assert worst(MODES, tlp.parafac2(np.where(mask, DATA, 1e3), 3, mask=mask, n_starts=1)) < 1e-3
    levels = np.where(np.arange(5) == 2, 300.0, 1.0)[:, None]
    data = np.array(SLICES) + 1e-3 * levels * np.random.default_rng(0).normal(size=DATA.shape)
    options = {"nn_modes": [0], "n_starts": 1}
    plain, weighted = (tlp.parafac2(data, 3, sigma=given, **options) for given in (None, levels))
    assert sines(MODES[1], weighted.mode_factors[1]) < sines(MODES[1], plain.mode_factors[1]) / 10
    with pytest.raises(ValueError, match=r"mask must have the axes \(5, 6\)"):
        tlp.parafac2(DATA, 3, mask=mask.swapaxes(2, 3))


def test_labels_align_each_axis_and_are_saved(tmp_path):
    tlp.save(tlp.parafac2(LABELLED, 3), tmp_path / "model")
    model = tlp.load(tmp_path / "model")
    assert model.to_frames()["C"].index.names == ["column", "mass"]
    assert model.labels.columns[:2] == [("v", 50), ("v", 51)]
    shuffled = LABELLED.isel(column=[3, 1, 0, 4, 2]).transpose("mass", "time", "column", "run")
    error = tlp.metrics.relative_error(shuffled, model)
    assert error == pytest.approx(model.report.relative_error)
    new = tlp.project(model, [shuffled.isel(run=k) for k in range(3)])
    np.testing.assert_allclose(new.to_tensor(), model.to_tensor()[:3], atol=1e-3)

    spoiled = LABELLED.where(LABELLED.column != "w", 1e3 * LABELLED.time)
    mask = (shuffled.column != "w") | (shuffled.time + 0 * shuffled == 0)
    spoiled = spoiled.where(LABELLED.time > 0, LABELLED)
    assert tlp.parafac2(spoiled, 3, mask=mask, n_starts=1).report.relative_error < 0.04


def test_the_functions_that_take_a_model():
    model = tlp.Parafac2(3).fit(DATA).decomposition_
    assert tlp.stability(DATA, model, 2).n_reliable == 3
    assert tlp.standard_errors(DATA, model)["C"].max() < 0.02
    assert tlp.diagnose(DATA, model).unique is not False
    assert worst(MODES, tlp.align(model, model)) < 1e-3
    assert model.to_unfolded(3).shape == (6, 600)
    with pytest.raises(ValueError, match=r"axes \(6, 5\) after their rows"):
        tlp.project(model, DATA.swapaxes(2, 3))


@pytest.mark.slow
def test_ranks_are_compared():
    assert tlp.compare_ranks(DATA, [2, 3], tlp.parafac2, n_resamples=2).best == 3


def test_the_plots_show_each_axis():
    model = tlp.parafac2(LABELLED, 3)
    titles = {ax.get_title() for ax in tlp.plot.factors(model).axes}
    assert {"C along column", "C along mass"} <= titles
    assert "C along mass, component 2" in {ax.get_title() for ax in tlp.plot.loadings(model).axes}
    plt.close("all")


@pytest.mark.parametrize("family", ["gaussian", "complex"])
def test_separable_acts_on_a_factor_of_any_model(family):
    U, V, F, G, H = cases.factors(0, (2, 2), (3, 4, 20), family)
    A, B = khatri_rao([U, V]), V
    data = noisy(cases.build(A, B, F, G, H), 30)
    model = tlp.paratuck2(data, 2, constraints={"A": Separable((3, 4))}, n_starts=1)
    assert sines(A, model.A) < 1e-3
    assert np.linalg.svdvals(model.A.T.reshape(2, 3, 4))[:, 1:].max() < 1e-12


def test_known_vectors_and_bounds_hold_with_separable():
    slices, modes = planted(positive=True)
    known = khatri_rao(modes)
    known[:, 1:] = np.nan
    terms = {"C": [Separable((5, 6)), NonNegative()]}
    data = noisy(np.array(slices), 40).reshape(10, 12, 30)
    model = tlp.parafac2(data, 3, fixed={"C": known}, constraints=terms, n_starts=1)
    np.testing.assert_array_equal(model.factors[2][:, 0], known[:, 0])
    assert sines(khatri_rao(modes), model.factors[2]) < 0.01
    known[0, 0] = np.nan
    with pytest.raises(ValueError, match="only partly known"):
        tlp.parafac2(data, 3, fixed={"C": known}, constraints=terms)


def test_shapes_that_do_not_suit_are_named():
    with pytest.raises(ValueError, match="28 entries, but the vectors of C have 30"):
        tlp.parafac2(DATA.reshape(10, 12, 30), 3, constraints={"C": Separable((4, 7))})
    with pytest.raises(ValueError, match="at least two lengths"):
        Separable(30)
    with pytest.raises(ValueError, match="cannot act on PARAFAC2's B or profiles"):
        tlp.parafac2(DATA, 3, constraints={"profiles": Separable((3, 4))})
    with pytest.raises(ValueError, match=r"axes \(5, 6\) after the rows, but has \(6, 5\)"):
        tlp.parafac2([DATA[0], DATA[1].swapaxes(1, 2)], 3)
