"""Slices of one shape that are read in pieces, sparse ones included."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backend import Array
from .._linalg import adjoint, stack_rows
from .slices import Dense, Summary, from_products, times_right
from .streams import Box, Patches, Stream


class Streamed(NamedTuple):
    """Every product is a sum over the pieces, so each takes one pass."""

    stream: Stream

    @property
    def shape(self) -> tuple[int, int, int]:
        shapes = self.stream.stack.shapes
        return len(shapes), *shapes[0]

    @property
    def like(self) -> Array:
        return self.stream.stack.like

    def core(self, A: Array, B: Array) -> Array:
        sums = self.stream.accumulate(functools.partial(_core, A, B), {"core": self.shape[0]})
        return np.ascontiguousarray(sums["core"].swapaxes(0, 1)) / self.stream.scale

    def summarise(self, A: Array, M: Array, B: Array, residual: bool = True) -> Summary:
        K, I, J = self.shape
        model = self.stream.scale if residual else 0.0
        work = functools.partial(_summary, A, M, B, model)
        sums = self.stream.accumulate(work, {"cost": 1, "left": I, "right": J, "core": K})
        scale = self.stream.scale
        products = (sums[name].swapaxes(0, 1) / scale for name in Summary._fields[1:])
        return Summary(sums["cost"][0] / scale**2, *map(np.ascontiguousarray, products))


class Sparse(NamedTuple):
    """K sparse slices under one another. The residual, which is dense, is never formed."""

    rows: Any

    def _times(self, B: Array, height: int) -> Array:
        return np.stack([(self.rows @ b.conj()).reshape((-1, height, b.shape[1])) for b in B])

    def core(self, A: Array, B: Array) -> Array:
        return adjoint(A)[:, None] @ self._times(B, A.shape[1])

    def summarise(self, A: Array, M: Array, B: Array, residual: bool = True) -> Summary:
        AM, EB = A[:, None] @ M, self._times(B, A.shape[1])
        cost = np.full(len(A), np.vdot(self.rows.data, self.rows.data).real)
        right = np.stack([self.rows.T @ rows.conj() for rows in stack_rows(AM)])
        if residual:
            fitted = times_right(AM, B.mT @ B.conj())
            cost = abs(cost + (AM.conj() * (fitted - 2 * EB)).real.sum((1, 2, 3)))
            EB, right = EB - fitted, right - B @ (stack_rows(AM).mT @ stack_rows(AM).conj())
        return from_products(cost, EB, right, A, M)


def _slices(piece: Any) -> Dense | Sparse:
    return Sparse(piece) if scipy.sparse.issparse(piece) else Dense(piece)


def _core(A: Array, B: Array, piece: Any, box: Box) -> Patches:
    slices, rows, columns = box
    return {("core", slices.start): _slices(piece).core(A[:, rows], B[:, columns]).swapaxes(0, 1)}


def _summary(A: Array, M: Array, B: Array, model: float, piece: Any, box: Box) -> Patches:
    """Summarise a piece less ``model`` times the model, with products by the unscaled M."""
    slices, rows, columns = box
    scale = model or 1.0
    found = _slices(piece).summarise(A[:, rows], scale * M[:, slices], B[:, columns], bool(model))
    return {
        ("cost", 0): found.cost[None],
        ("left", rows.start): found.left.swapaxes(0, 1) / scale,
        ("right", columns.start): found.right.swapaxes(0, 1) / scale,
        ("core", slices.start): found.core.swapaxes(0, 1),
    }
