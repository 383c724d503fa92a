"""Slices that are read in pieces: on disk, in Dask, or too large to copy."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .._linalg import FULL_RANK, diagonal, regularised, root_maps
from . import batches as products
from .base import Slices, checked_scale
from .batches import Batch, Dense, Summary, height_groups, missing_rows
from .pieces import Pieces

CROSS_PRODUCTS = 2**23  # the most entries of X_kᵀ X_k, over all slices, to hold in memory


class Streamed(Slices):
    """Slices whose every product is a sum over pieces, and so takes one pass.

    The first pass also checks the data and finds its scale, so the sums are scaled afterwards.
    """

    def __init__(self, stack: Stack, least_rows: int, on_pass: Callable[[], None]) -> None:
        self.stack = stack
        self.least_rows = least_rows
        self.on_pass = on_pass
        self.work = math.inf
        self.groups = height_groups(stack.heights, least_rows)
        self.gains = None if stack.gains is None else stack.gains[np.concatenate(self.groups)]
        self.means = None if stack.means is None else xp.to_numpy(stack.means).astype(float)
        if stack.centre and self.means is None:
            self.means = self._column_means()
        self.pieces = [Pieces(stack, group, least_rows, self.means) for group in self.groups]
        self.rows = [pieces.lengths["i"] for pieces in self.pieces]

    def _column_means(self) -> np.ndarray:
        """(J,), with each slice weighted by the square of its gain. This takes a pass."""
        every = list(range(self.stack.shape[0]))
        gains = self.stack.gains_of(every)
        (sums,) = Pieces(self.stack, every, self.least_rows).accumulate(_sums, "k->j", gains)
        self.on_pass()
        return sums / (gains**2 @ self.stack.heights)

    def _pass(self, function: Callable[..., Any], axes: str, *arguments: Any) -> list[Any]:
        """For each output, its sum in each group. A list among the arguments is by group."""
        sums = []
        for at, pieces in enumerate(self.pieces):
            own = [value[at] if isinstance(value, list) else value for value in arguments]
            sums.append(pieces.accumulate(function, axes, *own))
        self.on_pass()
        return list(zip(*sums, strict=True))

    @cached_property
    def _unscaled_energies(self) -> np.ndarray:
        if self.pieces[0].energies is None:
            self._pass(Dense.energies, "->k")
        return np.concatenate([pieces.energies for pieces in self.pieces])

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        return checked_scale(self.stack, self._unscaled_energies.sum())

    @cached_property
    def energies(self) -> Array:
        return self._unscaled_energies / self.scale**2

    @cached_property
    def batches(self) -> tuple[Batch, ...]:  # type: ignore[override]
        raise self.stack.refuse("An option that needs all the slices in memory")

    def core(self, A: Array, B: Array) -> Array:
        (cores,) = self._pass(products.core, ":i,:j->:k", A, B)
        return cores[0] / self.scale

    def summary(self, A: Array, M: Array, B: Array, mode: str = "precise") -> Summary:
        # The pieces are not scaled, so a model that is subtracted from them takes their scale.
        model_scale = 1.0 if mode == "data" else self.scale
        function = partial(products.summary, mode=mode)
        sums = self._pass(function, ":i,:k,:j->:k,:i,:j,:k", A, model_scale * M, B)
        costs, left, right, core = (groups[0] / self.scale for groups in sums)
        return Summary(costs / self.scale, left / model_scale, right / model_scale, core)

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        inside, outside = self._pass(Dense.split, "j->ki,k", basis)
        for part in inside:
            part /= self.scale  # in place, since these have as many rows as the data
        return list(inside), np.concatenate(outside) / self.scale**2

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        rows, columns = self._pass(Dense.squares, "ki,j->ki,j", list(lefts), self.scale * right)
        return [part / self.scale**2 for part in rows], sum(columns) / self.scale**2

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        K, _, J = self.stack.shape
        if min(CROSS_PRODUCTS, self.stack.room) < K * J * J:
            return None
        return self.sketch(None)

    def sketch(self, basis: Array | None) -> tuple[Batch, ...]:
        """No basis stands for the identity. Slices with under ``least_rows`` rows stay whole."""
        (crosses,) = self._pass(partial(_cross_products, basis), "->k")
        batches = []
        for group, pieces, cross in zip(self.groups, self.pieces, crosses, strict=True):
            weights = missing_rows([self.stack.heights[k] for k in group], self.least_rows, cross)
            if weights is None:
                cross /= self.scale**2
                values = _roots(cross, basis, pieces.lengths["i"])
            else:
                values = pieces.values / self.scale
            batches.append(Dense(values, weights))
        return tuple(batches)


def _sums(piece: Dense, weights: Array) -> Array:
    """The weighted sum of the slices' column sums."""
    return weights @ piece.values.sum(1)


def _cross_products(basis: Array | None, piece: Dense) -> Array:
    """X_kᵀ X_k, times ``basis`` if there is one."""
    scores = piece.values if basis is None else piece.times(basis[None])[0]
    return (scores.mT @ piece.values).mT


def _roots(cross: Array, basis: Array | None, rows: int) -> Array:
    """Sketches Q_kᵀ X_k of at most so many rows, from X_kᵀ X_k times the basis (K, J, w)."""
    if basis is None and rows >= cross.shape[-1]:  # Cholesky is faster, but needs full rank
        lower = xp.cholesky(regularised(cross))
        if (diagonal(lower) ** 2 > FULL_RANK * diagonal(cross)).all():
            return xp.contiguous(lower.mT)
    grams = cross if basis is None else basis.mT @ cross
    return root_maps(grams, rows, xp.epsilon(cross)) @ cross.mT
