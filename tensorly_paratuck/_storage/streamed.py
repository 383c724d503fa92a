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

    work = math.inf
    negative_share = None
    weighted = False
    observed: list[Array] = []  # noqa: RUF012

    def __init__(self, stack: Stack, least_rows: int, on_pass: Callable[[], None]) -> None:
        self.stack = stack
        self.least_rows = least_rows
        self.on_pass = on_pass
        self.groups = height_groups(stack.heights, least_rows)
        self.rows = [max(least_rows, *(stack.heights[k] for k in group)) for group in self.groups]
        self.pieces = Pieces(stack, by_rows=least_rows > 0)
        self._squared_norms: Array = None  # of the slices, before they are divided by the scale
        self.gains = None if stack.gains is None else stack.gains[np.concatenate(self.groups)]
        self.means = None if stack.means is None else xp.to_numpy(stack.means).astype(float)
        if stack.centre and self.means is None:
            self.means = self._column_means()

    def _column_means(self) -> np.ndarray:
        """(J,), with each slice weighted by the square of its gain. This takes a pass."""
        K, _, J = self.stack.shape
        weights = np.ones(K) if self.stack.gains is None else self.stack.gains**2
        sums = self.pieces.accumulate(partial(_column_sums, weights), {"sums": J})["sums"]
        self.on_pass()
        return sums / (weights @ self.stack.heights)

    @property
    def plain(self) -> "Streamed":
        return self

    def reweighted(self, weights: list[Array]) -> "Streamed":
        raise self.stack.refuse("A weight for each entry")

    def _pass(self, work: Work, **lengths: int) -> dict[str, np.ndarray]:
        """The sums of ``work`` over the centred and weighted pieces, which are not yet scaled."""
        if self._squared_norms is None:
            work = partial(_with_norms, work)
            lengths["norms"] = len(self.stack.shapes)
        work = partial(_adjusted, self.means, self.stack.gains, work)
        sums = self.pieces.accumulate(work, lengths)
        self.on_pass()
        if "norms" in sums:
            self._squared_norms = sums.pop("norms")
            if not self._squared_norms.any():
                raise all_zero()
            check_norm(self._squared_norms.sum())
        return sums

    @cached_property
    def scale(self) -> float:
        if self._squared_norms is None:
            self._pass(_nothing)
        return power_of_two(math.sqrt(self._squared_norms.sum()))

    @cached_property
    def energies(self) -> Array:
        scale = self.scale  # which finds the norms, if no pass has yet
        return self._squared_norms[np.concatenate(self.groups)] / scale**2

    @property
    def batches(self) -> tuple[Batch, ...]:
        raise self.stack.refuse("An option that needs the slices at hand")

    @cached_property
    def _short(self) -> Dense:
        """The last group in memory, if its slices have fewer than ``least_rows`` rows."""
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
        K, I, J = self.stack.shape
        # The pieces are not scaled, so a model that is subtracted from them takes their scale.
        model_scale = 1.0 if mode == "data" else self.scale
        work = partial(_summary, A, model_scale * M, B, mode)
        sums = self._pass(work, costs=K, left=I, right=J, core=K)

        def scaled(name: str) -> np.ndarray:
            return np.ascontiguousarray(sums[name].swapaxes(0, 1) / self.scale)

        return Summary(
            costs=scaled("costs") / self.scale,
            left=scaled("left") / model_scale,
            right=scaled("right") / model_scale,
            core=scaled("core"),
        )

    def sketch(self, basis: Array | None) -> tuple[Batch, ...]:
        cross = self._pass(partial(_cross_products, basis), cross=self.stack.shape[0])["cross"]
        cross /= self.scale**2
        rounding = xp.epsilon(cross)
        return tuple(
            self._short
            if self.stack.heights[group[0]] < self.least_rows
            else Dense(roots(cross[group], basis, rows, rounding))
            for group, rows in zip(self.groups, self.rows, strict=True)
        )

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        K, _, J = self.stack.shape
        if min(CROSS_PRODUCTS, self.stack.room) < K * J * J:
            return None
        return self.sketch(None)

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        K = self.stack.shape[0]
        starts = self._starts
        sums = self._pass(partial(_split, basis, starts), inside=starts[K], outside=K)
        sums["inside"] /= self.scale
        outside = sums["outside"][np.concatenate(self.groups)] / self.scale**2
        return self._grouped(sums["inside"]), outside

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        K, _, J = self.stack.shape
        starts = self._starts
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
        """From all the rows under one another to an array (k, rows, ...) for each group."""
        parts = np.split(rows, [self._starts[group[0]] for group in self.groups[1:]])
        pairs = zip(parts, self.groups, strict=True)
        return [part.reshape((len(group), -1, *rows.shape[1:])) for part, group in pairs]


# The work on one piece. Each takes its constants first, which ``partial`` binds.


def _column_sums(weights: Array, piece: Dense, box: Box) -> Patches:
    checked_energies(piece, box)
    return {("sums", box.columns.start): weights[box.slices] @ piece.values.sum(1)}


def _adjusted(means: Array, gains: Array, work: Work, piece: Dense, box: Box) -> Patches:
    """The work on the piece, once that is centred and multiplied by its slices' gains."""
    if means is None and gains is None:
        return work(piece, box)
    own_means = None if means is None else means[box.columns]
    own_gains = np.ones(piece.shape[0]) if gains is None else gains[box.slices]
    return work(piece.adjusted(np.ones(piece.shape[:2]), own_means, own_gains), box)


def _nothing(piece: Dense, box: Box) -> Patches:
    return {}


def _with_norms(work: Work, piece: Dense, box: Box) -> Patches:
    return {("norms", box.slices.start): checked_energies(piece, box)} | work(piece, box)


def _core(A: Array, B: Array, piece: Dense, box: Box) -> Patches:
    slices, rows, columns = box
    return {("core", slices.start): products.core(piece, A[:, rows], B[:, columns]).swapaxes(0, 1)}


def _summary(A: Array, M: Array, B: Array, mode: str, piece: Dense, box: Box) -> Patches:
    slices, rows, columns = box
    found = products.summary(piece, A[:, rows], M[:, slices], B[:, columns], mode=mode)
    return {
        ("costs", slices.start): found.costs.swapaxes(0, 1),
        ("left", rows.start): found.left.swapaxes(0, 1),
        ("right", columns.start): found.right.swapaxes(0, 1),
        ("core", slices.start): found.core.swapaxes(0, 1),
    }


def _cross_products(basis: Array | None, piece: Dense, box: Box) -> Patches:
    """X_kᵀ X_k, times ``basis`` if there is one."""
    if basis is None:
        return {("cross", box.slices.start): piece.turned(piece.values)}
    return {("cross", box.slices.start): piece.turned(piece.times(basis[None])[0]).mT}


def _split(basis: Array, starts: dict[int, int], piece: Dense, box: Box) -> Patches:
    inside = piece.times(basis[None])[0]
    whole = piece.energies()
    rest = whole - energy(inside)
    if rest.sum() < CANCELLED * whole.sum():
        rest = energy(piece.values - inside @ basis.T)
    patches = {("inside", at): Y for at, Y in zip(_first_rows(starts, box), inside, strict=True)}
    return patches | {("outside", box.slices.start): np.maximum(rest, 0)}


def _squares(left: Array, right: Array, starts: dict[int, int], piece: Dense, box: Box) -> Patches:
    firsts = _first_rows(starts, box)
    own = np.stack([left[at : at + piece.shape[1]] for at in firsts])
    rows, columns = products.squares(piece, own, right[box.columns])
    patches = {("rows", at): part for at, part in zip(firsts, rows, strict=True)}
    return patches | {("columns", box.columns.start): columns}


def _first_rows(starts: dict[int, int], box: Box) -> list[int]:
    """Where each slice of a box begins, when the padded groups lie under one another."""
    return [starts[k] + box.rows.start for k in range(box.slices.start, box.slices.stop)]
