"""Smaller problems that stand in for PARAFAC2's: with fewer columns, or fewer rows."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import tensorly as tl

from .._backend import Array
from .._fitting.model import Subproblem
from .._linalg import orthonormal
from .._storage.batches import Batch
from .._subspaces.compression import total, unexplained
from . import projections
from .compression import in_columns, with_row_weights
from .factors import Factors, in_basis

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True)
class Subproblems:
    """In the data's coordinates, factors follow the problem's own batches."""

    problem: "Problem"
    precise: bool  # whether the residual may be too small to find by subtraction

    def on(self, batches: tuple[Batch, ...]) -> Subproblem:
        """Batches with all the columns, which may leave out some of the data's energy."""
        problem = self.problem
        objective = problem.objective(batches, self.precise)
        if batches is problem.batches and problem.lossless and problem.data.resident:
            return Subproblem(objective)
        energies = tl.concatenate([batch.energies() for batch in batches])
        return Subproblem(
            objective,
            outside=unexplained(total(problem.data), energies),
            expand=partial(projections.carried, batches=problem.batches),
            reduce=partial(projections.carried, batches=batches),
        )

    def inside(self, batches: tuple[Batch, ...], basis: Array) -> Subproblem:
        """C within the span of an orthonormal basis."""
        core = in_columns(batches, basis)
        return self.on(core)._replace(
            expand=partial(_rebased, basis, self.problem.batches),
            reduce=partial(_rebased, basis.mT, core),
        )

    def around(self, spare: Array, nearby: list[Factors]) -> Subproblem:
        """A pass, which sketches the data along the latest C and the one before, or spare columns.

        The sketch has the data's own cost and gradient at the latest C, and elsewhere a higher
        cost, so whatever a descent gains on it holds on the data.
        """
        problem, C = self.problem, nearby[0].C[0]
        span = orthonormal(tl.concatenate([C, nearby[1].C[0] if nearby[1:] else spare], axis=1))
        batches = with_row_weights(problem.data.sketch(span))
        J, R = C.shape
        if problem.pins_columns or 2 * (span.shape[1] + R) > J:
            return self.on(batches)
        point = problem.objective(batches, False).evaluate(projections.carried(nearby[0], batches))
        directions = tl.concatenate([span, point.negative_gradient.C[0]], axis=1)
        return self.inside(batches, orthonormal(directions))


def _rebased(basis: Array, batches: tuple[Batch, ...], factors: Factors) -> Factors:
    return projections.carried(in_basis(basis, factors)._replace(P=factors.P), batches)
