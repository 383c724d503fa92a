"""Empty figures. Matplotlib is first imported here."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "fontsize": "small",
    "frameon": False,
}


def _figure(width: float, height: float) -> "Figure":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")


def mosaic(layout: Any, width: float, height: float) -> tuple["Figure", Mapping[str, "Axes"]]:
    """Named panels, laid out as for ``subplot_mosaic``, in a figure of that many inches."""
    figure = _figure(width, height)
    return figure, figure.subplot_mosaic(layout)


def two_storeys(
    stacked: str, beside: str, below: str, width: float, heights: tuple[float, float]
) -> tuple["Figure", Mapping[str, "Axes"]]:
    """Wide panels with a narrow one beside them, over a row of equal ones. A letter names each."""
    figure = _figure(width, sum(heights))
    storeys = figure.add_gridspec(2, height_ratios=heights)
    upper = storeys[0].subgridspec(len(stacked), 2, width_ratios=(3, 1))
    lower = storeys[1].subgridspec(1, len(below))
    cells = {name: upper[at, 0] for at, name in enumerate(stacked)}
    cells[beside] = upper[:, 1]
    cells |= {name: lower[at] for at, name in enumerate(below)}
    return figure, {name: figure.add_subplot(cell) for name, cell in cells.items()}


def grid(
    names: list[str], width: float = 4, height: float = 3.2
) -> tuple["Figure", Mapping[str, "Axes"]]:
    """A panel of that many inches for each name, in rows."""
    across = min(len(names), max(3, math.ceil(math.sqrt(len(names)))))
    down = math.ceil(len(names) / across)
    cells = names + ["."] * (across * down - len(names))
    rows = [cells[at : at + across] for at in range(0, len(cells), across)]
    return mosaic(rows, width * across, height * down)
