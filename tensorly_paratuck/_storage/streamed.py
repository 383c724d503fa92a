"""Slices that are read in pieces: on disk, in Dask, or too large to copy."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import all_zero, in_memory, power_of_two
from .._input.stack import Stack
from .._linalg import energy, stack_rows
from . import batches as products
from .batches import Batch, Dense, Summary, height_groups
from .in_memory import load_batch
from .pieces import Box, Patches, Pieces, Work, checked_energies
from .sketches import check_norm, roots

CROSS_PRODUCTS = 2**23  # the most entries of X_kᵀ X_k, over all slices, to hold in memory
CANCELLED = 1e-5  # a difference under this share of its terms has lost too many digits


class Streamed:
    """The :class:`Slices` whose every product is a sum over pieces, and so takes one pass.

    The first pass also checks the data and finds its scale.
    """

    resident = False
    weighted = False
    observed: list[Array] = []  # noqa: RUF012

    def __init__(self, stack: Stack, least_rows: int, on_pass: Callable[[], None]) -> None:
        self.stack, self.least_rows, self.on_pass = stack, least_rows, on_pass
        self.groups = height_groups(stack.heights, least_rows)
        self.rows = [max(least_rows, *(stack.heights[k] for k in group)) for group in self.groups]
        self.pieces = Pieces(stack, by_rows=least_rows > 0)
        self._norms: Array = None  # of the slices before they are divided by the scale, squared
        self.gains = None if stack.gains is None else stack.gains[np.concatenate(self.groups)]
        self.means = None if stack.means is None else xp.to_numpy(stack.means).astype(float)
        if stack.centre and self.means is None:
            K, _, J = stack.shape
            weights = np.ones(K) if stack.gains is None else stack.gains**2
            sums = self.pieces.accumulate(partial(_column_sums, weights), {"sums": J})["sums"]
            self.means = sums / (weights @ stack.heights)
            on_pass()

    @property
    def plain(self) -> "Streamed":
        return self

    def reweighted(self, trust: list[Array]) -> "Streamed":
        raise self.stack.refuse("A weight for each entry")

    def _pass(self, work: Work, **lengths: int) -> dict[str, np.ndarray]:
        if self._norms is None:
            work, lengths["norms"] = partial(_with_norms, work), len(self.stack.shapes)
        sums = self.pieces.accumulate(
            partial(_adjusted, self.means, self.stack.gains, work), lengths
        )
        self.on_pass()
        if "norms" in sums:
            self._norms = sums.pop("norms")
            if not self._norms.any():
                raise all_zero()
            check_norm(self._norms.sum())
        return sums

    @cached_property
    def scale(self) -> float:
        if self._norms is None:
            self._pass(_nothing)
        return power_of_two(math.sqrt(self._norms.sum()))

    @cached_property
    def energies(self) -> Array:
        scale = self.scale
        return self._norms[np.concatenate(self.groups)] / scale**2

    @property
    def batches(self) -> tuple[Batch, ...]:
        raise self.stack.refuse("An option that needs the slices at hand")

    def _by_group(self, make: Callable[[list[int], int], Batch]) -> tuple[Batch, ...]:
        """``make`` serves the groups of tall slices. Those with too few rows are kept whole."""
        if self.stack.heights[self.groups[-1][0]] >= self.least_rows:
            return tuple(map(make, self.groups, self.rows))
        return (*map(make, self.groups[:-1], self.rows), self._short)

    @cached_property
    def _short(self) -> Dense:
        group = self.groups[-1]
        parts = [in_memory(self.stack.parts[k], "The data") for k in group]
        stack = replace(self.stack, parts=parts, axis=None)
        short = load_batch(stack, range(len(parts)), self.least_rows)
        gains = np.ones(len(group)) if self.stack.gains is None else self.stack.gains[group]
        rows = self.stack.real_rows(group, self.least_rows)
        return short.adjusted(rows, self.means, gains / self.scale)

    def core(self, A: Array, B: Array) -> Array:
        sums = self._pass(partial(_core, A, B), core=self.stack.shape[0])
        return np.ascontiguousarray(sums["core"].swapaxes(0, 1)) / self.scale

    def summary(self, A: Array, M: Array, B: Array, mode: str = "precise") -> Summary:
        (K, I, J), size = self.stack.shape, 1.0 if mode == "data" else self.scale
        sums = self._pass(partial(_summary, A, size * M, B, mode), costs=K, left=I, right=J, core=K)
        scales = [self.scale, size, size, 1.0]
        parts = (sums[name].swapaxes(0, 1) / self.scale for name in Summary._fields)
        return Summary._make(
            np.ascontiguousarray(P) / s for P, s in zip(parts, scales, strict=True)
        )

    def sketch(self, basis: Array | None) -> tuple[Batch, ...]:
        cross = self._pass(partial(_cross_products, basis), cross=self.stack.shape[0])["cross"]
        cross /= self.scale**2
        rounding = xp.epsilon(cross)
        return self._by_group(lambda group, rows: Dense(roots(cross[group], basis, rows, rounding)))

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        K, _, J = self.stack.shape
        return self.sketch(None) if min(CROSS_PRODUCTS, self.stack.room) >= K * J * J else None

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        starts, (K, _, _) = self._starts, self.stack.shape
        sums = self._pass(partial(_split, basis, starts), inside=starts[K], outside=K)
        sums["inside"] /= self.scale
        outside = sums["outside"][np.concatenate(self.groups)] / self.scale**2
        return self._grouped(sums["inside"]), outside

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        starts, (K, _, J) = self._starts, self.stack.shape
        left = np.concatenate([stack_rows(L) for L in lefts])
        work = partial(_squares, left, self.scale * right, starts)
        sums = self._pass(work, rows=starts[K], columns=J)
        return self._grouped(sums["rows"] / self.scale**2), sums["columns"] / self.scale**2

    @cached_property
    def _starts(self) -> dict[int, int]:
        """Each slice's first row when the padded groups lie under one another, and K their end."""
        sizes = [rows for group, rows in zip(self.groups, self.rows, strict=True) for _ in group]
        order = [*itertools.chain(*self.groups), len(sizes)]
        return dict(zip(order, itertools.accumulate(sizes, initial=0), strict=True))

    def _grouped(self, rows: np.ndarray) -> list[np.ndarray]:
        parts = np.split(rows, [self._starts[group[0]] for group in self.groups[1:]])
        pairs = zip(parts, self.groups, strict=True)
        return [part.reshape((len(group), -1, *rows.shape[1:])) for part, group in pairs]


def _column_sums(weights: Array, piece: Dense, box: Box) -> Patches:
    checked_energies(piece, box)
    return {("sums", box[2].start): weights[box[0]] @ piece.values.sum(1)}


def _adjusted(means: Array, gains: Array, work: Work, piece: Dense, box: Box) -> Patches:
    if means is not None or gains is not None:
        own = np.ones(piece.shape[0]) if gains is None else gains[box[0]]
        piece = piece.adjusted(
            np.ones(piece.shape[:2]), None if means is None else means[box[2]], own
        )
    return work(piece, box)


def _nothing(piece: Dense, box: Box) -> Patches:
    return {}


def _with_norms(work: Work, piece: Dense, box: Box) -> Patches:
    return {("norms", box[0].start): checked_energies(piece, box)} | work(piece, box)


def _core(A: Array, B: Array, piece: Dense, box: Box) -> Patches:
    slices, rows, columns = box
    return {("core", slices.start): products.core(piece, A[:, rows], B[:, columns]).swapaxes(0, 1)}


def _summary(A: Array, M: Array, B: Array, mode: str, piece: Dense, box: Box) -> Patches:
    slices, rows, columns = box
    found = products.summary(piece, A[:, rows], M[:, slices], B[:, columns], mode=mode)
    places = zip(Summary._fields, (slices, rows, columns, slices), found, strict=True)
    return {(name, at.start): part.swapaxes(0, 1) for name, at, part in places}


def _cross_products(basis: Array | None, piece: Dense, box: Box) -> Patches:
    if basis is None:
        return {("cross", box[0].start): piece.turned(piece.values)}
    return {("cross", box[0].start): piece.turned(piece.times(basis[None])[0]).mT}


def _split(basis: Array, starts: dict[int, int], piece: Dense, box: Box) -> Patches:
    inside, whole = piece.times(basis[None])[0], piece.energies()
    rest = whole - energy(inside)
    if rest.sum() < CANCELLED * whole.sum():
        rest = energy(piece.values - inside @ basis.T)
    patches = {("inside", starts[k] + box[1].start): Y for k, Y in enumerate(inside, box[0].start)}
    return patches | {("outside", box[0].start): np.maximum(rest, 0)}


def _squares(left: Array, right: Array, starts: dict[int, int], piece: Dense, box: Box) -> Patches:
    firsts = [starts[k] + box[1].start for k in range(box[0].start, box[0].stop)]
    own = np.stack([left[at : at + piece.shape[1]] for at in firsts])
    rows, columns = products.squares(piece, own, right[box[2]])
    patches = {("rows", at): part for at, part in zip(firsts, rows, strict=True)}
    return patches | {("columns", box[2].start): columns}
