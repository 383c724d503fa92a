"""Figures of a model's factors."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._arguments import integer
from .._formats.tensors import Model, check_model
from . import _panels
from ._axes import Axis, axes_of, common_rows, mode_axes
from ._layout import grid, mosaic
from ._panels import Factor, Style
from ._ticks import CHARACTER, FONT, LINE, depth, label_axis, texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PROFILES = 30  # PARAFAC2 slices whose profiles are drawn over one another


def factors(
    model: Model,
    labels: Any = None,
    *,
    errors: Mapping[str, Any] | None = None,
    style: Style = "auto",
) -> "Figure":
    """Draw the shared factors, the interactions, and the weights of the slices.

    F is drawn together with each interaction's share of the energy, because the size of an entry
    of F does not tell how much it matters. For PARAFAC2, BᵀB takes the place of F, and another
    panel shows the profiles ``P_k B``, scaled by the slices' weights. If its slices have more than
    two axes, each of its ``mode_factors`` is drawn in place of C, without ``errors``. Complex
    factors are drawn by magnitude. If a shared factor has more labels than fit, those of each
    component's strongest entries are shown; :func:`loadings` shows more of them.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    labels : optional
        Labels to use in place of the model's own. They can be labelled data, such as a
        ``DataArray`` or a list of ``DataFrame``; a dict with any of the keys ``"rows"``,
        ``"columns"`` and ``"slices"``; or one sequence or ``None`` for each axis of the data.
    errors : dict, optional
        The result of :func:`~tensorly_paratuck.standard_errors`. Bands or bars extend 1.96
        standard errors each way. In a heat map, a dot marks an entry whose interval contains zero.
        A cross marks an entry that the data does not determine.
    style : {"auto", "lines", "heat map"}, default "auto"
        ``"auto"`` draws up to eight components as strips, each on its own scale, and joins the
        entries by lines only if they form a sequence. More components, or unordered labels without
        ``errors``, get a heat map. See :doc:`figures`.
    """
    _check_style(style)
    found = _factors_of(model, labels, errors or {})
    if isinstance(model, Parafac2Tensor):
        B = xp.to_numpy(model.factors[1])
        found["P"] = _profile_panel(model, labels, style)
        squares = {"F": Factor("BᵀB", B.T @ B, Axis("component"))}
        layout, weights, columns = ["CCCF", "AAPP"], "A", "component"
        if modes := _mode_panels(model, found["C"].axis):
            del found["C"]
            found |= modes
            layout[:1] = [3 * key + ("." if at else "F") for at, key in enumerate(modes)]
    else:
        F = found.pop("F")
        shares = np.round(100 * xp.to_numpy(model.interactions()), 1)
        squares = {"F": F, "E": Factor("Share of energy (%)", shares, F.axis)}
        layout = ["AAAF", "BBBE", "GGHH"] if "B" in found else ["AAAF", "GGGE"]
        weights, columns = "GH", f"component of {'B' if 'B' in found else 'A'}"

    rank = max(squares["F"].values.shape)
    height = 1.7 + min(0.3 * rank, 2.4)
    heights = [height + max(depth(found[x].axis) for x in row if x in found) for row in layout]
    width = 13 if rank <= _panels.MOST_STRIPS else 16
    figure, axes = mosaic("\n".join(layout), width, sum(heights))
    for name, factor in found.items():
        _panels.draw(axes[name], factor, style, name in weights)
    for name, matrix in squares.items():
        _panels.interactions(axes[name], matrix, columns)
    return figure


def loadings(
    model: Model,
    components: int | Iterable[int] | None = None,
    top: int = 10,
    *,
    labels: Any = None,
) -> "Figure":
    """Draw each component's strongest rows or columns as bars, with their labels.

    The bars are the entries of largest magnitude in A and B of ParaTuck-2, A of DEDICOM, or C of
    PARAFAC2. Complex factors are drawn by magnitude.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    components : int or sequence of int, optional
        The components to draw, counted from 0. The default is all of them. For ParaTuck-2, each
        is drawn for A and for B, if that factor has so many.
    top : int, default 10
        The number of bars for each component.
    labels : optional
        As for :func:`factors`.
    """
    top = integer(top, "top")
    found = _factors_of(model, labels, {})
    names = "C" if isinstance(model, Parafac2Tensor) else "AB"
    shared = [found[name].real() for name in names if name in found]
    if isinstance(model, Parafac2Tensor):
        shared = list(_mode_panels(model, found["C"].axis).values()) or shared
    chosen = _chosen(components, max(factor.values.shape[1] for factor in shared))

    bars = {}  # by title: the labels and the values
    for factor in shared:
        count, rank = factor.values.shape
        all_texts = texts(factor.axis.labels or range(count))
        strongest = factor.strongest()[:top]
        for r in [r for r in chosen if r < rank]:
            own_texts = [all_texts[at] for at in strongest[:, r]]
            bars[f"{factor.name}, component {r}"] = own_texts, factor.values[strongest[:, r], r]

    longest = max(len(text) for own_texts, _ in bars.values() for text in own_texts)
    most = max(len(values) for _, values in bars.values())
    figure, axes = grid(list(bars), 2.2 + CHARACTER * longest, 0.8 + 1.2 * LINE * most)
    for title, (own_texts, values) in bars.items():
        ax = axes[title]
        ax.barh(range(len(values)), values, color=np.where(values < 0, "C0", "C3"))
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_yticks(range(len(values)), own_texts, **FONT)
        ax.set_ylim(most - 0.4, -0.6)
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(axis="x", labelsize=FONT["fontsize"])
        ax.set_title(title, fontsize="medium")
    return figure


def profiles(model: Parafac2Tensor, labels: Any = None, *, style: Style = "auto") -> "Figure":
    """Draw each PARAFAC2 component's profiles in all the slices, scaled by the slices' weights.

    A component that is absent from a slice is therefore flat there. If the rows form a sequence,
    the profiles are lines coloured by slice. Otherwise they are a heat map with a row for each
    slice. ``labels`` and ``style`` are as for :func:`factors`.
    """
    if not isinstance(model, Parafac2Tensor):
        raise TypeError(f"Only PARAFAC2 has profiles, but got {type(model).__name__}.")
    _check_style(style)
    slices = _factors_of(model, labels, {})["A"].axis
    found = _scaled_profiles(model, labels)
    as_lines, rows = found.joined(style), common_rows(model, found.axis)
    titles = [f"component {r}" for r in range(model.rank)]
    beside, below = (0, depth(slices)) if as_lines else (0.5 + depth(slices), 0)
    figure, axes = grid(titles, 4 + beside, 3.2 + depth(rows))
    figure.set_figheight(figure.get_figheight() + below)
    from matplotlib.collections import LineCollection

    for title, values in zip(titles, found.values.T, strict=True):
        ax = axes[title]
        ax.set_title(title)
        label_axis(ax, rows)
        if as_lines:
            curves = [np.c_[np.arange(len(profile)), profile] for profile in values]
            lines = LineCollection(curves, array=np.arange(len(values)), linewidths=0.8)
            ax.add_collection(lines)
            ax.autoscale()
        else:
            label_axis(ax, slices, "y")
            _panels.image(ax, values)
    if as_lines:
        bar = figure.colorbar(lines, ax=list(axes.values()), location="bottom", aspect=50)
        label_axis(bar.ax, slices)
    return figure


def _check_style(style: Style) -> None:
    if style not in get_args(Style):
        raise ValueError(f"style must be one of {get_args(Style)}, not {style!r}.")


def _chosen(components: int | Iterable[int] | None, rank: int) -> list[int]:
    every = range(rank) if components is None else components
    given = every if isinstance(every, Iterable) else [every]
    chosen = [integer(r, "Each of components", least=0) for r in given]
    if not chosen or max(chosen) >= rank:
        raise ValueError(f"components must be among 0 to {rank - 1}, but got {chosen}.")
    return chosen


def _factors_of(model: Model, labels: Any, errors: Mapping[str, Any]) -> dict[str, Factor]:
    """The factors as NumPy arrays, with labels and errors. PARAFAC2's A includes its weights."""
    rows, columns, slices = axes_of(check_model(model), labels)

    def factor(name: str, matrix: Any, axis: Axis, scales: Any = 1) -> Factor:
        values = xp.to_numpy(matrix) * scales
        own = xp.to_numpy(errors[name]) if name in errors else np.zeros(values.shape)
        if own.shape != values.shape:
            raise ValueError(f"The errors of {name} must have its shape, but have {own.shape}.")
        if name in "GH":  # these have a row for each component
            values, own = values.T, own.T
        if axis.labels is not None and len(axis.labels) != len(values):
            raise ValueError(f"{name} needs {len(values)} labels, but got {len(axis.labels)}.")
        return Factor(name, values, axis, own * abs(scales) if name in errors else None)

    if isinstance(model, Parafac2Tensor):
        (A, _, C), weights = model.factors, xp.to_numpy(model.weights)
        return {"A": factor("A", A, slices, weights), "C": factor("C", C, columns)}
    axes = {"A": rows, "B": columns, "F": Axis("component of A"), "G": slices, "H": slices}
    return {x: factor(x, getattr(model, x), axis) for x, axis in axes.items() if hasattr(model, x)}


def _mode_panels(model: Any, columns: Axis) -> dict[str, Factor]:
    """If C runs over several axes, the factor of each, under a key of one character."""
    if getattr(model, "_mode_shape", None) is None:
        return {}
    pairs = zip(model.mode_factors, mode_axes(model, columns), strict=True)
    return {
        str(at): Factor(f"C along {axis.name}", xp.to_numpy(M), axis)
        for at, (M, axis) in enumerate(pairs)
    }


def _scaled_profiles(model: Parafac2Tensor, labels: Any) -> Factor:
    """The profiles times their weights, as rows × slices × components, padded with NaN."""
    own = getattr(model, "profiles", None) or [P @ model.factors[1] for P in model.projections]
    values = np.full((max(map(len, own)), len(own), model.rank), np.nan)
    for k, profile in enumerate(own):
        values[: len(profile), k] = xp.to_numpy(profile)
    amounts = xp.to_numpy(model.factors[0]) * xp.to_numpy(model.weights)
    return Factor("Scaled profiles", values * amounts, axes_of(model, labels)[0])


def _profile_panel(model: Parafac2Tensor, labels: Any, style: Style) -> Factor:
    """The profiles of several slices if they can be drawn as lines, or else of the first slice."""
    name, values, rows, _ = every = _scaled_profiles(model, labels)
    if every.joined(style) and _panels.suits_strips(every, style):
        shown = values[:, :: math.ceil(values.shape[1] / MOST_PROFILES)]
        return Factor(f"{name} of {shown.shape[1]} slices", shown, common_rows(model, rows))
    height = len(model.projections[0])
    own = rows.labels if len(rows.labels or []) == height else None  # or they are another slice's
    peaks = np.nanmax(abs(values), axis=(0, 1))
    first = values[:height, 0] / (peaks + (peaks == 0))
    return Factor(
        "Profiles of the first slice, relative to all slices", first, Axis(rows.name, own)
    )
