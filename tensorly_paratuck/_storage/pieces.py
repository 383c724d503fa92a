"""Passes over data that is read in pieces: from disk, or through Dask."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .. import _backend as xp
from .._input.arrays import not_finite
from .._input.stack import Stack
from .batches import Dense

PIECE = 2**20  # entries read at once
SMALLEST_PIECE = 2**14  # whatever the memory limit, since each piece has its overhead
FAN_IN = 8  # results that one Dask task adds up
TALL = 4  # rows per column in a Dask piece; more cut its chunks so often that the graph grows large

# Work on a piece gives patches: (output, first index) → values to add there along axis 0.
Patches: TypeAlias = dict[tuple[str, int], np.ndarray]
Work: TypeAlias = Callable[[Dense, "Box"], Patches]
Lazy: TypeAlias = Any  # a Dask array, or anything with a shape that reads when it is indexed


class Box(NamedTuple):
    """The part of the stack that a piece covers."""

    slices: slice
    rows: slice
    columns: slice


class Source(NamedTuple):
    """A matrix or a three-way array, and the place of its first entry in the stack."""

    array: Lazy
    axis: int | None  # of slices; None for a matrix
    origin: tuple[int, ...]  # slice, row and column


class Pieces:
    """A stack that is read anew in every pass, as batches that cover a box of it each."""

    def __init__(self, stack: Stack, by_rows: bool) -> None:
        """With ``by_rows``, a piece has whole rows."""
        self.stack = stack
        self.by_rows = by_rows
        self.dtype = xp.dtype_name(stack.like)
        self.size = int(min(PIECE, max(stack.room, SMALLEST_PIECE)))
        self.sources = self._chunks() if stack.storage == "Dask" else self._arrays()

    def accumulate(self, work: Work, lengths: dict[str, int]) -> dict[str, np.ndarray]:
        """One pass: add up the patches of all pieces into outputs of the given lengths."""
        task = functools.partial(_process, work, self.dtype, self.by_rows, self.size)
        if self.stack.storage == "Dask":
            results: Iterable[Patches] = [_on_scheduler(task, self.sources)]
        else:
            results = map(task, self.sources)
        outputs: dict[str, np.ndarray] = {}
        for patches in results:
            for (name, start), values in patches.items():
                if name not in outputs:
                    outputs[name] = np.zeros((lengths[name], *values.shape[1:]), values.dtype)
                outputs[name][start : start + len(values)] += values
        return outputs

    def _arrays(self) -> list[Source]:
        return [Source(part, self.stack.axis, (k, 0, 0)) for k, part in enumerate(self.stack.parts)]

    def _chunks(self) -> list[Source]:
        axis = self.stack.axis
        sources = []
        for k, part in enumerate(self.stack.parts):
            for corner, chunk in self._tasks(sys.modules["dask.array"].asarray(part)):
                sources.append(Source(chunk, axis, _stack_order(corner, axis, k)))
        return sources

    def _tasks(self, array: Lazy) -> list[tuple[Sequence[int], Lazy]]:
        """The first index and the task of each chunk, once those that are too large are cut."""
        rechunked = array.rechunk({array.ndim - 1: -1}) if self.by_rows else array
        shape = _chunk_shape(rechunked)
        # A piece of many slices needs rows enough, or its cross-products outgrow the data.
        if self.by_rows and array.ndim == 3 and shape[0] > 1:
            shape[1] = max(shape[1], min(array.shape[1], TALL * shape[2]))
        limit = self.size
        # Cutting a chunk that is computed, not just read, would compute it once for each piece.
        if _is_computed(array):
            limit = max(limit, math.prod(_chunk_shape(array)))
        as_stored = math.prod(shape) <= 2 * limit and shape == _chunk_shape(rechunked)
        if as_stored and hasattr(rechunked, "to_delayed"):
            return _stored_chunks(rechunked)
        # Slicing each piece by itself lets Dask read just that from the source.
        tiles = _tiles(array.shape, _cut(shape, self.by_rows, self.size))
        return [(corner, _delayed(array[index])) for corner, index in tiles]


def _stored_chunks(array: Lazy) -> list[tuple[Sequence[int], Lazy]]:
    """The first index and the task of each of a Dask array's own chunks."""
    edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in array.chunks]
    return [
        ([edges[axis][number] for axis, number in enumerate(numbers)], chunk)
        for numbers, chunk in np.ndenumerate(array.to_delayed())
    ]


def _delayed(array: Lazy) -> Lazy:
    """A Dask array as one task. Under array.query-planning it has no ``to_delayed``."""
    if hasattr(array, "to_delayed"):
        return array.rechunk(-1).to_delayed().item()
    return sys.modules["dask"].delayed(np.asarray)(array)


def _chunk_shape(array: Lazy) -> list[int]:
    return [max(sizes) for sizes in array.chunks]


def _is_computed(array: Lazy) -> bool:
    """Whether a Dask array does more than read its chunks from a source."""
    if hasattr(array, "expr"):  # under array.query-planning, where a graph has no layers
        return len(list(array.expr.walk())) > 1
    return len(array.dask.layers) > 2


def _stack_order(corner: Sequence[int], axis: int | None, k: int) -> tuple[int, ...]:
    """An index into an array as (slice, row, column). A matrix counts as slice ``k``."""
    if axis is None:
        return (k, *corner)
    others = list(corner)
    own = others.pop(axis)
    return (own, *others)


def _on_scheduler(task: Callable[[Source], Patches], sources: list[Source]) -> Patches:
    """The sum of the task over all sources, computed by Dask.

    A fixed tree of sums gives the same bits whichever worker computes, or recomputes, a part.
    """
    delayed = sys.modules["dask"].delayed
    shared = delayed(task, traverse=False)
    sums = [delayed(_call)(shared, source.array, source.axis, source.origin) for source in sources]
    while len(sums) > 1:
        sums = [delayed(_added)(sums[at : at + FAN_IN]) for at in range(0, len(sums), FAN_IN)]
    return dict(sums[0].compute())


def _call(
    task: Callable[[Source], Patches], array: Lazy, axis: int | None, origin: tuple[int, ...]
) -> Patches:
    return task(Source(array, axis, origin))


def _added(results: Iterable[Patches]) -> Patches:
    total: Patches = {}
    for patches in results:
        for key, values in patches.items():
            total[key] = padded_sum(total[key], values) if key in total else values
    return total


def padded_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two patches that start at the same index."""
    short, long = sorted((first, second), key=len)
    total = long.copy()
    total[: len(short)] += short
    return total


def _process(work: Work, dtype: str, by_rows: bool, size: int, source: Source) -> Patches:
    with xp.using("numpy"):
        return _added(itertools.starmap(work, _pieces(source, dtype, by_rows, size)))


def checked_energies(piece: Dense, box: Box) -> np.ndarray:
    """The energy of each slice of a piece, which must be finite."""
    energies = piece.energies()
    for k in np.flatnonzero(~np.isfinite(energies)):
        _, columns = np.nonzero(~np.isfinite(piece.values[k]))
        if columns.size:
            place = f"slice {box.slices.start + k}, column {box.columns.start + columns[0]}"
            raise not_finite(place, streamed=True)
    return energies


def _pieces(source: Source, dtype: str, by_rows: bool, size: int) -> Iterator[tuple[Dense, Box]]:
    """Read a source as batches of about ``size`` entries."""
    array, axis, origin = source
    if scipy.sparse.issparse(array):  # among slices of other kinds, or as a chunk of Dask's
        array = scipy.sparse.csr_array(array)
    for corner, index in _tiles(array.shape, _piece_shape(array, by_rows, size)):
        piece = array[index]
        if np.ma.is_masked(piece):
            raise ValueError("mask is not supported for data read in pieces, but it has one.")
        piece = piece.toarray() if scipy.sparse.issparse(piece) else np.asarray(piece)
        piece = piece[None] if axis is None else np.moveaxis(piece, axis, 0)
        start = np.add(origin, _stack_order(corner, axis, 0)).tolist()
        yield Dense(np.ascontiguousarray(piece, dtype)), Box(*_ranges(start, piece.shape))


def _tiles(
    shape: Sequence[int], steps: list[int]
) -> Iterator[tuple[Sequence[int], tuple[slice, ...]]]:
    """The first index and the ranges of each tile of the shape ``steps`` that covers an array."""
    starts = [range(0, size, step) for size, step in zip(shape, steps, strict=True)]
    for corner in itertools.product(*starts):
        yield corner, _ranges(corner, steps)


def _ranges(corner: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))


def _cut(steps: list[int], by_rows: bool, size: int) -> list[int]:
    """A shape of at most about ``size`` entries, cut along its first axes."""
    cuttable = len(steps) - 1 if by_rows else len(steps)
    for axis in range(cuttable):
        steps[axis] = max(1, min(steps[axis], steps[axis] * size // math.prod(steps)))
    return steps


def _piece_shape(array: Lazy, by_rows: bool, size: int) -> list[int]:
    """Whole stored chunks, as many as fit in a piece, along the axes that are cheapest to read."""
    axes = range(len(array.shape))
    steps = list(getattr(array, "chunks", None) or [1] * len(axes))
    if by_rows:
        steps[-1] = array.shape[-1]
    strides = getattr(array, "strides", [len(axes) - axis for axis in axes])
    for axis in sorted(axes, key=lambda axis: abs(strides[axis])):
        steps[axis] *= max(1, size // max(1, math.prod(steps)))
        steps[axis] = max(1, min(steps[axis], array.shape[axis]))
    return steps if math.prod(steps) <= 2 * size else _cut(steps, by_rows, size)
