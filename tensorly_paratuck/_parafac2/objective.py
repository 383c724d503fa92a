"""The cost Σ ‖X_k − P_k B diag(a_k) Cᵀ‖² with P_kᵀ P_k = I, and its gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import finite_or, polar, rough_polar, stack_rows, times_right
from .._optimize.objective import Bounds, Point, Size, Update
from .._optimize.trees import each
from .._optimize.tuning import ADVANTAGE, ELEMENTWISE, SMALL_MATRIX
from .._storage.batches import Batch, Dense, by_batch, entries, inner, weighs_entries
from . import gauss_newton, preconditioner, sweeps, weights
from .factors import Factors, cores
from .projections import carried, completed, imputed, refilled, tangent
from .structure import Structure

LEAST_WEIGHT = 1e-4  # of a slice's largest: a zero weight that lost its direction could never grow


class Residual(NamedTuple):
    projected: Array  # P_kᵀ E_k C, (n, K, R, R)
    costs: Array  # of each slice, (n, K)


@dataclass(frozen=True)
class Objective:
    """The rows of A follow the batches' order."""

    batches: tuple[Batch, ...]
    structure: Structure
    energies: list[Array] | None  # of each batch's slices, if costs may be found by subtraction
    precise: bool
    explicit: bool  # whether all the projections are unknowns
    size: Size

    @classmethod
    def of(
        cls,
        batches: tuple[Batch, ...],
        rank: int,
        structure: Structure,
        precise: bool = True,
        explicit: bool = False,
    ) -> "Objective":
        """``precise`` says that the residual may be too small to find by subtraction."""
        K = sum(batch.shape[0] for batch in batches)
        J = batches[0].shape[2]
        held = sum(math.prod(X.shape[:2]) for X in batches if explicit or weighs_entries(X))
        work = sum(batch.work for batch in batches)
        size = size_of((K, entries(batches) // J, J), work, rank, precise, held)
        restarts = not explicit and (held > 0 or not structure.restricts("A"))
        sparse = not all(isinstance(batch, Dense) for batch in batches)
        energies = _energies(batches) if sparse or not precise else None
        return cls(
            batches, structure, energies, precise, explicit, size._replace(restarts=restarts)
        )

    def evaluate(self, factors: Factors) -> Point:
        """Short slices' projections follow the other factors by one refill, as tall ones' do."""
        if self.explicit or not factors.P:
            return evaluated(self.batches, factors, self.energies, structure=self.structure)
        factors = refilled(self.batches, factors, precise=self.precise)
        point = evaluated(self.batches, factors, self.energies, structure=self.structure)
        pairs = zip(self.batches, point.negative_gradient.P, strict=True)
        by_p = tuple(own if weighs_entries(batch) else None for batch, own in pairs)
        return point._replace(negative_gradient=point.negative_gradient._replace(P=by_p))

    def sweep(self, factors: Factors, update: Update) -> Factors:
        batches = self.batches
        factors = imputed(batches, refilled(batches, factors, precise=self.precise))
        factors = completed(batches, factors, self.precise)
        return carried(sweeps.exact(batches, factors, update, self.structure), batches)

    def update_slices(self, factors: Factors, last: Point, bounds: Bounds) -> Factors:
        return imputed(self.batches, factors)

    def restart_slices(self, point: Point, bounds: Bounds, attempt: int) -> Factors:
        signed = not self.structure.restricts("A")
        return imputed(self.batches, weights.with_best_signs(point) if signed else point.factors)

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        return gauss_newton.step(point, damping, self.batches)

    def preconditioner(self, point: Point) -> tuple[Callable[..., Factors], preconditioner.Blocks]:
        return preconditioner.apply, preconditioner.blocks(point, self.batches)


def size_of(shape: tuple[int, int, int], work: int, R: int, precise: bool, held: int) -> Size:
    """For K slices with so many rows in all, of which ``held`` carry their projections along."""
    K, rows, J = shape
    per_entry = 2 * R + 4 * ELEMENTWISE if precise else R + ELEMENTWISE
    decomposition = SMALL_MATRIX * R * (1 + R / ELEMENTWISE)  # of one slice, column by column
    gradient = work * per_entry + ELEMENTWISE * rows * R * R + K * decomposition
    own = R * (R + 1) // 2  # a slice's weights and rotations
    shared = 2 * R * R
    schur = own * shared * (shared + 2 * ELEMENTWISE**2) + 3 * ELEMENTWISE * own**3
    residuals = 2 * work if precise else 0
    return Size(
        gradient=gradient,
        gauss_newton=K * schur + shared**3 + 2 * gradient,
        numbers=residuals + 6 * rows * R + K * R * (14 * R + 100),
        gauss_newton_numbers=5 * K * own * shared + 8 * shared**2,
        unknowns=(K + R + J + held) * R,
        restarts=True,
        # L-BFGS solves for the projections exactly, which under noise makes up for half of it.
        advantage=ADVANTAGE if precise else ADVANTAGE / 2,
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
    structure: Structure,
) -> Point:
    """With the slices' ``energies``, costs are found by subtraction, which is quicker."""
    A, B, C = (finite_or(M, 0.0) for M in factors[:3])
    M = guides = by_batch(cores(Factors(A, B, C)), batches)
    if structure.restricts("A"):
        floored = A + LEAST_WEIGHT * xp.largest(abs(A)) * (A == 0)
        guides = by_batch(cores(Factors(floored, B, C)), batches)
    parts = []
    for at, batch in enumerate(batches):
        P = factors.P[at] if factors.P else None
        if isinstance(batch, Dense) and (energies is None or weighs_entries(batch)):
            parts.append(_from_residuals(batch, P, M[at], C))
        else:
            energy = energies[at] if energies else batch.energies()
            parts.append(_by_subtraction(batch, energy, P, M[at], guides[at], C))
    residual = each(lambda *own: tl.concatenate(own, axis=1), *(part.residual for part in parts))
    by = {
        "A": (residual.projected * B[:, None]).sum(2),
        "B": (residual.projected * A[:, :, None]).sum(1),
        "C": sum(part.by_c for part in parts),
    }
    by_p = tuple(part.by_p for part in parts) if factors.P else ()
    return Point(
        factors, residual.costs.sum(-1), structure.gradient(factors._replace(P=by_p), by), residual
    )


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
