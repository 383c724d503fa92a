"""Empty figures with named panels. Matplotlib is first imported here."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def mosaic(
    layout: Any, width: float, height: float, **options: Any
) -> tuple["Figure", Mapping[str, "Axes"]]:
    """A figure of this size in inches, with panels laid out as ``subplot_mosaic`` does."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return plt.subplot_mosaic(layout, figsize=(width, height), layout="constrained", **options)


def grid(
    names: list[str], width: float = 4, height: float = 3.2
) -> tuple["Figure", Mapping[str, "Axes"]]:
    """A figure with a panel of this size in inches for each name, filled row by row."""
    across = 2 if len(names) == 4 else min(len(names), max(3, math.ceil(math.sqrt(len(names)))))
    cells = names + ["."] * (-len(names) % across)
    rows = [cells[at : at + across] for at in range(0, len(cells), across)]
    return mosaic(rows, width * across, height * len(rows))
