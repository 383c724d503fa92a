"""The first stage of reading: any container becomes labelled slices, in the order given."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._tensorly import FactorizedTensor
from .annotated import Selection
from .arrays import is_a
from .groups import read_groups
from .labels import AxisLabels, Labelled, are_positions, index_labels, index_name
from .slices import MATRIX_AXES, LabelledSlices
from .stack import Layout, numbered
from .tables import By, is_table, split_table

# Takes one array in any form, and what to call it in a message.
Reader: TypeAlias = Callable[[Any, str], Labelled]

ONE_MATRIX = " Pass a single matrix as a list of one, [X]. To split a table into slices, pass by=."


class Listed(list[Any]):
    """A list of slices, with their labels and the name of those labels if the container had any."""

    def __init__(self, slices: Iterable[Any], keys: AxisLabels = None, name: Any = None) -> None:
        super().__init__(slices)
        self.keys = keys
        self.name = name

    def tables(self, what: str, read: Reader) -> list[Labelled]:
        """Each item as an array with its labels."""
        return [
            read(item, f"Slice {numbered(k, self.keys)} of {what.lower()}")
            for k, item in enumerate(self)
        ]


def labelled_slices(
    data: Any,
    layout: Layout,
    names: Mapping[str, Any],
    by: By,
    selection: Selection,
) -> LabelledSlices:
    """Read the data. ``names`` has a model's axis names, which identify xarray's dimensions."""
    if isinstance(data, LabelledSlices):
        return data
    if by is None:
        data = collected(data)
        slices = read_slices(data, "The data", selection.read, layout, names, layout.axes)
    else:
        slices = _from_table(data, layout, by, selection)
    arrays = [table.array for table in slices.tables]
    if math.isnan(sum(sum(array.shape) for array in arrays)):
        raise ValueError("The data has unknown chunk sizes. Call compute_chunk_sizes() first.")
    plain = isinstance(data, list) and not _holds_arrays(data)
    backend = tl.get_backend() if plain else xp.common_backend(arrays, "slices")
    return replace(slices, backend=backend)


def read_slices(
    value: Any,
    what: str,
    read: Reader,
    layout: Layout,
    names: Mapping[str, Any],
    usual: Sequence[str],
) -> LabelledSlices:
    """Read the data or a mask, as ``collected`` returns it: a list of matrices, or one array.

    Axes that ``names`` does not identify are taken to be in the ``usual`` order.
    """
    if _is_sparse_cube(value):
        value = _sparse_slices(value, layout.axis)
    if isinstance(value, list) and not value:
        raise ValueError(f"{what} is empty: it has no slices.")
    if type(value) is list and layout.ragged:
        value = Listed(value)
    problem = f"{what} must be a three-way array or a list of matrices, but"
    if isinstance(value, Listed):
        tables = value.tables(what, read)
        for k, table in enumerate(tables):
            if len(shape := tuple(table.array.shape)) != 2:
                raise ValueError(f"{problem} item {numbered(k, value.keys)} has shape {shape}.")
        return from_list(tables, value, layout, names, usual)
    if is_table(value):  # checked before it is read, or a column of keys would be refused as text
        advice = ONE_MATRIX if what == "The data" else ""
        raise ValueError(f"{problem} has shape {tuple(value.shape)}.{advice}")
    cube = read(value, what)
    if len(cube.labels) != 3:
        raise ValueError(f"{problem} has shape {tuple(cube.array.shape)}.")
    return from_array(cube, cube.roles(names, usual), layout)


def from_list(
    tables: list[Labelled],
    source: Listed,
    layout: Layout,
    names: Mapping[str, Any],
    usual: Sequence[str],
) -> LabelledSlices:
    """One slice from each table, transposed where its named dimensions call for that."""
    usual = [axis for axis in usual if axis != "slices"]
    first = next((table for table in tables if table.dims), tables[0])
    names = {**names, **dict(zip(first.roles(names, usual), first.names, strict=True))}
    roles = [table.roles(names, usual) for table in tables]
    return LabelledSlices(
        [table.turned(own, MATRIX_AXES) for table, own in zip(tables, roles, strict=True)],
        layout,
        keys=source.keys,
        key_name=source.name,
        given_axes=(*roles[0], "slices") if layout.axis else ("slices", *roles[0]),
        flipped=frozenset(k for k, own in enumerate(roles) if own != roles[0]),
    )


def from_array(array: Labelled, roles: tuple[str, ...], layout: Layout) -> LabelledSlices:
    """The slices of one array, whose axes have these roles."""
    cube = array.turned(roles, layout.axes)
    keys, name = cube.labels[layout.axis], cube.names[layout.axis]
    return LabelledSlices([cube], layout, layout.axis, keys, name, given_axes=roles)


def _from_table(table: Any, layout: Layout, by: By, selection: Selection) -> LabelledSlices:
    tables, grouping = split_table(table, by, selection)
    if not layout.ragged and are_positions(grouping.row_labels):  # no two slices share a label
        tables = [table.with_labels(0, None) for table in tables]
    return LabelledSlices(
        tables,
        layout,
        keys=grouping.keys,
        key_name=grouping.name,
        given_axes=layout.axes,
        grouping=grouping,
    )


def collected(data: Any, what: str = "The data") -> Any:
    """Any container of slices as a ``Listed``. Arrays and plain nested lists stay as they are."""
    if isinstance(data, Listed | FactorizedTensor | str | bytes) or scipy.sparse.issparse(data):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data, what)
    if type(data).__name__.endswith("GroupBy"):
        return Listed(*read_groups(data))
    if is_a(data, "pandas", "Series") and data.dtype == object:
        return Listed(data, index_labels(data.index), index_name(data.index))
    if _is_cell_array(data):
        return Listed(data.flat)
    if hasattr(data, "shape") or not isinstance(data, Iterable):
        return data
    items = list(data)
    if items and all(map(_is_key_and_matrix, items)):
        return Listed([matrix for _, matrix in items], [key for key, _ in items])
    nested = isinstance(data, list | tuple) and not _holds_arrays(items)
    return items if nested else Listed(items)


def _from_mapping(data: Mapping[Any, Any], what: str) -> Listed:
    for key, value in data.items():
        if len(getattr(value, "shape", ())) > 2:
            raise TypeError(
                f"{what} must be an array, not {type(data).__name__}, unless its values are "
                f"matrices. Pass the one under {key!r} itself."
            )
    return Listed(data.values(), list(data))


def _holds_arrays(items: list[Any]) -> bool:
    return any(hasattr(item, "shape") for item in items)


def _is_cell_array(data: Any) -> bool:
    """Whether this is a row or a column of arrays, as MATLAB's files have them."""
    if not isinstance(data, np.ndarray) or data.dtype != object or not data.size:
        return False
    return data.ndim < 3 and data.size in data.shape and np.ndim(data.flat[0]) > 0


def _is_key_and_matrix(item: Any) -> bool:
    pair = isinstance(item, tuple) and len(item) == 2
    return pair and len(getattr(item[1], "shape", ())) == 2


def _is_sparse_cube(data: Any) -> bool:
    sparse = is_a(data, "sparse", "SparseArray") or scipy.sparse.issparse(data)
    return sparse and len(data.shape) == 3


def _sparse_slices(data: Any, axis: int) -> Listed:
    """The slices of a three-way sparse array of SciPy or pydata/sparse."""
    if getattr(data, "fill_value", 0) != 0:
        raise ValueError(f"A sparse array must have the fill value 0, not {data.fill_value}.")
    entries = data.asformat("coo")
    slices = entries.coords[axis]
    rows, columns = (own for at, own in enumerate(entries.coords) if at != axis)
    shape = tuple(size for at, size in enumerate(data.shape) if at != axis)
    order = np.argsort(slices, kind="stable")
    bounds = np.searchsorted(slices[order], range(1, data.shape[axis] + 1))
    return Listed(
        scipy.sparse.coo_array((entries.data[at], (rows[at], columns[at])), shape)
        for at in np.split(order, bounds)[:-1]
    )
