"""The cost Σ ‖X_k − P_k B diag(a_k) Cᵀ‖² with P_kᵀ P_k = I, and its gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.loss import penalised
from .._fitting.model import Point, Size
from .._fitting.trees import each
from .._linalg import finite_or, polar, rough_polar, stack_rows, times_right
from .._storage.batches import Batch, Dense, by_batch, entries, inner, weighs_entries
from . import gauss_newton, preconditioner, weights
from .factors import Factors, cores
from .projections import imputed, refilled, retracted, tangent

LEAST_WEIGHT = 1e-4  # of a slice's largest: a zero weight that lost its direction could never grow


class Residual(NamedTuple):
    projected: Array  # P_kᵀ E_k C, (n, K, R, R)
    costs: Array  # of each slice, (n, K)


@dataclass(frozen=True)
class Objective:
    """The rows of A follow the batches' order."""

    batches: tuple[Batch, ...]
    rank: int
    constraints: Constraints
    ridge: float
    energies: list[Array] | None  # of each batch's slices, if costs may be found by subtraction
    precise: bool
    size: Size

    @classmethod
    def of(
        cls,
        batches: tuple[Batch, ...],
        rank: int,
        constraints: Constraints,
        precise: bool = True,
        ridge: float = 0.0,
    ) -> "Objective":
        """``precise`` says that the residual may be too small to find by subtraction."""
        K = sum(batch.shape[0] for batch in batches)
        J = batches[0].shape[2]
        held = sum(math.prod(batch.shape[:2]) for batch in batches if weighs_entries(batch))
        work = sum(batch.work for batch in batches)
        size = size_of((K, entries(batches) // J, J), work, rank, precise, held)
        signed = "A" not in constraints.fixed | constraints.non_negative
        size = size._replace(restarts=signed or any(map(weighs_entries, batches)))
        sparse = not all(isinstance(batch, Dense) for batch in batches)
        energies = _energies(batches) if sparse or not precise else None
        return cls(batches, rank, constraints, ridge, energies, precise, size)

    def evaluate(self, factors: Factors) -> Point:
        """Short slices' projections follow the other factors by one refill, as tall ones' do."""
        factors = refilled(self.batches, factors, precise=self.precise)
        point = self.evaluate_as_given(factors)
        if not factors.P:
            return point
        pairs = zip(self.batches, point.negative_gradient.P, strict=True)
        by_p = tuple(None if _is_short(batch) else own for batch, own in pairs)
        return point._replace(negative_gradient=point.negative_gradient._replace(P=by_p))

    def evaluate_as_given(self, factors: Factors) -> Point:
        point = evaluated(self.batches, factors, self.energies, constraints=self.constraints)
        return _with_ridge(point, self.ridge) if self.ridge else point

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return _moved(factors, step, constraints=self.constraints)

    def update_slices(self, factors: Factors) -> Point:
        return self.evaluate(imputed(self.batches, factors))

    def restart_slices(self, point: Point, attempt: int) -> Point:
        if "A" in self.constraints.fixed | self.constraints.non_negative:
            return self.update_slices(point.factors)
        return self.update_slices(weights.with_best_signs(point, self.batches, self.ridge))

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        damping = damping + self.ridge
        return gauss_newton.step(point, damping, self.batches, constraints=self.constraints)

    def preconditioner(self, point: Point) -> tuple[Callable[..., Factors], preconditioner.Blocks]:
        blocks = preconditioner.blocks(
            point, self.batches, self.ridge, None, constraints=self.constraints
        )
        return preconditioner.apply, blocks


def _is_short(batch: Batch) -> bool:
    return batch.weights is not None and not weighs_entries(batch)


def size_of(shape: tuple[int, int, int], work: int, R: int, precise: bool, held: int) -> Size:
    """For K slices with so many rows in all, of which ``held`` carry their projections along.

    Fitted to timings: an elementwise operation takes as long as ten multiplications.
    """
    K, rows, J = shape
    per_entry = 2 * R + 42 if precise else R + 12
    gradient = work * per_entry + 10 * rows * R * R + K * 1500 * R * (R + 4)
    own = R * (R + 1) // 2  # a slice's weights and rotations
    step = K * (own * R * R * (5 * R * R + 400) + 30 * own**3) + 10 * R**6 + 2 * gradient
    residuals = 2 * work if precise else 0
    return Size(
        gradient=gradient,
        gauss_newton=step,
        numbers=residuals + 6 * rows * R + K * R * (14 * R + 100),
        gauss_newton_numbers=10 * K * own * R * R + 32 * R**4,
        unknowns=(K + R + J + held) * R,
        precise=precise,
    )


@xp.stage
def _energies(batches: tuple[Batch, ...]) -> list[Array]:
    return [batch.energies() for batch in batches]


class _Part(NamedTuple):
    """One batch's share of an evaluation. The gradients are negative."""

    residual: Residual
    by_c: Array  # (n, J, R)
    by_p: Array | None  # if the projections are unknowns


@xp.stage
def evaluated(
    batches: tuple[Batch, ...],
    factors: Factors,
    energies: list[Array] | None,
    *,
    constraints: Constraints,
) -> Point:
    """With the slices' ``energies``, costs are found by subtraction, which is quicker."""
    A, B, C = (finite_or(M, 0.0) for M in factors[:3])
    M = guides = by_batch(cores(Factors(A, B, C)), batches)
    if "A" in constraints.non_negative:
        floored = A + LEAST_WEIGHT * xp.largest(A) * (A == 0)
        guides = by_batch(cores(Factors(floored, B, C)), batches)
    parts = []
    for at, batch in enumerate(batches):
        P = factors.P[at] if factors.P else None
        if isinstance(batch, Dense) and (energies is None or weighs_entries(batch)):
            parts.append(_from_residuals(batch, P, M[at], C))
        else:
            energy = energies[at] if energies else batch.energies()
            parts.append(_by_subtraction(batch, energy, P, M[at], guides[at], C))
    residuals = [part.residual for part in parts]
    residual = each(_side_by_side, *residuals) if len(parts) > 1 else residuals[0]
    by = {
        "A": (residual.projected * B[:, None]).sum(2),
        "B": (residual.projected * A[:, :, None]).sum(1),
        "C": sum(part.by_c for part in parts),
    }
    free = (None if name in constraints.fixed else by[name] for name in "ABC")
    by_p = tuple(part.by_p for part in parts) if factors.P else ()
    return Point(factors, residual.costs.sum(-1), Factors._make([*free, by_p]), residual)


def _side_by_side(*arrays: Array) -> Array:
    return tl.concatenate(arrays, axis=1)


def _from_residuals(batch: Dense, given: Array | None, M: Array, C: Array) -> _Part:
    P = polar(batch.times(C) @ xp.contiguous(M.mT)) if given is None else given
    L = P @ M
    plain = batch.values - times_right(L, C.mT)
    E = plain if batch.weights is None else plain * batch.weights
    EC = times_right(E, C)
    return _Part(
        residual=Residual(P.mT @ EC, inner(E, plain)),
        by_c=stack_rows(E).mT @ stack_rows(L),
        by_p=None if given is None else tangent(P, EC @ M.mT),
    )


def _by_subtraction(
    batch: Batch, energies: Array, given: Array | None, M: Array, guide: Array, C: Array
) -> _Part:
    """The data enters through two products, so it may be sparse. Whole rows may be missing.

    ``guide`` is like the cores M, and sets the projections that are not given.
    """
    scores = batch.times(C)
    MC = times_right(M, C.mT @ C)
    if given is None:
        P = rough_polar(scores @ xp.contiguous(guide.mT))
        inside = P.mT @ scores
        projected = inside - MC
        costs = abs(energies - inner(M, inside + projected))
        by_c = batch.transposed_times(P @ M) - C @ (stack_rows(M).mT @ stack_rows(M))
        return _Part(Residual(projected, costs), by_c, None)
    row_weights = 1.0 if batch.weights is None else batch.weights
    L = given @ M
    weighted = row_weights * L
    misfit = scores - given @ MC
    costs = abs(energies - inner(weighted, scores + misfit))
    by_c = batch.transposed_times(weighted) - C @ (stack_rows(L).mT @ stack_rows(weighted))
    EC = row_weights * misfit
    return _Part(Residual(given.mT @ EC, costs), by_c, tangent(given, EC @ M.mT))


@xp.stage
def _with_ridge(point: Point, ridge: float) -> Point:
    A, B, C = ((M * M).sum(1, keepdims=True) for M in point.factors[:3])
    return penalised(point, (A * B * C).sum((1, 2)), {"A": B * C, "B": A * C, "C": A * B}, ridge)


@xp.stage
def _moved(factors: Factors, step: Factors, *, constraints: Constraints) -> Factors:
    A, B, C = map(constraints.moved, "ABC", factors, step)
    pairs = zip(factors.P, step.P, strict=True)
    return Factors(A, B, C, tuple(P if d is None else retracted(P, d) for P, d in pairs))
