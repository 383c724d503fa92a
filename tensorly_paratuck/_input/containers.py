"""The first stop: any container becomes slices with labels, still in the order given."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._tensorly import FactorizedTensor
from .annotated import Selection
from .arrays import is_a
from .groups import read_groups
from .labels import AxisLabels, Labelled, are_positions, index_labels, index_name, is_meaningful
from .slices import MATRIX_AXES, LabelledSlices
from .stack import Layout, numbered
from .tables import By, is_table, split_table

EVERYTHING = Selection()


class Listed(list[Any]):
    """Slices, with their labels and the name of those, where the container had any."""

    def __init__(self, slices: Iterable[Any], keys: AxisLabels = None, name: Any = None) -> None:
        super().__init__(slices)
        self.keys = keys
        self.name = name

    def tables(self, what: str, selection: Selection = EVERYTHING) -> list[Labelled]:
        """Each item as an array with its labels."""
        keys = self.keys if is_meaningful(self.keys) else None
        return [
            selection.read(item, f"Slice {numbered(k, keys)} of {what.lower()}")
            for k, item in enumerate(self)
        ]


def labelled_slices(
    data: Any,
    layout: Layout,
    names: Mapping[str, Any],
    by: By = None,
    selection: Selection = EVERYTHING,
) -> LabelledSlices:
    """The data, with xarray's dimensions in the roles that ``names``, a model's, gives them."""
    if isinstance(data, LabelledSlices):
        return data
    if by is not None:
        return _from_table(data, layout, by, selection)
    data = listed_or_whole(data, layout, "The data")
    if isinstance(data, Listed):
        slices = _from_list(data, layout, names, selection)
    else:
        selection.check(data, "The data")
        slices = _from_array(data, layout, names)
    if math.isnan(sum(sum(table.array.shape) for table in slices.tables)):
        raise ValueError("The data has unknown chunk sizes. Call compute_chunk_sizes() first.")
    if isinstance(data, list) and not _holds_arrays(data):
        return replace(slices, backend=tl.get_backend())
    arrays = [table.array for table in slices.tables]
    return replace(slices, backend=xp.common_backend(arrays, "slices"))


def _from_table(table: Any, layout: Layout, by: By, selection: Selection) -> LabelledSlices:
    tables, grouping = split_table(table, by, selection)
    if not layout.ragged and are_positions(grouping.row_labels):  # no two slices share any
        tables = [table.with_labels(0, None) for table in tables]
    return LabelledSlices(
        tables,
        layout,
        keys=grouping.keys,
        names=_names(tables[:1], grouping.name),
        backend=xp.backend_of(tables[0].array) or "numpy",
        given_axes=layout.axes,
        grouping=grouping,
    )


def _from_list(
    items: Listed, layout: Layout, names: Mapping[str, Any], selection: Selection
) -> LabelledSlices:
    tables = checked_matrices(items, "The data", selection)
    given_axes, flipped = layout.axes, frozenset[int]()
    if first := next((table for table in tables if table.dims), None):
        own_names = dict(zip(first.roles(names, MATRIX_AXES), first.names, strict=True))
        roles = [table.roles(own_names, MATRIX_AXES) for table in tables]
        tables = [table.turned(own, MATRIX_AXES) for table, own in zip(tables, roles, strict=True)]
        given_axes = (*roles[0], "slices") if layout.axis else ("slices", *roles[0])
        flipped = frozenset(k for k, own in enumerate(roles) if own != roles[0])
    return LabelledSlices(
        tables,
        layout,
        keys=items.keys,
        names=_names(tables, items.name),
        given_axes=given_axes,
        flipped=flipped,
    )


def _from_array(array: Any, layout: Layout, names: Mapping[str, Any]) -> LabelledSlices:
    cube = checked_cube(array, "The data")
    roles = cube.roles(names, layout.axes)
    own_names = {role: name for role, name in zip(roles, cube.names, strict=True) if cube.dims}
    cube = cube.turned(roles, layout.axes)
    keys = cube.labels[layout.axis]
    return LabelledSlices([cube], layout, layout.axis, keys, own_names, given_axes=roles)


def _names(tables: list[Labelled], key_name: Any) -> dict[str, Any]:
    """For each axis, the first name that any slice gives it."""
    names = {"slices": key_name}
    for at, axis in enumerate(MATRIX_AXES):
        names[axis] = next((t.names[at] for t in tables if t.names[at] is not None), None)
    return {axis: name for axis, name in names.items() if name is not None}


def checked_matrices(items: Listed, what: str, selection: Selection = EVERYTHING) -> list[Labelled]:
    tables = items.tables(what, selection)
    for k, table in enumerate(tables):
        if len(table.labels) != 2:
            raise ValueError(
                f"{what} must be three-way or a list of matrices, but item "
                f"{numbered(k, items.keys)} of the list has shape {tuple(table.array.shape)}."
            )
    return tables


def checked_cube(array: Any, what: str) -> Labelled:
    if is_table(array):  # before its values are read, or a column of keys would be refused as text
        advice = (
            " Pass a single matrix as a list of one, [X]. To split a table into slices, pass by=."
        )
        raise _not_three_way(what, array.shape, advice if what == "The data" else "")
    cube = Labelled.of(array, what)
    if len(cube.labels) != 3:
        raise _not_three_way(what, cube.array.shape)
    return cube


def _not_three_way(what: str, shape: Iterable[int], advice: str = "") -> ValueError:
    return ValueError(
        f"{what} must be a three-way array or a list of matrices, but has shape {tuple(shape)}."
        + advice
    )


def listed_or_whole(data: Any, layout: Layout, what: str) -> Any:
    """A ``Listed`` of the slices, or else what should be one three-way array."""
    data = collected(data, what)
    if _is_sparse_cube(data):
        data = _sparse_slices(data, layout.axis)
    if isinstance(data, list) and not data:
        raise ValueError(f"{what} is empty: it has no slices.")
    return Listed(data) if type(data) is list and layout.ragged else data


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
