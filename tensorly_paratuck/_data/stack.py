"""Checking a stack of matrices, in whatever form it comes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .arrays import in_memory, is_a, result_dtype, rounding, storage, unwrapped, working_dtype
from .buckets import sparse_work

LARGE = 2**24  # entries from which a NumPy array is read in pieces instead of being copied
SPARSE_EXACT = 1e-7  # a sparse fit's error is a difference of sums, which loses half the digits
COARSEST_EXACT = 1e-6  # half precision rounds too much for its rounding to count as exact


@dataclass(frozen=True)
class Stack:
    """The user's data with its form checked, but none of its values read yet."""

    parts: list[Any]  # one three-way array, or K matrices
    axis: int | None  # the three-way array's axis of slices
    backend: str
    dtype: str  # of the result
    mask: "Stack | None" = None
    room: float = LARGE  # entries beyond which a copy of the data would pass the memory limit

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each slice."""
        if self.axis is None:
            return [(part.shape[0], part.shape[1]) for part in self.parts]
        shape = list(self.parts[0].shape)
        count = shape.pop(self.axis)
        return [(shape[0], shape[1])] * count

    @cached_property
    def heights(self) -> list[int]:
        return [rows for rows, _ in self.shapes]

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """(K, I, J), where I is the greatest height."""
        return len(self.shapes), max(self.heights), self.shapes[0][1]

    @property
    def entries(self) -> int:
        return sum(self.heights) * self.shapes[0][1]

    @property
    def work(self) -> int:
        """How many entries of a dense array would take as long to multiply."""
        if self.storage != "sparse":
            return self.entries
        stored = sum(getattr(part, "nnz", math.prod(part.shape)) for part in self.parts)
        return sparse_work(self.entries, stored)

    @cached_property
    def exact(self) -> float:
        """The relative error that rounding, of the input or in the fit, explains."""
        working = SPARSE_EXACT if self.storage == "sparse" else xp.epsilon(self.like) ** 0.75
        return max(min(rounding(self.dtype), COARSEST_EXACT), working)

    @cached_property
    def storage(self) -> str | None:
        """How the data is kept, if not as ordinary arrays."""
        kinds = {storage(part) for part in self.parts} - {None}
        return "Dask" if "Dask" in kinds else min(map(str, kinds), default=None)

    @property
    def streamed(self) -> bool:
        """Whether to read the data in pieces."""
        large = self.entries > min(self.room, LARGE)
        return bool(self.storage) or (large and self.backend == "numpy" and self.mask is None)

    @cached_property
    def like(self) -> Array:
        """An empty array with the backend, device and dtype to compute in."""
        first = self.parts[0]
        if xp.backend_of(first) != self.backend:
            first = xp.prototype(self.backend, "float32")
        return xp.asarray([], first, working_dtype(self.dtype, first))

    def real_rows(self, group: list[int], rows: int) -> Array:
        """For a group of slices padded to so many rows: 1 for their own rows, and 0 for padding."""
        return xp.asarray(np.arange(rows) < np.c_[[self.heights[k] for k in group]], self.like.real)

    def refuse(self, option: str) -> ValueError:
        """The error for an option that data read in pieces cannot support."""
        return ValueError(
            f"{option} is not supported for {self.storage} data. Leave it out, or load the data "
            "into an ordinary dense array."
        )


def read(data: Any, mask: Any = None, *, axis: int = 2, ragged: bool = False) -> Stack:
    """Check data that has its slices along ``axis``, and with ``ragged`` any numbers of rows."""
    stack = _stack(data, axis, ragged, "The data")
    for k, (rows, columns) in enumerate(stack.shapes):
        first = stack.shapes[0]
        if 0 in (rows, columns):
            raise ValueError(f"The data is empty: slice {k} has shape {(rows, columns)}.")
        if columns != first[1] or (rows != first[0] and not ragged):
            need = "number of columns" if ragged else "shape (parafac2 allows different row counts)"
            raise ValueError(
                f"Slice {k} has shape {(rows, columns)}, but slice 0 has shape {first}. "
                f"All slices must have the same {need}."
            )
    if not stack.shapes:
        raise ValueError("The data is empty: it has no slices.")
    given = None if mask is None else _mask(mask, stack, axis, ragged)
    masked = [part for part in stack.parts if isinstance(part, np.ma.MaskedArray)]
    if given is None and not masked:
        return stack
    if any(np.ma.is_masked(part) for part in masked):
        given = _with_hidden(given, stack)
    parts = [part.data if isinstance(part, np.ma.MaskedArray) else part for part in stack.parts]
    return replace(stack, parts=parts, mask=given)


def _stack(data: Any, axis: int, ragged: bool, what: str) -> Stack:
    listed = isinstance(data, list | tuple)
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data, listed = list(data), True
    if listed and not data:
        raise ValueError(f"{what} is empty: it has no slices.")
    plain = listed and not any(hasattr(item, "shape") for item in data)
    if listed and (ragged or not plain):
        _check_labels(data, ["columns"] if ragged else ["index", "columns"])
        parts = [unwrapped(item, what) for item in data]
        for k, part in enumerate(parts):
            if len(part.shape) != 2:
                raise ValueError(
                    f"{what} must be three-way or a list of matrices, but item {k} of the list "
                    f"has shape {tuple(part.shape)}."
                )
    else:
        parts, listed = [unwrapped(data, what)], False
        if len(parts[0].shape) != 3:
            raise ValueError(
                f"{what} must be a three-way array or a list of matrices, but has shape "
                f"{tuple(parts[0].shape)}."
            )
        if scipy.sparse.issparse(parts[0]):
            raise TypeError(f"{what} is one sparse array. Pass a list of sparse matrices.")
    if math.isnan(sum(sum(part.shape) for part in parts)):
        raise ValueError(f"{what} has unknown chunk sizes. Call compute_chunk_sizes() first.")
    backend = tl.get_backend() if plain else xp.common_backend(parts, "slices")
    return Stack(parts, None if listed else axis, backend, result_dtype(parts))


def _check_labels(matrices: Any, axes: list[str]) -> None:
    """Tables are read by position, which would silently scramble reordered labels."""
    tables = [(k, item) for k, item in enumerate(matrices) if is_a(item, "pandas", "DataFrame")]
    for k, table in tables[1:]:
        for axis in axes:
            labels, first = getattr(table, axis), getattr(tables[0][1], axis)
            if len(labels) == len(first) and not labels.equals(first) and set(labels) == set(first):
                raise ValueError(
                    f"Slice {k} has the {axis} labels of slice {tables[0][0]} in another order. "
                    "Align the tables with reindex first."
                )


def _mask(mask: Any, stack: Stack, axis: int, ragged: bool) -> Stack:
    if stack.storage:
        raise stack.refuse("mask")
    found = _stack(mask, axis, ragged, "The mask")
    if found.shapes != stack.shapes:
        raise ValueError(
            f"The mask must have the data's shape, {_describe(stack)}, but has {_describe(found)}."
        )
    parts = [in_memory(part, "The mask") for part in found.parts]
    if not all(bool(((part == 0) | (part == 1)).all()) for part in parts):
        raise ValueError("The mask must hold only 1 for observed and 0 for missing entries.")
    return replace(found, parts=[part != 0 for part in parts])


def _describe(stack: Stack) -> str:
    if stack.axis is not None:
        return str(tuple(stack.parts[0].shape))
    shapes = stack.shapes
    return f"{len(shapes)} slices of {shapes[0] if len(set(shapes)) == 1 else shapes}"


def _with_hidden(mask: Stack | None, stack: Stack) -> Stack:
    """Add to a mask the entries that NumPy masked arrays hide."""
    if stack.storage:
        raise stack.refuse("mask")
    visible = replace(stack, parts=[~np.ma.getmaskarray(part) for part in stack.parts])
    if mask is None:
        return visible
    pairs = zip(matrices(visible), matrices(mask), strict=True)
    return replace(visible, parts=[a & xp.to_numpy(b) for a, b in pairs], axis=None)


def slices_first(stack: Stack) -> Array:
    """The three-way array of a stack, as a view with its slices on axis 0."""
    whole = stack.parts[0]
    return whole if stack.axis == 0 else whole.swapaxes(1, 2).swapaxes(0, 1)


def matrices(stack: Stack) -> list[Array]:
    return stack.parts if stack.axis is None else list(slices_first(stack))
