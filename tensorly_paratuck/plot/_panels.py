"""Drawing one factor in one panel, with a row for each component: as strips or as a heat map."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._input.labels import picked
from ._axes import Axis
from ._ticks import label_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style: TypeAlias = Literal["auto", "lines", "heat map"]

Z_95 = 1.96  # standard errors that cover 95% of a normal distribution
MOST_STRIPS = 8  # in one panel
STRIP = 0.72  # the share of its row that a strip fills
MOST_MARKERS = 60  # along a strip
MOST_CELLS = 400  # across a heat map, so that each is still a few pixels wide
MOST_NUMBERS = 6  # rows and columns of a heat map whose values are written out


class Factor(NamedTuple):
    """A matrix to draw, with a column for each component."""

    name: str
    values: np.ndarray  # profiles are rows × slices × components, padded with NaN
    axis: Axis  # along its rows
    errors: np.ndarray | None = None

    def real(self) -> "Factor":
        """The factor itself, or its magnitudes if it is complex."""
        magnitudes = self._replace(name=f"|{self.name}|", values=abs(self.values))
        return magnitudes if np.iscomplexobj(self.values) else self

    def strongest(self) -> np.ndarray:
        """For each component, a column of row numbers in order of decreasing magnitude."""
        return np.argsort(-abs(self.values), axis=0, kind="stable")

    def joined(self, style: Style) -> bool:
        """Whether to join neighbouring rows by lines.

        Positions and integer labels may only be identifiers. They count as a sequence if most
        components vary smoothly along them, with a Durbin-Watson statistic below a half.
        """
        steps = np.diff(self.values, axis=0)
        deviations = self.values - np.nanmean(self.values, axis=0)
        within = tuple(range(self.values.ndim - 1))
        smooth = np.nansum(steps**2, within) < 0.5 * np.nansum(deviations**2, within)
        numbered = all(isinstance(label, int | np.integer) for label in self.axis.labels or [])
        sequence = self.axis.ordered and (not numbered or smooth.mean() >= 0.5)
        return style == "lines" or (style == "auto" and sequence)


def suits_strips(factor: Factor, style: Style) -> bool:
    """Whether to draw a factor as strips rather than as a heat map."""
    few = style == "auto" and factor.values.shape[-1] <= MOST_STRIPS
    return style == "lines" or (few and (factor.axis.ordered or factor.errors is not None))


def draw(ax: "Axes", factor: Factor, style: Style, weights: bool) -> None:
    """Draw a factor along the x axis. ``weights`` says whether it holds the slices' weights."""
    factor = factor.real()
    preferred = None
    if suits_strips(factor, style):
        _strips(ax, factor, factor.values.ndim == 3 or factor.joined(style))
    else:
        if not weights and not factor.axis.ordered:
            factor, preferred = _strongest_rows(factor)
        _heat_map(ax, factor, weights)
    label_axis(ax, factor.axis, preferred=preferred)
    label_axis(ax, components(factor.values.shape[-1]), "y")
    ax.set_title(factor.name, parse_math=False)


def _strips(ax: "Axes", factor: Factor, joined: bool) -> None:
    """Draw each component on its own vertical scale, whose ends are marked on the right."""
    from matplotlib.transforms import Affine2D

    count, rank = len(factor.values), factor.values.shape[-1]
    places = np.arange(count)
    ends: dict[float, float] = {}
    line: dict[str, Any] = {"linewidth": 0.9, "linestyle": "-" if joined else ""}
    line |= {"marker": "." if factor.values[..., 0].size <= MOST_MARKERS else ""}
    line |= {"alpha": max(0.3, (count * rank / factor.values.size) ** 0.5)}
    for r in range(rank):
        values = factor.values[..., r]
        errors = 0 * values if factor.errors is None else factor.errors[:, r]
        reach = np.where(np.isinf(errors), 0, Z_95 * errors)
        low, high = np.nanmin(values - reach, initial=0), np.nanmax(values + reach, initial=0)
        strip = Affine2D().translate(0, -(low + high) / 2).scale(1, -STRIP / (high - low or 1))
        look: dict[str, Any] = {"transform": strip.translate(0, r) + ax.transData, "color": f"C{r}"}
        ends |= {r + STRIP / 2: low, r - STRIP / 2: high}

        ax.plot([-0.5, count - 0.5], [0, 0], "0.8", linewidth=0.6, transform=look["transform"])
        ax.plot(values, **look, **line)
        if factor.errors is not None:
            undetermined = np.isinf(errors)
            ax.scatter(places[undetermined], values[undetermined], marker="x", **look)
            band = ax.fill_between if joined else ax.vlines
            band(places, values - reach, values + reach, alpha=0.35, lw=0 if joined else 2, **look)
        if not joined and (factor.errors is None or not line["marker"]):
            ax.vlines(places, 0, values, linewidth=0.9, **look)
    ax.set(xlim=(-0.5, count - 0.5), ylim=(rank - 0.5, -0.5))
    ax.set_yticks(list(ends), [f"{end:.3g}" for end in ends.values()], minor=True, fontsize=7)
    ax.tick_params("y", which="minor", left=False, labelleft=False, right=True, labelright=True)


def _heat_map(ax: "Axes", factor: Factor, weights: bool) -> None:
    """Weights may differ greatly between components, so each component's are rescaled."""
    peaks = abs(factor.values).max(axis=0) if weights else 1
    image(
        ax,
        (factor.values / (peaks + (peaks == 0))).T,
        "relative to the row's peak" if weights else "",
    )
    if factor.errors is not None:
        _mark_uncertain(ax, factor.values.T, factor.errors.T)


def _strongest_rows(factor: Factor) -> tuple[Factor, list[int]]:
    """The rows that a heat map has room for, and their positions from strongest to weakest."""
    count, (name, labels) = len(factor.values), factor.axis
    by_strength = list(dict.fromkeys(factor.strongest().ravel().tolist()))[:MOST_CELLS]
    kept = sorted(by_strength)
    note = f": the {len(kept)} strongest of {count}" if len(kept) < count else ""
    errors = None if factor.errors is None else factor.errors[kept]
    rows = Factor(factor.name, factor.values[kept], Axis(name + note, picked(labels, kept)), errors)
    return rows, np.searchsorted(kept, by_strength).tolist()


def interactions(ax: "Axes", matrix: Factor, columns: str) -> None:
    """Draw a heat map of a matrix whose rows and columns are both components."""
    name, values, rows, errors = matrix.real()
    label_axis(ax, components(values.shape[1], columns))
    label_axis(ax, components(values.shape[0], rows.name), "y")
    image(ax, values)
    ax.set_title(name)
    if max(values.shape) <= MOST_NUMBERS:
        size = 8 if values.shape[1] <= 4 else 6
        for (r, s), value in np.ndenumerate(values):
            text = f"{value:.3g}" + ("" if errors is None else f"\n±{Z_95 * errors[r, s]:.2g}")
            colour = "white" if abs(value) > 0.6 * abs(values).max() else "black"
            ax.text(s, r, text, ha="center", va="center", color=colour, size=size, clip_on=True)
    elif errors is not None:
        _mark_uncertain(ax, values, errors)


def components(rank: int, name: str = "component") -> Axis:
    return Axis(name, list(range(rank)))


def image(ax: "Axes", values: np.ndarray, unit: str = "") -> None:
    """Draw a matrix with a colour bar. Zero is white, positive is red and negative is blue."""
    top = float(np.nanmax(abs(values))) or 1.0
    colours, bottom = ("RdBu_r", -top) if np.nanmin(values) < 0 else ("Reds", 0)
    drawn = ax.imshow(
        values, colours, vmin=bottom, vmax=top, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.015, 0, 0.025, 1)), label=unit)


def _mark_uncertain(ax: "Axes", values: np.ndarray, errors: np.ndarray) -> None:
    """Draw a dot where the interval contains zero, and a cross where an entry is undetermined."""
    undetermined = np.isinf(errors)
    near_zero = (abs(values) < Z_95 * errors) & ~undetermined
    for chosen, marker, size in [(near_zero, ".", 2), (undetermined, "x", 12)]:
        rows, columns = np.nonzero(chosen)
        ax.scatter(columns, rows, size, "0.3", marker=marker, linewidths=0.6)
