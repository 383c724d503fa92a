"""Figures of a model's factors."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._arguments import integer
from .._formats.tensors import DedicomTensor, Model, check_model
from . import _panels
from ._axes import Axis, axes_of, common_rows
from ._layout import grid, two_storeys
from ._panels import Factor, Style
from ._ticks import CHARACTER, FONT, LINE, depth, label_axis, texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PROFILES = 30  # PARAFAC2 slices whose profiles are drawn over one another


def factors(
    model: Model,
    labels: Any = None,
    *,
    errors: Mapping[str, Any] | None = None,
    style: Style = "auto",
) -> "Figure":
    """Draw the shared factors, F, and the weights along the slices.

    For PARAFAC2, BᵀB takes the place of F, and a further panel has the profiles ``P_k B``. Complex
    factors are drawn by magnitude. Where not all of a shared factor's labels fit, those of each
    component's strongest entries go first; :func:`loadings` shows more of them.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    labels : optional
        In place of the model's own: labelled data, such as a ``DataArray`` or a list of
        ``DataFrame``; or a dict with any of ``"rows"``, ``"columns"`` and ``"slices"``; or one
        sequence or ``None`` per axis of the data.
    errors : dict, optional
        The result of :func:`~tensorly_paratuck.standard_errors`. Bands or bars show 1.96 of them
        each way, and in a heat map a dot marks an entry that is within that of zero. A cross marks
        an entry that is not determined.
    style : {"auto", "lines", "heat map"}, default "auto"
        ``"auto"`` draws lines for up to eight components along an ordered axis: one without
        labels, or with numbers or times that rise or fall. Anything else gets a heat map or, at
        such a rank with ``errors``, points with error bars.
    """
    _check_style(style)
    found = _factors_of(model, labels, errors or {})
    if isinstance(model, Parafac2Tensor):
        found["P"] = _first_profiles(model, labels)
        shared, square, per_slice = "C", "B", "AP"
    elif isinstance(model, DedicomTensor):
        shared, square, per_slice = "A", "F", "G"
    else:
        shared, square, per_slice = "AB", "F", "GH"

    rank = max(found[square].values.shape)
    width = 13 if rank <= _panels.MOST_LINES else 16
    row = 2.7 + min(0.06 * rank, 2)
    upper = sum(row + depth(found[name].axis) for name in shared)
    lower = row + max(depth(found[name].axis) for name in per_slice)
    figure, axes = two_storeys(shared, square, per_slice, width, (upper, lower))

    for name in shared:
        _panels.draw(axes[name], found[name], style, name_strongest=True)
    columns = {"C": "component", "A": "component of A", "AB": "component of B"}[shared]
    _panels.interactions(axes[square], found[square], columns)
    for name in per_slice:
        if name == "P":
            _draw_profiles(axes[name], model, found[name], style)
        else:
            _panels.draw(axes[name], found[name], style)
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
        Counted from 0; the default is all. Each is drawn for those of A and B that have it.
    top : int, default 10
        The number of bars for each component.
    labels : optional
        As for :func:`factors`.
    """
    top = integer(top, "top")
    found = _factors_of(model, labels, {})
    names = "C" if isinstance(model, Parafac2Tensor) else "AB"
    shared = [found[name].real() for name in names if name in found]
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
    """Draw each PARAFAC2 component's profiles over all the slices.

    They are lines coloured by slice if the rows are ordered, and else a heat map with a row for
    each slice. ``labels`` and ``style`` are as for :func:`factors`.
    """
    if not isinstance(model, Parafac2Tensor):
        raise TypeError(f"Only PARAFAC2 has profiles, but got {type(model).__name__}.")
    _check_style(style)
    rows, _, slices = axes_of(model, labels)
    found = _profiles(model)
    slices.check(len(found), "The axis of the slices")
    as_lines = _panels.suits_lines(1, rows, style)
    rows = common_rows(model, rows)
    titles = [f"component {r}" for r in range(model.rank)]
    if as_lines:
        figure, axes = grid(titles, 4, 3.2 + depth(rows))
    else:
        figure, axes = grid(titles, 4.5 + depth(slices), 3.2 + depth(rows))
    from matplotlib.collections import LineCollection

    for r, title in enumerate(titles):
        ax = axes[title]
        ax.set_title(title)
        label_axis(ax, rows)
        if as_lines:
            curves = [np.c_[np.arange(len(N)), N[:, r]] for N in found]
            lines = LineCollection(curves, array=np.arange(len(found)), linewidths=0.8)
            ax.add_collection(lines)
            ax.autoscale()
        else:
            label_axis(ax, slices, "y")
            figure.colorbar(_panels.image(ax, _padded([N[:, r] for N in found])), ax=ax)
    if as_lines:
        bar = figure.colorbar(lines, ax=list(axes.values()), location="bottom", aspect=50)
        label_axis(bar.ax, slices)
        figure.set_figheight(figure.get_figheight() + depth(slices))
    return figure


def _check_style(style: Style) -> None:
    if style not in get_args(Style):
        raise ValueError(f"style must be one of {get_args(Style)}, not {style!r}.")


def _chosen(components: int | Iterable[int] | None, rank: int) -> list[int]:
    if components is None:
        return list(range(rank))
    given = components if isinstance(components, Iterable) else [components]
    chosen = [integer(r, "Each of components", least=0) for r in given]
    if not chosen or max(chosen) >= rank:
        raise ValueError(f"components must be among 0 to {rank - 1}, but got {chosen}.")
    return chosen


def _factors_of(model: Model, labels: Any, errors: Mapping[str, Any]) -> dict[str, Factor]:
    """The model's matrices on the host, with their labels and errors."""
    rows, columns, slices = axes_of(check_model(model), labels)

    def factor(name: str, matrix: Any, axis: Axis) -> Factor:
        values = xp.to_numpy(matrix)
        own = xp.to_numpy(errors[name]) if name in errors else None
        if own is not None and own.shape != values.shape:
            raise ValueError(f"The errors of {name} must have its shape, but have {own.shape}.")
        if name in "GH":  # which have a row for each component
            values = values.T
            own = None if own is None else own.T
        axis.check(len(values), name)
        return Factor(name, values, axis, own)

    if isinstance(model, Parafac2Tensor):
        weights = xp.to_numpy(model.weights)
        A = factor("A", model.factors[0], slices)
        A_errors = None if A.errors is None else A.errors * abs(weights)
        B = xp.to_numpy(model.factors[1])
        return {
            "A": Factor("A", A.values * weights, slices, A_errors),
            "B": Factor("BᵀB", B.T @ B, Axis("component")),
            "C": factor("C", model.factors[2], columns),
        }
    axes = {"A": rows, "B": columns, "F": Axis("component of A"), "G": slices, "H": slices}
    names = "AFG" if isinstance(model, DedicomTensor) else "ABFGH"
    return {name: factor(name, getattr(model, name), axes[name]) for name in names}


def _profiles(model: Parafac2Tensor) -> list[np.ndarray]:
    own = getattr(model, "profiles", None) or [P @ model.factors[1] for P in model.projections]
    return [xp.to_numpy(N) for N in own]


def _first_profiles(model: Parafac2Tensor, labels: Any) -> Factor:
    rows, _, _ = axes_of(model, labels)
    first = _profiles(model)[0]
    if rows.labels is not None and len(rows.labels) != len(first):
        rows = Axis(rows.name)  # they are another slice's
    return Factor("Profiles of the first slice", first, rows)


def _draw_profiles(ax: "Axes", model: Parafac2Tensor, first: Factor, style: Style) -> None:
    """Those of several slices as lines, or of the first as a heat map."""
    if not _panels.suits_lines(model.rank, first.axis, style):
        _panels.draw(ax, first, "heat map")
        return
    found = _profiles(model)
    shown = found[:: math.ceil(len(found) / MOST_PROFILES)]
    alpha = max(0.3, len(shown) ** -0.5)
    for N in shown:
        for r, profile in enumerate(N.T):
            ax.plot(profile, linewidth=0.8, alpha=alpha, **_panels.line_style(r))
    ax.set_title(f"Profiles $P_k B$ of {len(shown)} slices")
    label_axis(ax, common_rows(model, first.axis))


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    """Vectors of any lengths as the rows of a matrix, filled up with NaN."""
    matrix = np.full((len(rows), max(map(len, rows))), np.nan)
    for k, row in enumerate(rows):
        matrix[k, : len(row)] = row
    return matrix
