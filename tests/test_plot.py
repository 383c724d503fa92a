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
