"""What to write along a plot's axes: a model's own labels, or those that the user gives."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._formats.labels import AXES, labels_of
from .arrays import is_a
from .containers import Listed, collected
from .labels import Labelled, same
from .stack import LAST, RAGGED


class Axis(NamedTuple):
    title: str
    ticks: list[Any] | None = None


def axes_of(model: Any, source: Any, ragged: bool) -> list[Axis]:
    """The rows, the columns and the slices."""
    own = labels_of(model)
    ticks, names = dict(own), dict(own.names)
    if ragged and (rows := ticks.pop("rows", None)) and all(part == rows[0] for part in rows):
        ticks["rows"] = rows[0]
    for axis, (given, name, aligned) in _given(source, ragged).items():
        # The fit has put labelled data in the model's order.
        if given is not None and not (aligned and axis in ticks and same(ticks[axis], list(given))):
            ticks[axis], names[axis] = list(given), name
    return [Axis(str(names.get(axis) or axis[:-1]), _short(ticks.get(axis))) for axis in AXES]


def _given(source: Any, ragged: bool) -> dict[str, tuple[Any, Any, bool]]:
    """By axis: the labels, their name, and whether they are from the data."""
    order = (RAGGED if ragged else LAST).axes
    if source is None:
        return {}
    if isinstance(source, Mapping) and source.keys() <= set(AXES):
        return {axis: _sequence(ticks) for axis, ticks in source.items()}
    table, axes = collected(source), order
    if isinstance(table, Listed) and table and len(getattr(table[0], "shape", ())) == 2:
        table = table[0]
    if is_a(table, "pandas", "DataFrame") or len(getattr(table, "shape", ())) == 2:
        axes = AXES[:2]
    elif isinstance(source, list | tuple) and len(source) == 3:
        return dict(zip(order, map(_sequence, source), strict=True))
    elif not (is_a(table, "xarray", "DataArray") and table.ndim == 3):
        raise TypeError(
            "labels must be a three-way DataArray, a list of DataFrames, one sequence per axis, "
            f"or a dict with keys among {AXES}."
        )
    found = Labelled.of(table, "labels")
    return {axis: (found.ticks[at], found.names[at], True) for at, axis in enumerate(axes)}


def _sequence(ticks: Any) -> tuple[Any, Any, bool]:
    ticks = ticks.to_index() if is_a(ticks, "xarray", "DataArray") else ticks
    return ticks, getattr(ticks, "name", None), False


def _short(ticks: list[Any] | None) -> list[Any] | None:
    """Without times of day, if all are midnight."""
    if ticks and all(
        isinstance(t, datetime.datetime) and t.time() == datetime.time() for t in ticks
    ):
        return [tick.date() for tick in ticks]
    return ticks
