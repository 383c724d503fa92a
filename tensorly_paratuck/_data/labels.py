"""The names of rows, columns and slices, from labelled data or as given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .arrays import is_a

AXES = ("rows", "columns", "slices")


class Labels(NamedTuple):
    title: str
    ticks: list[Any] | None = None


def read_labels(source: Any, slices_first: bool) -> list[Labels]:
    """The labels of the rows, the columns and the slices."""
    order = (AXES[2], *AXES[:2]) if slices_first else AXES
    listed = isinstance(source, list | tuple)
    if source is None:
        given = {}
    elif is_a(source, "xarray", "DataArray") and source.ndim == 3:
        given = dict(zip(order, (source[dim].to_index() for dim in source.dims), strict=True))
    elif is_a(source, "pandas", "DataFrame") or (
        listed and source and is_a(source[0], "pandas", "DataFrame")
    ):
        table = source[0] if listed else source
        given = {"rows": table.index, "columns": table.columns}
    elif isinstance(source, Mapping) and source.keys() <= set(AXES):
        given = dict(source)
    elif listed and len(source) == 3:
        given = dict(zip(order, source, strict=True))
    else:
        raise TypeError(
            "labels must be a three-way DataArray, a list of DataFrames, one sequence per axis, "
            f"or a dict with keys among {AXES}."
        )
    return [_labels(given.get(axis), axis[:-1]) for axis in AXES]


def _labels(ticks: Any, title: str) -> Labels:
    if ticks is None:
        return Labels(title)
    if is_a(ticks, "xarray", "DataArray"):
        ticks = ticks.to_index()
    dates = is_a(ticks, "pandas", "DatetimeIndex")  # whose own text drops needless times of day
    return Labels(
        str(getattr(ticks, "name", None) or title), list(ticks.astype(str) if dates else ticks)
    )
