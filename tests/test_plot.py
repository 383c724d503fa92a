"""The figures show the numbers that they were given."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_paratuck as tlp

from . import cases

PARTS = cases.factors()
TENSOR = cases.build(*PARTS)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def panels(figure):
    figure.canvas.draw()
    return {ax.get_title().split(":")[0]: ax for ax in figure.axes}


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


def test_factors(backend):
    axes = panels(tlp.plot.factors(tlp.ParaTuck2Tensor(backend(PARTS))))
    np.testing.assert_array_equal(axes["F"].images[0].get_array(), PARTS[2])
    np.testing.assert_array_equal(axes["H"].lines[-1].get_ydata(), PARTS[4][-1])
    complex_model = cases.as_model("directed", cases.square("directed", family="complex"))
    assert panels(tlp.plot.factors(complex_model)).keys() >= {"|A|", "|F|", "|G|"}


@pytest.mark.parametrize(
    "labels",
    [
        xr.DataArray(TENSOR, dims=["site", "channel", "day"], coords={"channel": list("uvwxyz")}),
        [pd.DataFrame(X, columns=list("uvwxyz")) for X in np.moveaxis(TENSOR, 2, 0)],
        {"columns": list("uvwxyz")},
        (None, "uvwxyz", None),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels(labels):
    assert ticks(panels(tlp.plot.factors(tlp.ParaTuck2Tensor(PARTS), labels))["B"]) == list(
        "uvwxyz"
    )


def test_parafac2_factors_and_wrong_labels():
    model = tlp.parafac2(cases.parafac2_slices(heights=(8, 20) * 8)[0], 3)
    axes = panels(tlp.plot.factors(model, {"columns": range(10, 19)}))
    assert ticks(axes["C"])[0] == "10"
    np.testing.assert_array_equal(axes["A"].lines[-1].get_ydata(), model.factors[0][:, -1])
    with pytest.raises(ValueError, match="A needs 16 labels"):
        tlp.plot.factors(model, {"slices": "ab"})


def test_spectra_mark_the_expected_gap():
    axes = panels(tlp.plot.spectra(tlp.diagnose(TENSOR, tlp.ParaTuck2Tensor(PARTS))))
    assert axes["Φ"].lines[1].get_xdata()[0] == 18.5


def test_convergence_and_ranks():
    comparison = tlp.compare_ranks(cases.noisy(TENSOR, 30), [(2, 2), (3, 2)])
    axes = panels(tlp.plot.ranks(comparison))
    assert ticks(axes["Error"]) == ["(2, 2)", "(3, 2)"]
    assert tuple(axes["Error"].lines[1].get_ydata()) == comparison.held_out_errors
    model = comparison.models[1]
    line = panels(tlp.plot.convergence(model))["Winning start"].lines[0]
    assert tuple(line.get_ydata()) == model.report.errors
    with pytest.raises(TypeError, match="from one of the solvers"):
        tlp.plot.convergence(tlp.ParaTuck2Tensor(PARTS))


def test_matplotlib_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        tlp.plot.factors(tlp.ParaTuck2Tensor(PARTS))


def test_a_models_own_labels_are_drawn_as_text():
    names = ["$5", "$6 or $7", r"$\\bad{$", "x", "y", "z"]
    cube = xr.DataArray(TENSOR, {"price $_$": names}, ["site", "price $_$", "day"])
    model = tlp.paratuck2(cube, (3, 2))
    for labels in (None, cube[:, ::-1]):
        ax = panels(tlp.plot.factors(model, labels))["B"]
        assert (ticks(ax), ax.get_xlabel()) == (names, "price $_$")


def test_standard_errors_are_drawn_as_bands():
    errors = {name: 0 * M + 0.5 for name, M in zip("ABFGH", PARTS, strict=True)}
    errors["A"][0, 0] = np.inf
    axes = panels(tlp.plot.factors(tlp.ParaTuck2Tensor(PARTS), errors=errors))
    heights = axes["H"].collections[-1].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(PARTS[4][-1].max() + 0.98)
    assert axes["A"].collections[1].get_offsets().tolist() == [[0, PARTS[0][0, 0]]]


def test_profiles_and_residuals():
    slices, _ = cases.peaks(heights=(35, 40) * 5, decibels=30)
    slices[3] = slices[3] + 0.1 * np.random.default_rng(0).normal(size=slices[3].shape)
    runs = {f"run ${k}$": X for k, X in enumerate(slices)}
    model = tlp.parafac2(runs, 3, nn_modes=[0, 2], profiles="non_negative")
    curves = panels(tlp.plot.profiles(model))["component 2"].collections[0].get_segments()
    np.testing.assert_array_equal(curves[4][:, 1], model.profiles[4][:, 2])
    ax = panels(tlp.plot.residuals(runs, model))["Slices"]
    assert [text.get_text() for text in ax.texts] == ["run $3$"]
    with pytest.raises(TypeError, match="Only PARAFAC2"):
        tlp.plot.profiles(tlp.ParaTuck2Tensor(PARTS))
