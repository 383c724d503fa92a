"""Slices with their labels: the one form of the data, a mask and ``sigma`` while they are read."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from .. import _backend as xp
from .._formats.labels import AXES
from .arrays import result_dtype
from .labels import AxisLabels, Labelled, Permutation, picked
from .lazy import LazyDataArray
from .stack import Layout, Stack, along, numbered
from .tables import Grouping

MATRIX_AXES = AXES[:2]


class Order(NamedTuple):
    """An order of the slices, and then for each slice one of its rows and one of its columns."""

    slices: Permutation
    rows: list[Permutation]
    columns: list[Permutation]


@dataclass(frozen=True)
class LabelledSlices:
    """K matrices, each with labels of its own."""

    tables: list[Labelled]  # the matrices, or one three-way array whose axes are the layout's
    layout: Layout
    axis: int | None = None  # the three-way array's axis of slices
    keys: AxisLabels = None  # the labels of the slices
    names: dict[str, Any] = field(default_factory=dict)  # of the axes that have one
    backend: str = "numpy"
    # How the data was given, which is how a mask or sigma without labels is read:
    given_axes: tuple[str, ...] = AXES  # the order of the axes, by the first slice if it is a list
    flipped: frozenset[int] = frozenset()  # the slices that were transposed relative to the first
    grouping: Grouping | None = None  # how ``by`` split the table

    def __len__(self) -> int:
        return len(self.tables) if self.axis is None else self.tables[0].array.shape[self.axis]

    @cached_property
    def stack(self) -> Stack:
        """The arrays alone."""
        parts = [table.array for table in self.tables]
        return Stack(parts, self.axis, self.backend, result_dtype(parts), layout=self.layout)

    def labels(self, axis: str) -> list[AxisLabels]:
        """Each slice's labels of its rows or of its columns."""
        if self.axis is None:
            at = MATRIX_AXES.index(axis)
            return [table.labels[at] for table in self.tables]
        return [self.tables[0].labels[self.layout.axes.index(axis)]] * len(self)

    def place(self, k: int) -> str:
        """A slice, for a message."""
        return f"slice {numbered(k, self.keys)}"

    def placer(self, axis: str, what: str) -> Callable[[int], str]:
        """What to call the rows or the columns of each slice in a message."""
        if self.axis is not None:
            return lambda k: f"the {axis} of {what}"
        return lambda k: f"the {axis} of {what} in {self.place(k)}"

    def as_matrices(self) -> "LabelledSlices":
        """The same, with a three-way array split into views of its slices."""
        if self.axis is None:
            return self
        cube = self.tables[0]
        if isinstance(cube.array, LazyDataArray):
            arrays = [cube.array.take(k, self.axis) for k in range(len(self))]
        else:
            arrays = along(cube.array, self.axis)
        kept = slice(0, 2) if self.axis else slice(1, 3)
        tables = [Labelled(X, cube.labels[kept], cube.names[kept], cube.dims) for X in arrays]
        return replace(self, tables=tables, axis=None)

    def concrete(self) -> "LabelledSlices":
        """The same, outside any gradient and on one device."""
        if self.backend == "numpy":
            return self
        return replace(self, tables=[_concrete(table) for table in self.tables])

    def arranged(self, order: Order) -> "LabelledSlices":
        slices = self.with_slices_in(order.slices)
        return slices.with_axis_in("rows", order.rows).with_axis_in("columns", order.columns)

    def with_slices_in(self, order: Permutation) -> "LabelledSlices":
        if order is None:
            return self
        if self.axis is None:
            tables = picked(self.tables, order)
        else:
            tables = [self.tables[0].reordered(self.axis, order)]
        return replace(self, tables=tables, keys=picked(self.keys, order))

    def labels_in(self, order: Permutation) -> "LabelledSlices":
        """``with_slices_in`` for reading the labels alone, so a three-way array is not copied."""
        if self.axis is None:
            return self.with_slices_in(order)
        return replace(self, keys=picked(self.keys, order))

    def with_axis_in(self, axis: str, orders: list[Permutation]) -> "LabelledSlices":
        """With each slice's rows, or columns, in its own order."""
        if not any(orders):
            return self
        if self.axis is not None and all(order == orders[0] for order in orders):
            cube = self.tables[0].reordered(self.layout.axes.index(axis), orders[0])
            return replace(self, tables=[cube])
        at = MATRIX_AXES.index(axis)
        pairs = zip(self.as_matrices().tables, orders, strict=True)
        tables = [table.reordered(at, order) for table, order in pairs]
        return replace(self, tables=tables, axis=None)


def _concrete(table: Labelled) -> Labelled:
    if xp.is_sparse(table.array) and not table.array.requires_grad:
        return table
    return table._replace(array=xp.concrete(table.array))
