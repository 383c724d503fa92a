"""The cost Σ ‖X_k − P_k B diag(a_k) Cᵀ‖² with P_kᵀ P_k = I, and its gradient."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.loss import penalised
from .._fitting.model import Point, Size
from .._fitting.trees import each
from .._linalg import (
    finite_or,
    flatten,
    inverse,
    lifted,
    polar,
    rough_polar,
    stack_rows,
    times_right,
)
from .._storage.batches import Batch, Dense, by_batch, dense, entries, inner
from . import gauss_newton, preconditioner, weights
from .factors import Factors, cores

REFILLS = 4  # of the missing entries after each Gauss-Newton step; more gain less than a step


class Residual(NamedTuple):
    pulled: Array  # P_kᵀ E_k C, (n, K, R, R)
    costs: Array  # of each slice, (n, K)


@dataclass(frozen=True)
class Objective:
    """The rows of A follow the batches' order."""

    batches: tuple[Batch, ...]
    rank: int
    constraints: Constraints
    precise: bool = True  # whether the residual may be too small to find by subtraction
    ridge: float = 0.0

    @functools.cached_property
    def size(self) -> Size:
        direct = self.precise or any(batch.weights is not None for batch in self.batches)
        held = sum(math.prod(b.shape[:2]) for b in self.batches if b.weights is not None)
        K, J = sum(batch.shape[0] for batch in self.batches), self.batches[0].shape[2]
        work = sum(batch.work for batch in self.batches)
        return size_of((K, entries(self.batches) // J, J), work, self.rank, direct, held)

    @functools.cached_property
    def _energies(self) -> list[Array] | None:
        return None if self.precise else _energies(self.batches)

    def evaluate(self, factors: Factors) -> Point:
        point = evaluated(self.batches, factors, self._energies, constraints=self.constraints)
        return _with_ridge(point, self.ridge) if self.ridge else point

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return _moved(factors, step, constraints=self.constraints)

    def update_slices(self, factors: Factors, restart: bool) -> Point:
        point = self.evaluate(refilled(self.batches, factors))
        if not restart or "A" in self.constraints.fixed | self.constraints.non_negative:
            return point
        return self.evaluate(
            refilled(self.batches, weights.with_best_signs(point, self.batches, self.ridge))
        )

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        return gauss_newton.step(
            point, damping + self.ridge, self.batches, constraints=self.constraints
        )

    def preconditioner(self, point: Point) -> tuple[Any, preconditioner.Blocks]:
        blocks = preconditioner.blocks(
            point, self.batches, self.ridge, None, constraints=self.constraints
        )
        return preconditioner.apply, blocks


def size_of(shape: tuple[int, int, int], work: int, R: int, direct: bool, held: int) -> Size:
    """For K slices with so many rows in all, of which ``held`` carry their projections along.

    Fitted to timings: an elementwise operation takes as long as ten multiplications.
    """
    (K, rows, J), own = shape, R * (R + 1) // 2
    gradient = work * (R + 12 + direct * (R + 30)) + 10 * rows * R * R + K * 1500 * R * (R + 4)
    step = K * (own * R * R * (5 * R * R + 400) + 30 * own**3) + 10 * R**6 + 2 * gradient
    numbers = 2 * work * direct + 6 * rows * R + 40 * K * R * R
    return Size(gradient, step, numbers, 10 * K * own * R * R + 32 * R**4, (K + R + J + held) * R)


@xp.stage
def _energies(batches: tuple[Batch, ...]) -> list[Array]:
    return [batch.energies() for batch in batches]


@xp.stage
def evaluated(
    batches: tuple[Batch, ...],
    factors: Factors,
    energies: list[Array] | None,
    *,
    constraints: Constraints,
) -> Point:
    """With the slices' ``energies``, costs are found by subtraction, which is quicker."""
    (A, B, C), held = (finite_or(M, 0.0) for M in factors[:3]), factors.P or (None,) * len(batches)
    M, gram_c, precise = cores(Factors(A, B, C)), C.mT @ C, energies is None
    # A weight of zero must not lose its direction, or it could never grow again.
    nearest = polar if precise or "A" in constraints.non_negative else rough_polar
    parts, pull_c, pull_p = [], 0, []
    wholes = energies or (None,) * len(batches)
    for batch, own, given, whole in zip(batches, by_batch(M, batches), held, wholes, strict=True):
        scores = batch.times(C) if given is None else None
        P = nearest(scores @ xp.contiguous(own.mT)) if given is None else given
        profiles = P @ own
        if isinstance(batch, Dense) and (precise or given is not None):
            plain = batch.values - times_right(profiles, C.mT)
            E = plain if batch.weights is None else plain * batch.weights
            scores, costs = times_right(E, C), inner(E, plain)
            pulled, pull = P.mT @ scores, stack_rows(E).mT @ stack_rows(profiles)
        else:
            inside = P.mT @ scores
            pulled = inside - times_right(own, gram_c)
            whole = batch.energies() if whole is None else whole
            costs = abs(whole - inner(own, inside + pulled))
            pull = batch.pulled(profiles) - C @ (stack_rows(own).mT @ stack_rows(own))
        parts.append(Residual(pulled, costs))
        pull_c = pull_c + pull
        pull_p.append(None if given is None else tangent(P, scores @ own.mT))
    residual = (
        each(lambda *arrays: tl.concatenate(arrays, axis=1), *parts) if parts[1:] else parts[0]
    )
    pulls = (residual.pulled * B[:, None]).sum(2), (residual.pulled * A[:, :, None]).sum(1), pull_c
    free = (None if name in constraints.fixed else g for name, g in zip("ABC", pulls, strict=True))
    return Point(
        factors,
        residual.costs.sum(-1),
        Factors._make([*free, factors.P and tuple(pull_p)]),
        residual,
    )


@xp.stage
def _with_ridge(point: Point, ridge: float) -> Point:
    A, B, C = ((M * M).sum(1, keepdims=True) for M in point.factors[:3])
    return penalised(point, (A * B * C).sum((1, 2)), {"A": B * C, "B": A * C, "C": A * B}, ridge)


def tangent(P: Array, change: Array) -> Array:
    """The part of a change that keeps the columns of P orthonormal, to first order."""
    along = P.mT @ change
    return change - P @ ((along + along.mT) / 2)


@xp.stage
def _moved(factors: Factors, step: Factors, *, constraints: Constraints) -> Factors:
    A, B, C = map(constraints.moved, "ABC", factors, step)
    return Factors(A, B, C, each(_retracted, factors.P, step.P))


def _retracted(P: Array, change: Array) -> Array:
    moved = P + tangent(P, change)
    return moved @ inverse(xp.cholesky(lifted(moved.mT @ moved))).mT


@xp.stage
def refilled(batches: tuple[Batch, ...], factors: Factors) -> Factors:
    """Better projections for weighted slices, from entries drawn towards the model."""
    if not factors.P:
        return factors
    M, C = finite_or(cores(factors), 0.0), finite_or(factors.C, 0.0)

    def refill(batch: Dense, own: Array, P: Array) -> Array:
        shares = batch.weights / xp.largest(flatten(batch.weights))[..., None]
        models = times_right(own, C.mT)

        def refit(P: Array) -> Array:
            fitted = P @ models
            filled = fitted + shares * (batch.values - fitted)
            return polar(finite_or(times_right(filled, C) @ own.mT, 0.0))

        return xp.repeat(REFILLS, refit, P)

    parts = zip(batches, by_batch(M, batches), factors.P, strict=True)
    return factors._replace(
        P=tuple(P if P is None else refill(dense(X), own, P) for X, own, P in parts)
    )
