"""The descents of a fit, within ``tol`` and ``n_iter_max`` and in sight of the callback."""

import math
from dataclasses import dataclass, field

from .._subspaces.compression import total
from .descent import Descent
from .model import Factors, Objective, Outcome, Problem, Start, Subproblem
from .options import Options
from .progress import Progress
from .stopping import LEAST_ROUND, UNRESOLVED, Tolerance

WARM_UP_ITERATIONS, WARM_UP_TOL = 12, 1e-3  # on the easier objective that prepares a start


@dataclass(eq=False)
class Run:
    """One start and what became of it."""

    start: Start
    costs: list[float] = field(default_factory=lambda: [math.inf])  # over the whole data
    minimum: Factors = None  # of the coarse subproblem, in its coordinates
    descent: Descent | None = None  # which found that, kept while the start leads
    factors: Factors = None  # once refined, in the data's coordinates
    converged: bool = False

    @property
    def cost(self) -> float:
        return self.costs[-1]


class Runner:
    """Makes all the descents of a fit. ``room`` is how many numbers their steps may hold."""

    def __init__(self, problem: Problem, options: Options, room: float, progress: Progress) -> None:
        self.problem = problem
        self.options = options
        self.room = room
        self.progress = progress
        self.energy = total(problem.data)
        self.halted = False  # by the callback
        self._best: tuple[float, Factors] = (math.inf, None)

    def error(self, cost: float) -> float:
        return math.sqrt(abs(cost) / self.energy)

    def is_exact(self, cost: float) -> bool:
        return self.error(cost) <= self.problem.exact

    def is_spent(self, run: Run) -> bool:
        return self.halted or len(run.costs) > self.options.limits.n_iter_max

    def warm_up(self, objective: Objective, factors: Factors) -> Factors:
        descent = Descent.at(objective, factors, self.room)
        tolerance = Tolerance(WARM_UP_TOL, objective.size.gradient)
        for _ in range(min(WARM_UP_ITERATIONS, self.options.limits.n_iter_max)):
            if all(history.converged(tolerance) for history in descent.histories):
                break
            descent.iterate()
        return descent.point.factors

    def go_on(self, run: Run, target: Subproblem, factors: Factors, steps: int | None) -> Outcome:
        """Add to a run a descent on another subproblem, from factors in the data's coordinates."""
        descent = Descent.at(target.objective, target.reduce(factors), self.room, near=True)
        descent.assume(restarted=True)
        return self.extend(run, target, descent, steps)

    def extend(self, run: Run, target: Subproblem, descent: Descent, steps: int | None) -> Outcome:
        """Add to a run at most so many iterations of a descent."""
        first = descent.iterations
        before = descent.costs[0] + target.outside
        left = self.options.limits.n_iter_max - (len(run.costs) - 1)
        converged = self.descend(target, descent, first + min(left, steps or left))
        run.costs += [cost + target.outside for cost in descent.histories[0].costs[first + 1 :]]
        cost = descent.costs[0] + target.outside
        negligible = self._tolerance(target._replace(rough=False)).negligible
        return Outcome(
            factors=target.expand(descent.point.factors),
            converged=converged,
            cost=cost,
            stalled=before - cost <= max(negligible, LEAST_ROUND) * before,
            exhausted=self.is_spent(run),
        )

    def descend(
        self,
        target: Subproblem,
        descent: Descent,
        iterations: int,
        tol: float = 0.0,
        bar: float = math.inf,
    ) -> bool:
        """Iterate until a start is exact, or each has converged or is not worth waiting for.

        That is so of one that cannot reach the cost ``bar``. Returns whether all have converged.
        """
        tolerance = self._tolerance(target, tol)
        while math.isfinite(best := min(descent.costs)):
            moving = [history for history in descent.histories if not history.converged(tolerance)]
            if not moving or self.is_exact(best + target.outside):
                return True
            goal = min(best, bar - target.outside)
            if all(h.hopeless(goal) or h.too_dear(tolerance) for h in moving):
                break
            if descent.iterations >= min(iterations, self.options.limits.n_iter_max) or self.halted:
                break
            descent.iterate()
            self.show(target, descent)
        return False

    def _tolerance(self, target: Subproblem, tol: float = 0.0) -> Tolerance:
        tolerance = Tolerance(
            tol=max(tol, self.options.limits.tol),
            work=target.objective.size.gradient,
            outside=target.outside,
            rounding=UNRESOLVED**2 * self.energy,
        )
        return tolerance.loosened() if target.rough else tolerance

    def show(self, target: Subproblem, descent: Descent) -> None:
        """Tell the progress bar and the callback of the best fit so far."""
        cost, at = min((cost + target.outside, at) for at, cost in enumerate(descent.costs))
        callback = self.options.callback
        if cost <= self._best[0]:
            factors = target.expand(descent.only(at).point.factors) if callback else None
            self._best = (cost, factors)
        best_cost, best_factors = self._best
        self.progress.step(self.error(best_cost))
        if callback and math.isfinite(best_cost):
            result, error = self.problem.result(self.problem.canonical(best_factors))
            self.halted = bool(callback(result, error))
