"""Labelled slices: the common form of the data, a mask and ``sigma`` while they are being read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _backend as xp
from .._formats.labels import AXES
from .arrays import result_dtype
from .labels import AxisLabels, Labelled, Permutation, picked
from .lazy import LazyDataArray
from .stack import Layout, Stack, along, numbered
from .tables import Grouping

MATRIX_AXES = AXES[:2]


@dataclass(frozen=True)
class LabelledSlices:
    """K matrices, each with its own labels."""

    tables: list[Labelled]  # the matrices, or one three-way array with the layout's axes
    layout: Layout
    axis: int | None = None  # the three-way array's axis of slices
    keys: AxisLabels = None  # the labels of the slices
    key_name: Any = None
    backend: str = "numpy"
    # The rest records how the data was given, since a mask or sigma without labels follows that.
    given_axes: tuple[str, ...] = AXES  # the order of the axes; in a list, that of the first slice
    flipped: frozenset[int] = frozenset()  # the slices that were transposed relative to the first
    grouping: Grouping | None = None  # how ``by`` split the table

    def __len__(self) -> int:
        return len(self.stack.shapes)

    @cached_property
    def stack(self) -> Stack:
        """The arrays without their labels."""
        parts = [table.array for table in self.tables]
        return Stack(parts, self.axis, self.backend, result_dtype(parts), layout=self.layout)

    @cached_property
    def names(self) -> dict[str, Any]:
        """For each axis that has a name, the first name that any slice gives it."""
        found = [("slices", self.key_name)]
        for axis in MATRIX_AXES:
            at = self._position(axis)
            found += [(axis, table.names[at]) for table in reversed(self.tables)]
        return {axis: name for axis, name in found if name is not None}

    def _position(self, axis: str) -> int:
        """Which axis of the tables holds the rows or the columns."""
        return MATRIX_AXES.index(axis) + (self.axis == 0)

    def labels(self, axis: str) -> list[AxisLabels]:
        """The labels of each slice's rows or columns."""
        at = self._position(axis)
        return [table.labels[at] for table in self.tables] * (len(self) // len(self.tables))

    def place(self, k: int) -> str:
        """The name of a slice in a message."""
        return f"slice {numbered(k, self.keys)}"

    def describer(self, axis: str, what: str) -> Callable[[int], str]:
        """A function that names the rows or columns of slice k in a message."""
        name = f"the {axis} of {what}"
        return lambda k: f"{name} in {self.place(k)}" if self.axis is None else name

    def as_matrices(self) -> Self:
        """The same slices, with a three-way array split into views."""
        if self.axis is None:
            return self
        cube = self.tables[0]
        if isinstance(cube.array, LazyDataArray):
            arrays = [cube.array.take(k, self.axis) for k in range(len(self))]
        else:
            arrays = along(cube.array, self.axis)
        kept = slice(self._position("rows"), self._position("columns") + 1)
        tables = [Labelled(X, cube.labels[kept], cube.names[kept], cube.dims) for X in arrays]
        return replace(self, tables=tables, axis=None)

    def concrete(self) -> Self:
        """The same slices, detached from any gradient and on one device."""
        return replace(self, tables=[_concrete(table) for table in self.tables])

    def with_slices_in(self, order: Permutation) -> Self:
        """The slices in another order."""
        if self.axis is None:
            tables = picked(self.tables, order)
        else:
            tables = [self.tables[0].reordered(self.axis, order)]
        return replace(self, tables=tables, keys=picked(self.keys, order))

    def with_axis_in(self, axis: str, orders: list[Permutation]) -> Self:
        """The slices with their rows or columns reordered, each slice by its own permutation."""
        if not any(orders):
            return self
        # A three-way array stays whole if one permutation serves for all its slices.
        slices = self if all(order == orders[0] for order in orders) else self.as_matrices()
        at = slices._position(axis)
        pairs = zip(slices.tables, orders, strict=False)
        return replace(slices, tables=[table.reordered(at, order) for table, order in pairs])


def _concrete(table: Labelled) -> Labelled:
    array = table.array
    unchanged = isinstance(array, np.ndarray) or (xp.is_sparse(array) and not array.requires_grad)
    return table if unchanged else table._replace(array=xp.concrete(array))
