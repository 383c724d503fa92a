"""Labels as short text, and as many ticks as an axis has room for."""

import datetime
import math
import os.path
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._formats.equality import is_missing
from ._axes import LONGEST, Axis, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    """Drop a common prefix, but keep its end, so that no word is cut where the labels differ."""
    cut = len(os.path.commonprefix(found)) - LONGEST // 3  # noqa: RUF071, as these are no paths
    return ["…" + text[cut:] for text in found] if cut > 1 else found


def depth(axis: Axis) -> float:
    """The space in inches that an axis's labels need if they have to be rotated."""
    return 0.0 if axis.ordered else CHARACTER * max(map(len, texts(axis.labels or [])))


def label_axis(
    ax: "Axes", axis: Axis, side: Literal["x", "y"] = "x", preferred: Iterable[int] | None = None
) -> None:
    """Name an axis whose positions are 0, 1, …, and label those that there is room for.

    They are evenly spaced, or else taken in the ``preferred`` order.
    """
    target = ax.xaxis if side == "x" else ax.yaxis
    target.set_label_text(axis.name, parse_math=False)
    if axis.labels is None:
        ax.locator_params(axis=side, integer=True, min_n_ticks=1)
        return
    found = texts(axis.labels)
    # The axis's length in inches, less what the colour bar and the labels will take.
    box = ax.get_position().transformed(ax.figure.transSubfigure)
    across, up = box.width / ax.figure.dpi, box.height / ax.figure.dpi
    pitch = (max(across - 0.5, 1.0) if side == "x" else 0.7 * up) / len(found)
    width = CHARACTER * (max(map(len, found)) + 1)
    rotated = side == "x" and not axis.ordered and width > pitch
    step = math.ceil((width if side == "x" and not rotated else LINE) / pitch)
    if preferred is None:
        places = list(range(0, len(found), _round_step(step) if axis.ordered else step))
    else:
        places = _spaced(preferred, step, len(found))
    target.set_ticks(places, [found[at] for at in places], rotation=90 if rotated else 0, **FONT)


def _round_step(least: int) -> int:
    """The first of 1, 2, 5, 10, 20, … that is at least ``least``."""
    power = 10 ** math.floor(math.log10(least))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)


def _spaced(preferred: Iterable[int], step: int, count: int) -> list[int]:
    """Take the positions in turn, skipping any that is within ``step`` of one already taken."""
    free = np.ones(count, bool)
    places = []
    for at in preferred:
        if free[at]:
            places.append(at)
            free[max(at - step + 1, 0) : at + step] = False
    return sorted(places)
