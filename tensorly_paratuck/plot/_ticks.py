"""Labels as short text, and as many ticks as there is room for."""

import datetime
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._formats.equality import is_missing
from ._axes import Axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST = 25  # characters, as in a time with its zone
FONT: dict[str, Any] = {"fontsize": 8, "parse_math": False}
CHARACTER, LINE = 0.085, 0.14  # inches that a character takes along and across the text


def texts(labels: Sequence[Any]) -> list[str]:
    """The labels on one line each. Long ones lose what they all share, and then their middle."""
    times = [t for t in labels if isinstance(t, datetime.datetime) and not is_missing(t)]
    days = all(time.time() == datetime.time() for time in times)
    found = [_text(label, days) for label in labels]
    if max(map(len, found), default=0) > LONGEST and len(set(found)) > 1:
        found = _without_shared_start(found)
        found = [text[::-1] for text in _without_shared_start([text[::-1] for text in found])]
    return [shortened(text) for text in found]


def _text(label: Any, days: bool) -> str:
    if days and isinstance(label, datetime.datetime) and not is_missing(label):
        return str(label.date())
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    if isinstance(label, tuple):
        return "(" + ", ".join(_text(part, days) for part in label) + ")"
    return " ".join(str(label).split())


def _without_shared_start(found: list[str]) -> list[str]:
    """Some of it stays, so that no number or word is cut at the point where they differ."""
    pairs = zip(min(found), max(found), strict=False)  # what these two share, all do
    shared = list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
    cut = len(shared) - LONGEST // 3
    return ["…" + text[cut:] for text in found] if cut > 1 else found


def shortened(text: str) -> str:
    half = LONGEST // 2
    return text if len(text) <= LONGEST else f"{text[:half]}…{text[-half:]}"


def depth(axis: Axis) -> float:
    """The inches that an axis's labels take if they have to be rotated."""
    if axis.labels is None or axis.ordered:
        return 0.0
    return CHARACTER * max(map(len, texts(axis.labels)))


def label_axis(
    ax: "Axes", axis: Axis, side: Literal["x", "y"] = "x", preferred: Iterable[int] | None = None
) -> None:
    """Name an axis whose positions are 0, 1, …, and label those that there is room for.

    They are evenly spaced, or else taken in the ``preferred`` order.
    """
    target = ax.xaxis if side == "x" else ax.yaxis
    target.set_label_text(shortened(axis.name), parse_math=False)
    if axis.labels is None:
        ax.locator_params(axis=side, integer=True, min_n_ticks=1)
        return
    found = texts(axis.labels)
    pitch = _length(ax, side) / len(found)
    width = CHARACTER * (max(map(len, found)) + 1)
    rotated = side == "x" and not axis.ordered and width > pitch
    step = math.ceil((width if side == "x" and not rotated else LINE) / pitch)
    if preferred is None:
        places = list(range(0, len(found), _round_step(step) if axis.ordered else step))
    else:
        places = _apart(preferred, step, len(found))
    target.set_ticks(places, [found[at] for at in places], rotation=90 if rotated else 0, **FONT)


def _length(ax: "Axes", side: str) -> float:
    """An axis's length in inches, less what its legend, colour bar and labels will take."""
    box = ax.get_position().transformed(ax.figure.transSubfigure)
    if side == "y":
        return 0.7 * box.height / ax.figure.dpi
    return max(box.width / ax.figure.dpi - 0.5, 1.0)


def _round_step(least: int) -> int:
    """The next of 1, 2, 5, 10, 20, …"""
    power = 10 ** math.floor(math.log10(least))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)


def _apart(preferred: Iterable[int], step: int, count: int) -> list[int]:
    """Each of the positions that is at least ``step`` from all that were taken before it."""
    free = np.ones(count, bool)
    places = []
    for at in preferred:
        if free[at]:
            places.append(at)
            free[max(at - step + 1, 0) : at + step] = False
    return sorted(places)
