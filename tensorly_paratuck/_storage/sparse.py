"""Slices that are sparse matrices of SciPy or PyTorch. They stay on their own device."""

import math
from collections.abc import Callable

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import (
    converted,
    first_zero,
    not_finite,
    stored_entries,
)
from .._input.stack import SMALL_SPARSE, Stack
from .._linalg import energy, root_maps
from .base import Slices, checked_scale
from .batches import Batch, Dense, by_batch, height_groups, missing_rows
from .sparse_batch import Sparse

BATCH_ROWS, BATCH_ENTRIES = 2**15, 2**17  # up to which small slices are copied into one batch
SKETCH_SAVING = 4  # a sketch must cut the work by this factor to be worth its passes
SINGLE_RANGE = 1e15  # a norm between this and its inverse can be squared in single precision


class SparseSlices(Slices):
    """Slices in sparse batches. Ragged ones have a group for each batch."""

    @classmethod
    def load(cls, stack: Stack, least_rows: int, on_pass: Callable[[], None]) -> "SparseSlices":
        groups = height_groups(stack.heights, least_rows)
        runs = [run for group in groups for run in _runs(stack, group)]
        batches = [_batch(stack, run, least_rows) for run in runs]
        means = _means(stack, batches)
        batches = [batch._replace(means=means) for batch in batches]
        energies = tl.concatenate([batch.energies() for batch in batches])
        on_pass()
        scale = checked_scale(stack, float(energies.sum()))
        data = cls(
            stack=stack,
            groups=runs if least_rows else groups,
            batches=tuple(batch._replace(gains=batch.gains / scale) for batch in batches),
            scale=scale,
            gains=None if stack.gains is None else tl.concatenate([X.gains for X in batches]),
            means=means,
            on_pass=on_pass,
        )
        data.energies = energies / scale**2
        return data

    @property
    def negative_share(self) -> float | None:
        if self.means is not None or xp.is_complex(self.stack.like):
            return None
        values = [xp.asarray(batch.matrix.values, self.stack.like) for batch in self.batches]
        return float(
            sum(energy(X.clip(None, 0.0), 1) for X in values) / sum(energy(X, 1) for X in values)
        )

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        J = self.stack.shape[2]
        sketch_work = sum(min(rows, width) * J for rows in self.stack.heights)
        expensive = (
            self.stack.entries > SMALL_SPARSE and SKETCH_SAVING * sketch_work < self.stack.work
        )
        return None if expensive and sketch_work < self.stack.room else self.batches

    def sketch(self, basis: Array) -> tuple[Batch, ...]:
        """The slices with more rows than the basis has columns become one dense batch."""
        J, width = basis.shape
        tall = [batch for batch in self.batches if batch.shape[1] > width]
        if not tall:
            return self.batches
        single = self.stack.stored == "float32" and 1 / SINGLE_RANGE < self.scale < SINGLE_RANGE
        rounded = xp.cast(basis, "float32") if single else basis
        values = xp.zeros((sum(batch.shape[0] for batch in tall), width, J), basis)
        crosses = (cross for batch in tall for cross in batch.cross_products(rounded))
        for k, cross in enumerate(crosses):
            values[k] = cross.mT
        maps = root_maps(values @ xp.asarray(rounded, basis), width, xp.epsilon(rounded))
        for k, own in enumerate(maps):
            values[k] = own @ values[k]  # in place, to hold the sketches only once
        self.on_pass()
        first = next(at for at, batch in enumerate(self.batches) if batch is tall[0])
        return (*self.batches[:first], Dense(values), *self.batches[first + len(tall) :])

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        if len(self.groups) == len(self.batches):
            return super().squares(lefts, right)
        by_run = [part[0] for part in by_batch(lefts[0][None], self.batches)]
        rows, columns = super().squares(by_run, right)
        return [tl.concatenate(rows)], columns


def numbers(stack: Stack) -> float:
    """How many numbers the batches and their products need, beyond the user's data."""
    sizes = [stored_entries(part) for part in stack.parts]
    copied = sum(size for size in sizes if size <= BATCH_ENTRIES)
    return 1.5 * copied + 4 * max(min(copied, BATCH_ENTRIES), *sizes) + 4 * sum(stack.heights)


def _runs(stack: Stack, group: list[int]) -> list[list[int]]:
    """Split a group so that large slices stand alone, and need no copy."""
    runs: list[list[int]] = []
    rows = entries = math.inf
    for k in group:
        height, size = stack.heights[k], stored_entries(stack.parts[k])
        rows, entries = rows + height, entries + size
        if rows > BATCH_ROWS or entries > BATCH_ENTRIES:
            runs.append([])
            rows, entries = height, size
        runs[-1].append(k)
    return runs


def _batch(stack: Stack, run: list[int], least_rows: int) -> Sparse:
    heights = [stack.heights[k] for k in run]
    rows = max(least_rows, *heights)
    matrix = xp.compressed_rows([stack.parts[k] for k in run], rows)
    if (entry := first_zero(xp.isfinite(matrix.values))) is not None:
        row = int((matrix.pointers <= entry).sum()) - 1
        column = int(matrix.columns[entry])
        place = f"{stack.place('slices', run[row // rows])}, {stack.place('columns', column)}"
        raise not_finite(place, streamed=True)
    return Sparse(
        matrix=matrix,
        gains=stack.gains_of(run),
        own=stack.real_rows(run, rows),
        like=stack.like,
        weights=missing_rows(heights, least_rows, stack.like.real),
    )


def _means(stack: Stack, batches: list[Sparse]) -> Array | None:
    """A fitted model's means, or else the columns' own, with each slice weighted as in the fit."""
    if not stack.centre:
        return None
    if stack.means is not None:
        return converted(stack.means, stack.like, "the model")
    weights = [X.gains[:, None] * X.own for X in batches]  # of each row
    pairs = zip(batches, weights, strict=True)
    sums: Array = sum(X.transposed_times(W[None, ..., None]) for X, W in pairs)
    return sums[0, :, 0] / sum(energy(W) for W in weights)
