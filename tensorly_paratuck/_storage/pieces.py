"""Passes over data that is read in pieces: from disk, or through Dask."""

import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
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
TALL = 4  # rows per column in a Dask piece; a larger value makes the task graph too large

Lazy: TypeAlias = Any  # a Dask array, or anything with a shape that reads when it is indexed
Bounds: TypeAlias = tuple[tuple[int, int | None], ...]  # the start and the stop along each axis
Patches: TypeAlias = dict[tuple[int, Bounds], np.ndarray]  # what to add to which output, and where


class Pieces:
    """A group of slices that is read, centred and multiplied by its gains in every pass.

    With ``least_rows``, a piece has whole rows, and the group is padded to at least that height.
    """

    def __init__(
        self, stack: Stack, group: list[int], least_rows: int, means: np.ndarray | None = None
    ) -> None:
        rows = max(least_rows, *(stack.heights[k] for k in group))
        self.lengths = {"k": len(group), "i": rows, "j": stack.shape[2]}
        self.energies: Any = None  # of each slice, found by the first pass
        self.reader = Reader(
            axis=stack.axis,
            dtype=xp.dtype_name(stack.like),
            by_rows=least_rows > 0,
            size=int(min(PIECE, max(stack.room, SMALLEST_PIECE))),
            group=group,
            means=means,
            gains=None if stack.gains is None else stack.gains[group],
        )
        self.on_dask = stack.storage == "Dask"
        self.sources = []  # matrices or three-way arrays, with the position of their first entry
        for k, part in enumerate(stack.parts_of(group)):
            chunks = _dask_chunks(part, self.reader) if self.on_dask else [([0] * 3, part)]
            self.sources += [(chunk, self.reader.position(corner, k)) for corner, chunk in chunks]

    def accumulate(self, function: Callable[..., Any], axes: str, *arguments: Any) -> list[Any]:
        """Add up the outputs of ``function(piece, *arguments)`` over all pieces, in one pass.

        ``axes`` names the leading axes of the arguments and the outputs, as in ``"ki,j->k"``. They
        run along the slices (k), rows (i) or columns (j), and each piece sees its own part of
        them. A colon marks an axis that is taken whole.
        """
        inputs, outputs = (side.split(",") for side in axes.split("->"))
        named = list(zip(arguments, inputs, strict=False))
        task = partial(self.reader.patches, function, named, outputs, self.energies is None)
        if self.on_dask:
            results: Iterable[Patches] = [_on_scheduler(task, self.sources)]
        else:
            results = itertools.starmap(task, self.sources)
        sums: dict[int, np.ndarray] = {}
        for patches in results:
            for (number, bounds), values in patches.items():
                if number not in sums:
                    sizes = itertools.zip_longest([*outputs, "k"][number], values.shape)
                    sums[number] = np.zeros(
                        [self.lengths.get(*size) for size in sizes], values.dtype
                    )
                sums[number][_index(bounds)] += values
        self.energies = sums.pop(len(outputs), self.energies)
        return list(sums.values())

    @cached_property
    def values(self) -> np.ndarray:
        """The whole group in memory, padded with zeros."""
        return self.accumulate(operator.attrgetter("values"), "->kij")[0]


class Reader(NamedTuple):
    """How to read a group of slices. It holds no data, so that it can be sent to Dask's workers."""

    axis: int | None  # of the slices in a three-way array
    dtype: str
    by_rows: bool  # whether a piece must have whole rows
    size: int  # the entries in a piece, roughly
    group: list[int]
    means: np.ndarray | None
    gains: np.ndarray | None

    def position(self, corner: Sequence[int], k: int = 0) -> list[int]:
        """An index into an array as (slice, row, column). A matrix counts as slice ``k``."""
        others = list(corner)
        first = k if self.axis is None else others.pop(self.axis)
        return [first, *others[:2]]

    def patches(
        self,
        function: Callable[..., Any],
        arguments: list[tuple[np.ndarray, str]],
        outputs: list[str],
        with_energies: bool,
        array: Lazy,
        origin: Sequence[int],
    ) -> Patches:
        """The function's outputs on one array, optionally followed by the slices' energies."""
        total: Patches = {}
        with xp.using("numpy"):
            for piece, box in self._pieces(array, origin):
                energies = [self._checked_energies(piece, box)] if with_energies else []
                own = [values[_index(_bounds(box, axes))] for values, axes in arguments]
                found = function(piece, *own)
                found = [*found, *energies] if isinstance(found, tuple) else [found, *energies]
                keys = enumerate(_bounds(box, axes) for axes in [*outputs, "k"])
                for key, values in zip(keys, found, strict=False):
                    total[key] = total.get(key, 0) + values
        return total

    def _pieces(self, array: Lazy, origin: Sequence[int]) -> Iterator[tuple[Dense, Bounds]]:
        """Each piece of an array, and the slices, rows and columns of the group that it covers."""
        if scipy.sparse.issparse(array):  # among slices of other kinds, or as a chunk of Dask's
            array = scipy.sparse.csr_array(array)
        for corner, index in _tiles(array.shape, _piece_shape(array, self.by_rows, self.size)):
            piece = array[index]
            if np.ma.is_masked(piece):
                raise ValueError("mask is not supported for data read in pieces, but it has one.")
            piece = piece.toarray() if scipy.sparse.issparse(piece) else np.asarray(piece)
            piece = piece[None] if self.axis is None else np.moveaxis(piece, self.axis, 0)
            piece = np.ascontiguousarray(piece, self.dtype)
            box = _box(np.add(origin, self.position(corner)).tolist(), piece.shape)
            slices, _, columns = _index(box)
            if self.means is not None:
                piece = piece - self.means[columns]
            if self.gains is not None:
                piece = piece * self.gains[slices, None, None]
            yield Dense(piece), box

    def _checked_energies(self, piece: Dense, box: Bounds) -> np.ndarray:
        """The energy of each slice of a piece, whose entries must be finite."""
        energies = piece.energies()
        # Finite entries can overflow too, which the check of the norm reports.
        if not (np.isfinite(energies).all() or np.isfinite(piece.values).all()):
            k, _, j = np.argwhere(~np.isfinite(piece.values))[0] + [start for start, _ in box]
            raise not_finite(f"slice {self.group[k]}, column {j}", streamed=True)
        return energies


def _box(corner: Sequence[int], shape: Sequence[int]) -> Bounds:
    return tuple((at, at + size) for at, size in zip(corner, shape, strict=True))


def _bounds(box: Bounds, axes: str) -> Bounds:
    """The part of an array with these axes that belongs to a piece."""
    return tuple((0, None) if axis == ":" else box["kij".index(axis)] for axis in axes)


def _index(bounds: Bounds) -> tuple[slice, ...]:
    return tuple(itertools.starmap(slice, bounds))


def _dask_chunks(part: Lazy, reader: Reader) -> list[tuple[Sequence[int], Lazy]]:
    """The first index and the task of each chunk, once those that are too large are cut."""
    array = sys.modules["dask.array"].asarray(part)
    rechunked = array.rechunk({array.ndim - 1: -1}) if reader.by_rows else array
    shape = _chunk_shape(rechunked)
    # A piece of many slices needs enough rows, or its cross-products outgrow the data.
    if reader.by_rows and array.ndim == 3 and shape[0] > 1:
        shape[1] = max(shape[1], min(array.shape[1], TALL * shape[2]))
    # Cutting a chunk that is computed, not just read, would compute it once for each piece.
    limit = max(reader.size, math.prod(_chunk_shape(array))) if _is_computed(array) else reader.size
    as_stored = math.prod(shape) <= 2 * limit and shape == _chunk_shape(rechunked)
    if as_stored and hasattr(rechunked, "to_delayed"):
        edges = [itertools.accumulate(sizes[:-1], initial=0) for sizes in rechunked.chunks]
        return list(zip(itertools.product(*edges), rechunked.to_delayed().flat, strict=True))
    # Slicing each piece by itself lets Dask read just that from the source.
    tiles = _tiles(array.shape, _cut(shape, reader.by_rows, reader.size))
    return [(corner, _delayed(array[index])) for corner, index in tiles]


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


def _on_scheduler(task: Callable[..., Patches], sources: list[tuple[Lazy, list[int]]]) -> Patches:
    """The sum of the task over all sources, computed by Dask.

    A fixed tree of sums gives the same bits whichever worker computes, or recomputes, a part.
    """
    delayed = sys.modules["dask"].delayed
    shared = delayed(task, traverse=False)
    sums = [delayed(operator.call)(shared, chunk, origin) for chunk, origin in sources]
    while len(sums) > 1:
        sums = [delayed(_added)(sums[at : at + FAN_IN]) for at in range(0, len(sums), FAN_IN)]
    return dict(sums[0].compute())


def _added(results: list[Patches]) -> Patches:
    total: Patches = {}
    for patches in results:
        for key, values in patches.items():
            total[key] = total.get(key, 0) + values
    return total


def _tiles(
    shape: Sequence[int], steps: list[int]
) -> Iterator[tuple[Sequence[int], tuple[slice, ...]]]:
    """The first index and the ranges of each tile of the shape ``steps`` that covers an array."""
    starts = [range(0, size, step) for size, step in zip(shape, steps, strict=True)]
    for corner in itertools.product(*starts):
        yield corner, _index(_box(corner, steps))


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
