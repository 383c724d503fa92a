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
Box: TypeAlias = tuple[slice, slice, slice]  # slices, rows, columns
Work: TypeAlias = Callable[[Dense, Box], Patches]


class Source(NamedTuple):
    """A matrix or a three-way array, and the place of its first entry in the stack."""

    array: Any
    axis: int | None  # of slices; None for a matrix
    origin: tuple[int, int, int]


class Pieces:
    """A stack that is read anew in every pass, as batches that cover a box of it each."""

    def __init__(self, stack: Stack, by_rows: bool) -> None:
        """With ``by_rows``, a piece has whole rows."""
        self.stack, self.by_rows, self.dtype = stack, by_rows, xp.dtype_name(stack.like)
        self.size = int(min(PIECE, max(stack.room, SMALLEST_PIECE)))
        self.sources = self._chunks() if stack.storage == "Dask" else self._arrays()

    def accumulate(self, work: Work, lengths: dict[str, int]) -> dict[str, np.ndarray]:
        """One pass: add up the patches of all pieces into outputs of the given lengths."""
        task = functools.partial(_process, work, self.dtype, self.by_rows, self.size)
        if self.stack.storage == "Dask":
            results: Iterable[Patches] = [_on_scheduler(task, self.sources)]
        else:
            results = (task(*source) for source in self.sources)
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
        """One task for each chunk, once any that would make too large a piece are cut."""
        axis, sources = self.stack.axis, []
        for k, part in enumerate(self.stack.parts):
            array = sys.modules["dask.array"].asarray(part)
            whole = array.rechunk({array.ndim - 1: -1}) if self.by_rows else array
            # Cutting a chunk that is computed, not just read, would compute it once for each piece.
            computed = _is_computed(array)
            steps = _chunk_shape(whole)
            limit = max(self.size, computed * math.prod(_chunk_shape(array)))
            # A piece of many slices needs rows enough, or its cross-products outgrow the data.
            if self.by_rows and array.ndim == 3 and steps[0] > 1:
                steps[1] = max(steps[1], min(array.shape[1], TALL * steps[2]))
            as_stored = math.prod(steps) <= 2 * limit and steps == _chunk_shape(whole)
            if as_stored and hasattr(whole, "to_delayed"):
                starts = [list(itertools.accumulate(sizes, initial=0)) for sizes in whole.chunks]
                chunks = np.ndenumerate(whole.to_delayed())
                found = [([at[i] for at, i in zip(starts, n, strict=True)], c) for n, c in chunks]
            else:  # slicing each piece by itself lets Dask read just that from the source
                boxes = _boxes(array.shape, _cut(steps, self.by_rows, self.size))
                found = [(at, _delayed(array[box])) for at, box in boxes]
            sources += [Source(chunk, axis, _stack_order(at, axis, k)) for at, chunk in found]
        return sources


def _delayed(array: Any) -> Any:
    """A Dask array as one task. Under array.query-planning it has no ``to_delayed``."""
    if hasattr(array, "to_delayed"):
        return array.rechunk(-1).to_delayed().item()
    return sys.modules["dask"].delayed(np.asarray)(array)


def _chunk_shape(array: Any) -> list[int]:
    return [max(sizes) for sizes in array.chunks]


def _is_computed(array: Any) -> bool:
    """Whether a Dask array does more than read its chunks from a source."""
    if hasattr(array, "expr"):  # under array.query-planning, where a graph has no layers
        return len(list(array.expr.walk())) > 1
    return len(array.dask.layers) > 2


def _stack_order(items: Sequence[Any], axis: int | None, single: Any) -> Any:
    """Reorder one item per axis to (slices, rows, columns)."""
    rest = list(items)
    return (single if axis is None else rest.pop(axis), *rest)


def _on_scheduler(task: Callable[..., Patches], sources: list[Source]) -> Patches:
    # A fixed tree of sums gives the same bits whichever worker computes, or recomputes, a part.
    delayed = sys.modules["dask"].delayed
    shared = delayed(task, traverse=False)
    level = [delayed(_call)(shared, *source) for source in sources]
    while len(level) > 1:
        level = [delayed(_added)(level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
    return dict(level[0].compute())


def _call(task: Callable[..., Patches], *source: Any) -> Patches:
    return task(*source)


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


def _process(work: Work, dtype: str, by_rows: bool, size: int, *source: Any) -> Patches:
    with xp.using("numpy"):
        return _added(itertools.starmap(work, _pieces(Source(*source), dtype, by_rows, size)))


def checked_energies(piece: Dense, box: Box) -> np.ndarray:
    """The energy of each slice of a piece, which must be finite."""
    energies = piece.energies()
    for k in np.flatnonzero(~np.isfinite(energies)):
        if (columns := np.nonzero(~np.isfinite(piece.values[k]))[1]).size:
            place = f"slice {box[0].start + k}, column {box[2].start + columns[0]}"
            raise not_finite(place, streamed=True)
    return energies


def _pieces(source: Source, dtype: str, by_rows: bool, size: int) -> Iterator[tuple[Dense, Box]]:
    array, axis, origin = source
    if scipy.sparse.issparse(array):  # among slices of other kinds, or as a chunk of Dask's
        array = scipy.sparse.csr_array(array)
    for corner, box in _boxes(array.shape, _piece_shape(array, by_rows, size)):
        piece = array[box]
        if np.ma.is_masked(piece):
            raise ValueError("mask is not supported for data read in pieces, but it has one.")
        piece = piece.toarray() if scipy.sparse.issparse(piece) else np.asarray(piece)
        piece = piece[None] if axis is None else np.moveaxis(piece, axis, 0)
        start = np.add(origin, _stack_order(corner, axis, 0)).tolist()
        yield Dense(np.ascontiguousarray(piece, dtype)), _box(start, piece.shape)


def _boxes(shape: Sequence[int], steps: list[int]) -> Iterator[tuple[Any, tuple[slice, ...]]]:
    for corner in itertools.product(*map(range, [0] * 3, shape, steps)):
        yield corner, tuple(slice(at, at + step) for at, step in zip(corner, steps, strict=True))


def _cut(steps: list[int], by_rows: bool, size: int) -> list[int]:
    """A shape of at most about ``size`` entries, cut along its first axes."""
    for axis in range(len(steps) - by_rows):
        steps[axis] = max(1, min(steps[axis], steps[axis] * size // math.prod(steps)))
    return steps


def _box(start: Sequence[int], shape: Sequence[int]) -> Box:
    slices, rows, columns = (slice(at, at + size) for at, size in zip(start, shape, strict=True))
    return slices, rows, columns


def _piece_shape(array: Any, by_rows: bool, size: int) -> list[int]:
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
