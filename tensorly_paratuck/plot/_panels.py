"""One factor in one panel: as lines, as points with error bars, or as a heat map."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ._axes import Axis
from ._layout import BESIDE
from ._ticks import label_axis, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

Style: TypeAlias = Literal["auto", "lines", "heat map"]

COVERING = 1.96  # standard errors that cover 95% of a normal distribution
MOST_LINES = 8  # that can be told apart in one panel
MOST_MARKERS = 60  # along a line
MOST_CELLS = 400  # across a heat map, at which each is still a few pixels wide
MOST_NUMBERS = 6  # rows and columns of a heat map whose values are written out


class Factor(NamedTuple):
    """A matrix to draw, with a column for each component."""

    name: str
    values: np.ndarray
    axis: Axis  # along its rows
    errors: np.ndarray | None = None

    def real(self) -> "Factor":
        if not np.iscomplexobj(self.values):
            return self
        return self._replace(name=f"|{self.name}|", values=abs(self.values))

    def strongest(self) -> np.ndarray:
        """For each component a column of row numbers, by falling magnitude."""
        return np.argsort(-abs(self.values), axis=0, kind="stable")


def suits_lines(rank: int, axis: Axis, style: Style) -> bool:
    return style == "lines" or (style == "auto" and rank <= MOST_LINES and axis.ordered)


def draw(ax: "Axes", factor: Factor, style: Style, name_strongest: bool = False) -> None:
    """Draw a factor along the x axis, in the way that suits it."""
    factor = factor.real()
    rank = factor.values.shape[1]
    if suits_lines(rank, factor.axis, style):
        _lines(ax, factor)
    elif style == "auto" and rank <= MOST_LINES and factor.errors is not None:
        _error_bars(ax, factor)
    elif name_strongest and not factor.axis.ordered:
        _heat_map_of_strongest(ax, factor)
    else:
        _heat_map(ax, factor)
    ax.set_title(factor.name, parse_math=False)


def line_style(component: int) -> dict[str, Any]:
    """Matplotlib has ten colours, so further components get dashes."""
    return {"color": f"C{component}", "linestyle": ("-", "--", ":", "-.")[component // 10 % 4]}


def _lines(ax: "Axes", factor: Factor) -> None:
    ax.axhline(0, color="0.85", linewidth=0.8)
    few = len(factor.values) <= MOST_MARKERS
    for r, column in enumerate(factor.values.T):
        look: dict[str, Any] = {"marker": "."} if few else {"alpha": 0.7}
        ax.plot(column, linewidth=1, label=str(r), **look, **line_style(r))
        if factor.errors is not None:
            places = np.arange(len(column))
            reach = _reach(ax, places, column, factor.errors[:, r], f"C{r}")
            ax.fill_between(places, column - reach, column + reach, color=f"C{r}", alpha=0.25, lw=0)
    _finish_lines(ax, factor)


def _error_bars(ax: "Axes", factor: Factor) -> None:
    assert factor.errors is not None
    ax.axhline(0, color="0.85", linewidth=0.8)
    count, rank = factor.values.shape
    for r, column in enumerate(factor.values.T):
        places = np.arange(count) + 0.6 * (r - (rank - 1) / 2) / rank  # side by side
        reach = _reach(ax, places, column, factor.errors[:, r], f"C{r}")
        ax.errorbar(places, column, reach, fmt=".", color=f"C{r}", linewidth=1, label=str(r))
    _finish_lines(ax, factor)


def _reach(
    ax: "Axes", places: np.ndarray, values: np.ndarray, errors: np.ndarray, colour: str
) -> np.ndarray:
    """Half the width of each interval. An entry that is not determined gets a cross instead."""
    undetermined = np.isinf(errors)
    if undetermined.any():
        ax.scatter(places[undetermined], values[undetermined], marker="x", color=colour)
    return np.where(undetermined, np.nan, COVERING * errors)


def _finish_lines(ax: "Axes", factor: Factor) -> None:
    ax.legend(**BESIDE, handlelength=1.5, ncols=1 + (factor.values.shape[1] - 1) // 10)
    label_axis(ax, factor.axis)


def _heat_map(ax: "Axes", factor: Factor, preferred: list[int] | None = None) -> None:
    label_axis(ax, factor.axis, preferred=preferred)
    label_axis(ax, components(factor.values.shape[1]), "y")
    ax.figure.colorbar(image(ax, factor.values.T), ax=ax, pad=0.01)
    if factor.errors is not None:
        _mark_uncertain(ax, factor.values.T, factor.errors.T)


def _heat_map_of_strongest(ax: "Axes", factor: Factor) -> None:
    """The ticks name each component's strongest rows. Of very many rows, only those are drawn."""
    assert factor.axis.labels is not None
    count = len(factor.values)
    by_strength = list(dict.fromkeys(factor.strongest().ravel().tolist()))[:MOST_CELLS]
    kept = sorted(by_strength)
    axis = Axis(factor.axis.name, [factor.axis.labels[at] for at in kept])
    errors = None if factor.errors is None else factor.errors[kept]
    preferred = np.searchsorted(kept, by_strength).tolist()
    _heat_map(ax, Factor(factor.name, factor.values[kept], axis, errors), preferred)
    if len(kept) < count:
        name = f"{shortened(axis.name)}: the {len(kept)} strongest of {count}"
        ax.set_xlabel(name, parse_math=False)


def interactions(ax: "Axes", matrix: Factor, columns: str) -> None:
    """A heat map of a matrix whose rows and columns are both components."""
    matrix = matrix.real()
    values, errors = matrix.values, matrix.errors
    label_axis(ax, components(values.shape[1], columns))
    label_axis(ax, components(values.shape[0], matrix.axis.name), "y")
    ax.figure.colorbar(image(ax, values), ax=ax, aspect=30)
    ax.set_title(matrix.name)
    if max(values.shape) > MOST_NUMBERS:
        if errors is not None:
            _mark_uncertain(ax, values, errors)
        return
    for (r, s), value in np.ndenumerate(values):
        text = f"{value:.3g}" if errors is None else f"{value:.3g}\n±{COVERING * errors[r, s]:.2g}"
        colour = "white" if abs(value) > 0.6 * abs(values).max() else "black"
        size = 8 if values.shape[1] <= 4 else 6
        ax.text(s, r, text, ha="center", va="center", color=colour, fontsize=size, clip_on=True)


def components(rank: int, name: str = "component") -> Axis:
    return Axis(name, list(range(rank)))


def image(ax: "Axes", values: np.ndarray) -> "AxesImage":
    """White stands for zero, red for positive values and blue for negative ones."""
    top = float(np.nanmax(abs(values))) or 1.0
    signed = np.nanmin(values) < 0
    colours, bottom = ("RdBu_r", -top) if signed else ("Reds", 0)
    return ax.imshow(values, colours, vmin=bottom, vmax=top, aspect="auto", interpolation="nearest")


def _mark_uncertain(ax: "Axes", values: np.ndarray, errors: np.ndarray) -> None:
    """A dot where the interval holds zero, and a cross where an entry is not determined."""
    undetermined = np.isinf(errors)
    near_zero = (abs(values) < COVERING * errors) & ~undetermined
    for chosen, marker, size in [(near_zero, ".", 2), (undetermined, "x", 12)]:
        rows, columns = np.nonzero(chosen)
        ax.scatter(columns, rows, size, "0.3", marker=marker, linewidths=0.6)
