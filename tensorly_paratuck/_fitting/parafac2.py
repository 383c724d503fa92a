"""PARAFAC2 as a least-squares problem: Σ ‖X_k − P_k B diag(a_k) Cᵀ‖², with P_kᵀ P_k = I.

Each P_k is solved for exactly. In the Gauss-Newton step its rotations are further per-slice
weights, and are eliminated with them. Missing entries are filled in from the model.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.loading import Bucket
from .._data.slices import times_right
from .._formats.structure import Structure, Trilinear
from .._linalg import energy, finite_or, flatten, outer, polar, ridge, stack_rows, strongest
from .loop import Point, moved
from .normal_equations import (
    Block,
    Weights,
    block_matrix,
    gauss_newton_step,
    small_block,
    tall_block,
)

REFILLS = 4  # of the missing entries in each step


class Aligned(NamedTuple):
    """The slices, turned by their best projections."""

    projections: list[Array]  # one (n, k, rows, R) per bucket
    turned: Array  # P_kᵀ X_k, (n, K, R, J)
    costs: Array  # of each slice, (n, K)


class Summary(NamedTuple):
    turned: Array
    seen: Array  # P_kᵀ P_k over the rows with observed entries, (n, K, R, R); empty if all have


@dataclass(frozen=True)
class Parafac2Problem:
    """The slices come in buckets, and the rows of A follow the buckets' order."""

    buckets: tuple[Bucket, ...]
    structure: Structure

    @functools.cached_property
    def owners(self) -> Array:
        """The slice of each row of P."""
        rows = [len(mask[0]) if mask is not None else 0 for _, mask in self.buckets]
        rows = np.repeat(rows, [len(values) for values, _ in self.buckets]).tolist()
        return xp.asarray(np.repeat(range(len(rows)), rows), self.buckets[0].values, "int64")

    def measure(self, factors: Trilinear) -> Point:
        return _measure(self.buckets, factors)

    def settle(self, factors: Trilinear, restart: bool) -> Point:
        point = self.measure(factors)
        if not restart or "A" in self.structure.fixed | self.structure.non_negative:
            return point
        return self.measure(_with_best_signs(point, self.owners))

    def propose(self, point: Point, damping: Array) -> tuple[Trilinear, Array]:
        return _propose(point, damping, self.owners, structure=self.structure)

    def moved(self, factors: Trilinear, step: Trilinear) -> Trilinear:
        return moved(factors, step, structure=self.structure)


def profiles(factors: Trilinear) -> Array:
    """B diag(a_k), as (n, K, R, R)."""
    return factors.B[:, None] * factors.A[:, :, None]


@xp.stage
def align(buckets: tuple[Bucket, ...], factors: Trilinear) -> Aligned:
    M, C = profiles(factors), factors.C
    parts, first, row = [], 0, 0
    for values, mask in buckets:
        count, rows, _ = values.shape
        own = M[:, first : (first := first + count)]
        models = times_right(own, C.mT)
        filled = values
        if mask is None:
            P = polar(finite_or(times_right(values, C) @ own.mT, 0.0))
        else:
            P = factors.P[:, row : (row := row + count * rows)].reshape((len(C), count, rows, -1))
            P = xp.repeat(REFILLS, functools.partial(_refit, values, mask, own, models, C), P)
        fitted = P @ models
        if mask is not None:
            filled = tl.where(mask != 0, values, fitted)
        parts.append((P, P.mT @ filled, energy(filled - fitted)))
    projections, turned, costs = zip(*parts, strict=True)
    return Aligned(list(projections), _joined(turned), _joined(costs))


def _joined(parts: tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else tl.concatenate(parts, axis=1)


def _refit(values: Array, mask: Array, M: Array, models: Array, C: Array, P: Array) -> Array:
    filled = tl.where(mask != 0, values, P @ models)
    return polar(finite_or(times_right(filled, C) @ M.mT, 0.0))


def remembered(
    buckets: tuple[Bucket, ...], factors: Trilinear, projections: list[Array]
) -> Trilinear:
    """The factors, with the projections of the buckets that have a mask."""
    kept = [stack_rows(P) for P, b in zip(projections, buckets, strict=True) if b.mask is not None]
    return factors._replace(P=tl.concatenate(kept, axis=1)) if kept else factors


@xp.stage
def _measure(buckets: tuple[Bucket, ...], factors: Trilinear) -> Point:
    projections, turned, costs = align(buckets, factors)
    seen = turned[:, :0]
    if any(mask is not None for _, mask in buckets):
        masks = (1 if mask is None else tl.max(mask, axis=-1)[..., None] for _, mask in buckets)
        seen = _joined(tuple(P.mT @ (P * rows) for P, rows in zip(projections, masks, strict=True)))
    return Point(remembered(buckets, factors, projections), costs.sum(-1), Summary(turned, seen))


def _turned_rows(P: Array, turns: Array, owners: Array) -> Array:
    """Each row of P times its slice's matrix."""
    return (P[:, :, None] @ turns[:, owners])[:, :, 0] if len(owners) else P


@xp.stage
def _with_best_signs(point: Point, owners: Array) -> Trilinear:
    """Try each slice with one weight negated, and with all positive: the usual local minima."""
    A, B, C, P = point.factors
    identity = xp.eye(A.shape[-1], A)[:, None]
    trials = tl.concatenate([A[:, None], abs(A[:, None]), A[:, None] * (1 - 2 * identity)], axis=1)
    scores = times_right(point.summary.turned, C)[:, None]
    turns = polar(finite_or((scores * trials[..., None, :]) @ B.mT[:, None, None], 0.0))
    right = (turns.mT @ scores * B[:, None, None]).sum(-2)
    gram = ridge((B.mT @ B) * (C.mT @ C), 1e-14)
    solved = xp.solve(gram, stack_rows(right).mT).mT.reshape(right.shape)
    gains = (solved * right).sum(-1)
    # Gains over the present signs, magnified so that only rounding counts as a tie.
    choice = strongest((gains - (1 - 1e-12) * gains[:, :1]).mT).mT
    A = finite_or((choice[..., None] * solved).sum(1), A)
    return Trilinear(A, B, C, _turned_rows(P, (choice[..., None, None] * turns).sum(1), owners))


@xp.stage
def _propose(
    point: Point, damping: Array, owners: Array, *, structure: Structure
) -> tuple[Trilinear, Array]:
    blocks, coupling, per_slice = normal_equations(point, damping, structure)
    (C, B), weights, promise = gauss_newton_step(blocks, coupling, per_slice, damping)
    P, (n, K, R) = point.factors.P, point.factors.A.shape
    if len(owners):
        turns = weights[..., R:] @ flatten(xp.asarray(_rotations(R), P))
        P = _turned_rows(P, turns.reshape((n, K, R, R)), owners)
    return Trilinear(weights[..., :R], B, C, P), promise


@functools.cache
def _rotations(size: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices."""
    pairs = list(itertools.combinations(range(size), 2))
    basis = np.zeros((len(pairs), size, size))
    for index, (a, b) in enumerate(pairs):
        basis[index, a, b], basis[index, b, a] = 1, -1
    return basis


def normal_equations(
    point: Point, damping: Array, structure: Structure
) -> tuple[list[Block], Array, Weights]:
    """The Gauss-Newton system in x = Cᵀ ΔC, ΔB, and each slice's weights and rotations."""
    A, B, C, _ = point.factors
    n, K, R = A.shape
    M, identity, gram_c = profiles(point.factors), xp.eye(R, A), C.mT @ C
    turned, seen = point.summary
    residual = turned - times_right(M, C.mT)
    pulled = times_right(residual, C)

    by_weight = xp.broadcast_to((B[:, None] * identity[:, None])[:, None], (n, K, R, R, R))
    by_rotation = (stack_rows(xp.asarray(_rotations(R), A)) @ M).reshape((n, K, -1, R, R))
    Z = visible = tl.concatenate([by_weight, by_rotation], axis=2)
    moments = identity[..., None, None] * (A.mT @ A)[:, None, None]  # Σ seen_ij a_p a_q
    if seen.shape[1]:
        visible = seen[:, :, None] @ Z
        moments = (flatten(seen).mT @ flatten(outer(A, A))).reshape(moments.shape)
    ZQ = (visible.reshape((n, -1, R)) @ gram_c).reshape(Z.shape)
    with_c = (stack_rows(visible.mT) @ M).reshape(flatten(Z).shape)
    shared = tl.concatenate([with_c, flatten(ZQ * A[:, :, None, None])], axis=-1)
    descent = (flatten(Z) @ flatten(pulled)[..., None])[..., 0]
    movable = structure.free("A", A, descent[..., :R])
    if movable is not True:
        everything = xp.isfinite(descent)
        movable = tl.concatenate([everything[..., :R] & movable, everything[..., R:]], axis=-1)
    per_slice = Weights(flatten(ZQ) @ flatten(Z).mT, shared, descent, movable)

    mixed = (moments * B[:, None, :, None]).sum(2)
    pull_c, pull_b = stack_rows(residual).mT @ stack_rows(M), (pulled * A[:, :, None]).sum(1)
    rows_c = (B[..., None] * mixed).sum(1)
    block_c = tall_block(C, rows_c, pull_c, structure.free("C", C, pull_c), damping)
    gram_b = (moments * gram_c[:, None, None]).swapaxes(2, 3).reshape((n, R * R, R * R))
    block_b, BB = small_block(gram_b, pull_b, structure.free("B", B, pull_b), damping)
    xB = (mixed.swapaxes(1, 2).mT[..., None] * identity[:, None, None]).reshape(BB.shape)
    return [block_c, block_b], block_matrix([[0 * xB, xB], [xB.mT, BB]]), per_slice
