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


class Summary(NamedTuple):
    turned: Array  # P_kᵀ X_k, (n, K, R, J)
    costs: Array  # of each slice, (n, K)
    seen: Array  # P_kᵀ P_k over the rows with observed entries, (n, K, R, R); empty if all have


@dataclass(frozen=True)
class Parafac2Problem:
    """The slices come in buckets, and the rows of A follow the buckets' order."""

    buckets: tuple[Bucket, ...]
    structure: Structure

    def measure(self, factors: Trilinear) -> Point:
        return aligned(self.buckets, factors)

    def settle(self, factors: Trilinear, restart: bool) -> Point:
        point = self.measure(factors)
        if not restart or "A" in self.structure.fixed | self.structure.non_negative:
            return point
        return self.measure(_with_best_signs(point))

    def propose(self, point: Point, damping: Array) -> tuple[Trilinear, Array]:
        return _propose(point, damping, structure=self.structure)

    def moved(self, factors: Trilinear, step: Trilinear) -> Trilinear:
        return moved(factors, step, structure=self.structure)


def profiles(factors: Trilinear) -> Array:
    """B diag(a_k), as (n, K, R, R)."""
    return factors.B[:, None] * factors.A[:, :, None]


@xp.stage
def in_basis(basis: Array, factors: Trilinear) -> Trilinear:
    """The factors with C in other coordinates, where their projections no longer hold."""
    return Trilinear(factors.A, factors.B, basis @ factors.C)


@xp.stage
def aligned(buckets: tuple[Bucket, ...], factors: Trilinear) -> Point:
    """Find each slice's best projection, and evaluate."""
    M, C = finite_or(profiles(factors), 0.0), finite_or(factors.C, 0.0)
    masked = any(mask is not None for _, mask in buckets)
    projections, parts, first = [], [], 0
    for at, (values, mask) in enumerate(buckets):
        own = M[:, first : (first := first + len(values))]
        models = times_right(own, C.mT)
        if mask is None:
            P = visible = polar(times_right(values, C) @ own.mT)
            filled, fitted = values, P @ models
        else:
            refit = functools.partial(_refit, values, mask, own, models, C)
            P = xp.repeat(REFILLS, refit, factors.P[at])
            visible, fitted = P * xp.largest(mask), P @ models
            filled = tl.where(mask != 0, values, fitted)
        fitted -= filled
        projections.append(P)
        parts.append((P.mT @ filled, energy(fitted), P.mT @ visible if masked else own[:, :0]))
    joined = (tl.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    summary = Summary._make(joined if len(parts) > 1 else parts[0])
    return Point(factors._replace(P=tuple(projections)), summary.costs.sum(-1), summary)


def _refit(values: Array, mask: Array, M: Array, models: Array, C: Array, P: Array) -> Array:
    filled = tl.where(mask != 0, values, P @ models)
    return polar(finite_or(times_right(filled, C) @ M.mT, 0.0))


@xp.stage
def _with_best_signs(point: Point) -> Trilinear:
    """Try each slice with one weight negated, and with all positive: the usual local minima."""
    A, B, C, _ = point.factors
    identity = xp.eye(A.shape[-1], A)[:, None]
    trials = tl.concatenate([A[:, None], abs(A[:, None]), A[:, None] * (1 - 2 * identity)], axis=1)
    scores = times_right(point.summary.turned, C)[:, None]
    gram = ridge((B.mT @ B) * (C.mT @ C), 1e-14)
    turns = polar(finite_or((scores * trials[..., None, :]) @ B.mT[:, None, None], 0.0))
    right = (turns.mT @ scores * B[:, None, None]).sum(-2)
    solved = xp.solve(gram, stack_rows(right).mT).mT.reshape(right.shape)
    gains = (solved * right).sum(-1)
    # Gains over the present signs, magnified so that only rounding counts as a tie.
    choice = strongest((gains - (1 - 1e-12) * gains[:, :1]).mT).mT
    A = finite_or((choice[..., None] * solved).sum(1), A)
    return Trilinear(A, B, C, point.factors.turned((choice[..., None, None] * turns).sum(1)))


@xp.stage
def _propose(point: Point, damping: Array, *, structure: Structure) -> tuple[Trilinear, Array]:
    blocks, coupling, per_slice = normal_equations(point, damping, structure)
    (C, B), weights, promise = gauss_newton_step(blocks, coupling, per_slice, damping)
    n, K, R = point.factors.A.shape
    turns = weights[..., R:] @ flatten(xp.asarray(_rotations(R), B))
    return Trilinear(
        weights[..., :R], B, C, point.factors.turned(turns.reshape((n, K, R, R)))
    ), promise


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
    turned, _, seen = point.summary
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
    shared = [with_c, flatten(ZQ * A[:, :, None, None])]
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
