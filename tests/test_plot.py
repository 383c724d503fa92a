"""The figures show the numbers that they were given."""

import itertools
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
    comparison = tlp.compare_ranks(cases.noisy(TENSOR, 60), [(2, 2), (3, 2)])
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
    axes = panels(tlp.plot.factors(tlp.ParaTuck2Tensor(PARTS), errors=errors, style="lines"))
    heights = axes["H"].collections[-1].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(PARTS[4][-1].max() + 0.98)
    assert axes["A"].collections[0].get_offsets().tolist() == [[0, PARTS[0][0, 0]]]


def test_profiles_and_residuals():
    slices, _ = cases.peaks(heights=(35, 40) * 5, decibels=30)
    slices[3] = slices[3] + 0.1 * np.random.default_rng(0).normal(size=slices[3].shape)
    runs = {f"run ${k}$": X for k, X in enumerate(slices)}
    model = tlp.parafac2(runs, 3, nn_modes=[0, 2], profiles="non_negative")
    curves = panels(tlp.plot.profiles(model))["component 2"].collections[0].get_segments()
    amount = model.weights[2] * model.factors[0][4, 2]
    np.testing.assert_allclose(curves[4][:, 1], amount * model.profiles[4][:, 2])
    ax = panels(tlp.plot.residuals(runs, model))["Slices"]
    assert [text.get_text() for text in ax.texts] == ["run $3$"]
    with pytest.raises(TypeError, match="Only PARAFAC2"):
        tlp.plot.profiles(tlp.ParaTuck2Tensor(PARTS))


def assert_readable(figure):
    """No two ticks overlap. A layout that collapses would warn, which fails the test too."""
    figure.canvas.draw()
    for ax in figure.axes:
        for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
            boxes = [text.get_window_extent() for text in labels]
            assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes)), ax.get_title()


def test_rank_20_is_drawn_as_heat_maps_that_name_the_strongest_columns():
    model = tlp.random_paratuck2((40, 300, 100), (20, 20), random_state=0)
    model.B[15 * np.arange(20) + 7, np.arange(20)] = 9
    genes = [f"GENE{j:03d}" for j in range(300)]
    figure = tlp.plot.factors(model, {"columns": genes})
    assert_readable(figure)
    ax = panels(figure)["B"]
    np.testing.assert_array_equal(ax.images[0].get_array(), model.B.T)
    assert set(genes[7::15]) <= set(ticks(ax))
    assert ticks(ax) == [genes[at] for at in ax.get_xticks()]


def test_of_very_many_columns_the_strongest_are_drawn():
    model = tlp.random_paratuck2((4, 5000, 3), (2, 2), random_state=0)
    model.B[4321, 1] = -9
    ax = panels(tlp.plot.factors(model, {"columns": [f"g{j}" for j in range(5000)]}))["B"]
    assert ax.get_xlabel() == "column: the 400 strongest of 5000"
    assert ax.images[0].get_array()[1, ax.get_xticks()[ticks(ax).index("g4321")]] == -9


@pytest.mark.parametrize(
    ("labels", "style", "lines"),
    [
        (None, "auto", True),
        (np.linspace(700, 400, 6), "auto", True),
        ([*pd.date_range("2024", periods=5), pd.NaT], "auto", True),
        (pd.period_range("2024", periods=6, freq="M"), "auto", True),
        ([3, 1, 4, 1, 5, 9], "auto", False),
        ([*"abcd", pd.NA, None], "auto", False),
        ([1, 2, 3, *pd.date_range("2024", periods=3)], "auto", False),
        ("abcdef", "lines", True),
        (None, "heat map", False),
    ],
)
def test_strips_are_drawn_only_along_an_ordered_axis(labels, style, lines):
    figure = tlp.plot.factors(tlp.ParaTuck2Tensor(PARTS), {"columns": labels}, style=style)
    ax = next(ax for ax in figure.axes if ax.get_title() == "B")
    assert (bool(ax.lines), bool(ax.images)) == (lines, not lines)


WAVES = np.sin(np.outer(np.linspace(0, 3, 30), [1, 2]))
SHUFFLED = np.random.default_rng(0).permutation(WAVES)


@pytest.mark.parametrize(
    ("B", "labels", "joined"),
    [
        (WAVES, None, True),
        (SHUFFLED, None, False),
        (SHUFFLED, range(100, 130), False),
        (SHUFFLED, np.linspace(400, 700, 30), True),
    ],
)
def test_only_a_sequence_is_joined_by_lines(B, labels, joined):
    model = tlp.ParaTuck2Tensor((PARTS[0], B, *PARTS[2:]))
    line = panels(tlp.plot.factors(model, {"columns": labels}))["B"].lines[-1]
    assert (line.get_linestyle() == "-") == joined


def test_a_large_component_does_not_flatten_the_others():
    model = tlp.ParaTuck2Tensor((*PARTS[:4], PARTS[4] * [[1e6], [1]]))
    large, small = (
        np.ptp(
            line.get_transform().transform(np.c_[[0, 0], [0, abs(line.get_ydata()).max()]])[:, 1]
        )
        for line in panels(tlp.plot.factors(model))["H"].lines[1::2]
    )
    assert 0.5 < small / large < 2
    drawn = panels(tlp.plot.factors(model, style="heat map"))["H"].images[0].get_array()
    np.testing.assert_allclose(abs(drawn).max(axis=1), 1)


def test_the_energies_are_drawn_beside_f():
    F, G = np.array([[1.0, 0], [0, 100]]), np.array([[1.0, 1], [0.1, 0.1]])
    axes = panels(tlp.plot.factors(tlp.DedicomTensor((np.eye(2), F, G))))
    assert axes["Share of energy (%)"].images[0].get_array().tolist() == [[50, 0], [0, 50]]


def test_an_absent_compound_is_flat():
    P = np.linalg.qr(WAVES)[0]
    factors = [np.array([[0.0, 1], [1, 1]]), np.eye(2), np.eye(2)]
    model = tlp.FittedParafac2Tensor(np.ones(2), factors, [P, P], None)
    absent, present = panels(tlp.plot.factors(model))["Scaled profiles of 2 slices"].lines[1:3]
    np.testing.assert_allclose([absent.get_ydata(), present.get_ydata()], [0 * P[:, 0], P[:, 0]])
    axes = panels(tlp.plot.factors(model, style="heat map"))
    first = axes["Profiles of the first slice, relative to all slices"].images[0].get_array()
    np.testing.assert_allclose(abs(first).max(axis=1), [0, 1])


def test_stability_separates_the_reliable_components():
    found = np.array([[0.99, 0.5], [0.98, 0.97], [1.0, 0.7]])
    figure = tlp.plot.stability(tlp.Stability({"C": found, "A": found[:, ::-1]}))
    assert [ax.get_title() for ax in figure.axes] == ["C: 1 of 2 reliable", "A: 1 of 2 reliable"]
    reliable, doubtful = panels(figure)["A"].lines[:2]
    assert reliable.get_xdata().round().tolist() == [1, 1, 1]
    assert (reliable.get_ydata().tolist(), doubtful.get_ydata().tolist()) == tuple(found.T.tolist())
    with pytest.raises(TypeError, match="result of stability"):
        tlp.plot.stability(found)


@pytest.mark.parametrize(
    ("ranks", "name", "labels"),
    [((2, 2), "ridge", ["0", "0.1"]), ((1, 2), "rank, ridge", ["(1, 0)", "(2, 0.1)"])],
)
def test_a_comparison_of_strengths_is_drawn_along_them(ranks, name, labels):
    comparison = tlp.RankComparison(
        2,
        ranks,
        *[(0.5, 0.6)] * 3,
        models=tuple(tlp.random_dedicom((3, 3, 3), rank, random_state=0) for rank in ranks),
        settings=({"ridge": 0}, {"ridge": 0.1}),
        stabilities=tuple(tlp.Stability(dict.fromkeys("AG", np.c_[x, 1])) for x in (0, 1)),
        problems=("degenerate", ""),
        best_index=1,
    )
    axes = panels(tlp.plot.ranks(comparison))
    ax = axes["Reliable components"]
    assert (ax.get_xlabel(), ticks(ax)) == (name, labels)
    assert (list(ax.lines[0].get_ydata()), ax.lines[1].get_xdata()[0]) == ([1, 2], 1)
    cross = axes["Error"].lines[2]
    assert (cross.get_label(), list(cross.get_xdata())) == ("degenerate", [0])


def test_long_labels_are_shortened_and_stay_distinct():
    slices, _ = cases.parafac2_slices(heights=(5,) * 16)
    columns = ["x" * 40 + f" {j} " + "y" * 40 for j in range(9)]
    rows = pd.Index([letter * 60 for letter in "abcde"], name="z" * 200)
    tables = {f"{k}\n" * 30: pd.DataFrame(X, rows, columns=columns) for k, X in enumerate(slices)}
    model = tlp.parafac2(tables, 3)
    for draw in (tlp.plot.loadings, tlp.plot.profiles, tlp.plot.factors):
        figure = draw(model)
        assert_readable(figure)
    assert [f" {j} " in text for j, text in enumerate(ticks(panels(figure)["C"]))] == [True] * 9


def test_errors_along_an_axis_without_order():
    errors = {"B": 0 * PARTS[1] + 0.5}
    model, labels = tlp.ParaTuck2Tensor(PARTS), {"columns": "uvwxyz"}
    bars = panels(tlp.plot.factors(model, labels, errors=errors))["B"].collections[-1]
    np.testing.assert_allclose([bar[1, 1] for bar in bars.get_segments()], PARTS[1][:, 1] + 0.98)
    ax = panels(tlp.plot.factors(model, labels, errors=errors, style="heat map"))["B"]
    dots = sorted(ax.collections[0].get_offsets().tolist())
    assert dots == np.argwhere(abs(PARTS[1]) < 0.98).tolist()


def test_loadings(backend):
    model = tlp.ParaTuck2Tensor(backend(PARTS))
    axes = panels(tlp.plot.loadings(model, [2, 0], top=3, labels={"columns": "uvwxyz"}))
    assert list(axes) == ["A, component 2", "A, component 0", "B, component 0"]
    ax, column = axes["B, component 0"], PARTS[1][:, 0]
    strongest = np.argsort(-abs(column))[:3]
    assert [bar.get_width() for bar in ax.patches] == column[strongest].tolist()
    assert [text.get_text() for text in ax.get_yticklabels()] == ["uvwxyz"[j] for j in strongest]


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (tlp.plot.loadings, {"components": 3}, "among 0 to 2"),
        (tlp.plot.loadings, {"components": []}, "among 0 to 2"),
        (tlp.plot.loadings, {"top": 0}, "top must be"),
        (tlp.plot.factors, {"style": "bars"}, "style must be"),
        (tlp.plot.factors, {"errors": {"F": np.ones(3)}}, "errors of F"),
    ],
)
def test_wrong_arguments_are_named_and_leave_no_figure(draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(tlp.ParaTuck2Tensor(PARTS), **options)
    assert not plt.get_fignums()
