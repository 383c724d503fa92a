"""Slices with three or more axes as matrices, whose columns run over all the axes but the first.

Those axes are called modes. A column's label is the tuple of its labels along them.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import _backend as xp
from .._formats.labels import Labels
from .arrays import in_memory, storage
from .containers import Listed, collected
from .labels import AxisLabels, Labelled


class Modes(NamedTuple):
    shape: tuple[int, ...]
    names: tuple[Any, ...]
    labels: tuple[AxisLabels, ...]


def unfolded(
    data: Any, mask: Any, sigma: Any, wanted: Labels
) -> tuple[Any, Any, Any, tuple[int, ...]]:
    """All three with their modes merged, and the modes' shape, which is empty for matrices."""
    data = _collected(data, "The data")
    first = data[0] if isinstance(data, Listed) and data else data
    count = len(getattr(first, "shape", ())) - (1 if isinstance(data, Listed) else 2)
    if count < 2:
        return data, mask, sigma, ()
    modes = _modes(Labelled.of(first, "The data"), count, wanted)

    def merged(value: Any, what: str) -> Any:
        value = _collected(value, what)
        if not isinstance(value, Listed):
            return _merged(value, modes, what)
        return Listed((_merged(item, modes, what) for item in value), value.keys, value.name)

    return merged(data, "The data"), merged(mask, "The mask"), merged(sigma, "sigma"), modes.shape


def _collected(value: Any, what: str) -> Any:
    """A mapping may hold such slices too, but a single one is more likely a whole data set."""
    several = isinstance(value, Mapping) and len(value) > 1
    if several and all(len(getattr(item, "shape", ())) > 2 for item in value.values()):
        return Listed(value.values(), list(value))
    return collected(value, what)


def _modes(first: Labelled, count: int, wanted: Labels) -> Modes:
    """Those of a model with the ``wanted`` labels, or else the last axes of the first table."""
    names = wanted.names.get("columns")
    if first.dims and isinstance(names, tuple) and set(names) <= set(first.names):
        first = _with_last(first, names)
        for axis, labels in enumerate(zip(*wanted.columns or (), strict=True), -count):
            at = len(first.names) + axis
            first = first.aligned(at, list(dict.fromkeys(labels)), f"the {names[axis]} of the data")
    return Modes(tuple(first.shape[-count:]), first.names[-count:], first.labels[-count:])


def _with_last(table: Labelled, names: tuple[Any, ...]) -> Labelled:
    """With these dimensions last. One that is missing gets the length one."""
    return table.turned(table.names, (*(name for name in table.names if name not in names), *names))


def _merged(value: Any, modes: Modes, what: str) -> Any:
    """One array with its modes as a single axis. Only ``sigma`` may broadcast along them."""
    count = len(modes.shape)
    if not hasattr(value, "shape"):
        return value
    table = Labelled.of(value, what)
    if table.dims and any(name in table.names for name in modes.names):
        table = _with_last(table, modes.names)
    elif len(table.shape) < count or (table.dims and modes.names[0] is not None):
        return value
    first = len(table.shape) - count
    for at, (name, labels) in enumerate(zip(modes.names, modes.labels, strict=True), first):
        table = table.aligned(at, labels, f"the {name} of {what.lower()}")

    array, leading, shape = table.array, tuple(table.shape[:first]), tuple(table.shape[first:])
    if what == "sigma" and all(
        size in (1, full) for size, full in zip(shape, modes.shape, strict=True)
    ):
        if math.prod(shape) > 1:
            array = xp.broadcast_to(in_memory(array, what), leading + modes.shape)
    elif shape != modes.shape:
        raise ValueError(
            f"{what} must have the axes {modes.shape} after the rows, but has {shape}."
        )
    if storage(array) == "sparse" or not hasattr(array, "reshape"):
        raise ValueError(
            f"Slices with more than two axes are not supported for {storage(array)} data. Load it "
            "into an ordinary dense array, a memory map or a Dask array."
        )
    labelled = what == "The data" and any(labels is not None for labels in modes.labels)
    pairs = zip(modes.labels, modes.shape, strict=True)
    columns = (
        list(itertools.product(*(labels or range(size) for labels, size in pairs)))
        if labelled
        else None
    )
    name = modes.names if table.dims else None
    return Labelled(
        array.reshape((*leading, -1)),
        (*table.labels[:first], columns),
        (*table.names[:first], name),
        table.dims,
    )
