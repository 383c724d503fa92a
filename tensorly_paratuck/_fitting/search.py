"""From many starts to one fit: they compete on a coarse subproblem, and the best is refined.

``stopping.py`` has the rule by which the search ends.
"""

import math
from dataclasses import dataclass, field
from functools import partial

from .. import _backend as xp
from .._formats.report import Report
from .._subspaces.compression import total
from . import stopping
from .descent import Descent
from .model import Factors, Objective, Outcome, Problem, Start, Subproblem
from .options import Options
from .progress import Progress
from .stopping import SAME_FACTORS, Noise, Standing, Tolerance

WARM_UP_ITERATIONS, WARM_UP_TOL = 12, 1e-3  # on the easier objective that prepares a start
SIDE_BY_SIDE = 4  # starts that run at once, where they cost little more than one
JOINT_ITERATIONS, JOINT_TOL = 30, 1e-4  # after which the best of those goes on alone
CONTEST_TOL = 1e-6  # to which starts compete
RIDGE_BIAS = 1.1  # times a ridge's penalty: by so much it may raise the best cost
EXACT_FITS = 4  # that are tried for one that is not degenerate


@dataclass(eq=False)
class Run:
    """One start and what became of it."""

    start: Start
    costs: list[float] = field(default_factory=lambda: [math.inf])  # over the whole data
    minimum: Factors = None  # of the coarse subproblem, in the data's coordinates
    factors: Factors = None  # once refined
    descent: Descent | None = None  # on the coarse subproblem, while the start may still win
    converged: bool = False

    @property
    def cost(self) -> float:
        return self.costs[-1]


class Search:
    def __init__(self, problem: Problem, options: Options, room: float, progress: Progress) -> None:
        """``room`` is how many numbers the steps may hold."""
        self.problem = problem
        self.options = options
        self.limits = options.limits
        self.room = room
        self.progress = progress
        self.plan = problem.plan()
        self.most = self.limits.n_starts or stopping.most_starts(self.plan.work)  # starts
        self.runs: list[Run] = []
        self.halted = False  # by the callback
        self.replicated: bool | None = None
        self.nearest: Run | None = None  # to the winner
        self.agreement: float | None = None  # of those two
        self._energy = total(problem.data)
        self._shown: tuple[float, Factors] = (math.inf, None)  # the best for the callback

    def compete(self) -> list[Run]:
        """Try starts until the search is over. Returns the sound ones, the winner first."""
        failure = None
        for start in self.plan.starts(self.warm_up):
            count = min(self._side_by_side(), self.most - len(self.runs)) if start.many else 1
            runs = [Run(start) for _ in range(count)]
            self.runs += runs
            self.progress.starts(len(self.runs))
            try:
                self._try(start, runs)
            except xp.numerical_errors() as error:
                failure = error
            if self._is_over():
                break
        if not (ranked := self._ranked(self.runs)):
            raise ValueError(
                "Every start failed numerically. Try a lower rank, or another init or random_state."
            ) from failure
        return ranked

    def refine(self, ranked: list[Run]) -> Run:
        """Take the best minima to convergence on the data, and judge the one that wins there."""
        leader = ranked[0]
        at_floor = self._noise(leader) == "reached"
        before = leader.cost
        finalists = [self._finish(leader)]
        gain = max(before - leader.cost, 0.0)
        most = (
            1 if at_floor or not self.problem.data.resident else stopping.most_finalists(self.most)
        )
        for run in ranked[1:]:
            best_cost = min(finalist.cost for finalist in finalists)
            if (
                len(finalists) == most
                or self.halted
                or run.cost - 2 * gain > stopping.tie_with(best_cost, self._energy)
            ):
                break
            if all(self._agreement(other, run) < SAME_FACTORS for other in finalists):
                finalists.append(self._finish(run))
        winner = self._ranked(finalists)[0]
        if others := self._independent(winner, ranked):
            scores = [self._agreement(winner, run) for run in others]
            self.agreement = max(scores)
            self.nearest = others[scores.index(self.agreement)]
            self.replicated = self.agreement >= SAME_FACTORS
        if at_floor or self._is_exact(winner.cost):
            self.replicated = True
        return winner

    def resume(self, run: Run, problem: Problem) -> tuple[Factors, float]:
        """Go on with a finished run, on the same problem with other weights."""
        run.factors = self.problem.explicit(run.factors)
        self.problem = problem
        self._energy = total(problem.data)
        self._shown = (math.inf, None)
        outcome = problem.descend_on_data(run.factors, partial(self._go_on, run))
        run.factors = outcome.factors
        run.converged = outcome.converged
        return run.factors, run.cost

    def report(self, winner: Run, error: float) -> Report:
        """``error`` is that of the winner's factors as they are returned."""
        errors = (*map(self._error, winner.costs[:-1]), error)
        finals = (error if run is winner else self._error(run.cost) for run in self.runs)
        components = None
        if self.nearest:
            factors = self.problem.canonical(winner.factors)
            components = self.problem.agreement(
                factors, self.nearest.factors or self.nearest.minimum
            ).components
        return Report(
            relative_error=error,
            errors=errors,
            converged=winner.converged,
            n_iter=len(errors) - 1,
            start=winner.start.kind,
            start_errors=tuple(finals),
            starts=tuple(run.start.kind for run in self.runs),
            missing=self.problem.data.stack.missing,
            fixed=tuple(sorted(self.problem.constraints.fixed)),
            replicated=self.replicated,
            agreement=self.agreement,
            component_agreement=components,
        )

    def warm_up(self, objective: Objective, factors: Factors) -> Factors:
        descent = Descent.at(objective, factors, self.room)
        tolerance = Tolerance(WARM_UP_TOL, objective.size.gradient)
        for _ in range(min(WARM_UP_ITERATIONS, self.limits.n_iter_max)):
            if all(history.converged(tolerance) for history in descent.histories):
                break
            descent.iterate()
        return descent.point.factors

    # The contest.

    def _side_by_side(self) -> int:
        size = self.plan.coarse.objective.size
        fits = SIDE_BY_SIDE * (size.numbers + size.gauss_newton_numbers) < self.room
        return (
            SIDE_BY_SIDE if fits and stopping.most_starts(size.gradient) > 2 * SIDE_BY_SIDE else 1
        )

    def _try(self, start: Start, runs: list[Run]) -> None:
        coarse = self.plan.coarse
        factors = coarse.reduce(start.draw(len(runs)))
        joint = Descent.at(coarse.objective, factors, self.room, start.near)
        if start.converged:
            joint.assume(progress=0.0, restarted=True)
        self._show(coarse, joint)
        best_cost = stopping.tie_with(min(run.cost for run in self.runs), self._energy)
        self._descend(coarse, joint, JOINT_ITERATIONS, JOINT_TOL, best_cost)
        descents = [joint.only(at) for at in range(len(runs))]
        leader = min(descents, key=lambda descent: descent.costs[0])
        self._descend(coarse, leader, self.limits.n_iter_max, CONTEST_TOL, best_cost)
        for run, descent in zip(runs, descents, strict=True):
            run.costs = [cost + coarse.outside for cost in descent.histories[0].costs]
            run.minimum = coarse.expand(descent.point.factors)
            run.descent = descent
        for run in self._ranked(self.runs)[1:]:
            run.descent = None  # its steps' memory is far larger than its factors

    def _is_over(self) -> bool:
        if self.halted or len(self.runs) >= self.most:
            return True
        if not (ranked := self._ranked(self.runs)):
            return False
        best = ranked[0]
        if self._is_exact(best.cost):  # other exact fits may be easier to read
            exact_fits = sum(self._is_exact(run.cost) for run in ranked)
            return exact_fits >= EXACT_FITS or not self._is_degenerate(best)
        if self.limits.n_starts:
            return False
        return stopping.search_is_over(self._standing(ranked), len(self.runs), self.most)

    def _standing(self, ranked: list[Run]) -> Standing:
        best = ranked[0]
        noise = self._noise(best)
        if noise == "reached" and self.problem.may_have_wrong_signs(best.minimum):
            noise = "unknown"
        if noise == "missed" and self.plan.relaxed:  # the constraints will reshape the fit anyway
            noise = "unknown"
        if noise != "unknown":
            return Standing(noise)
        tied = [run for run in self._independent(best, ranked) if self._ties(run, best)]
        return Standing(
            noise,
            replicated=any(self._agreement(best, run) >= SAME_FACTORS for run in tied),
            dead_heat=any(abs(run.cost / best.cost - 1) < stopping.DEAD_HEAT for run in tied),
            degenerate=self._is_degenerate(best),
        )

    def _ranked(self, runs: list[Run]) -> list[Run]:
        """The sound runs by cost, but that one which is not degenerate wins a tie."""
        ranked = sorted((run for run in runs if run.cost < math.inf), key=lambda run: run.cost)
        tied = [run for run in ranked if self._ties(run, ranked[0])]
        if len(tied) < 2:
            return ranked
        winner = next((run for run in tied if not self._is_degenerate(run)), tied[0])
        return [winner, *(run for run in ranked if run is not winner)]

    def _ties(self, run: Run, best: Run) -> bool:
        return run.cost <= stopping.tie_with(best.cost, self._energy) or self._is_exact(run.cost)

    def _independent(self, best: Run, runs: list[Run]) -> list[Run]:
        return [run for run in runs if run is not best and (run.start.random or best.start.random)]

    def _noise(self, run: Run) -> Noise:
        # A slow descent may have stalled short of an exact fit, but a quick one has met the noise.
        tiny = self._error(run.cost) < stopping.UNRESOLVED
        if run.start.conclusive or (tiny and len(run.costs) <= JOINT_ITERATIONS):
            return "reached"
        if self.plan.noise_floor is None:
            return "unknown"
        low, high = self.plan.noise_floor
        if ridge := self.options.loss.ridge:
            components = self.problem.cancellation(run.minimum) * (self._energy - run.cost)
            high += RIDGE_BIAS * ridge * components
        if run.cost < low:
            return "unknown"
        return "reached" if run.cost <= high else "missed"

    def _is_exact(self, cost: float) -> bool:
        return self._error(cost) <= self.problem.exact

    def _is_degenerate(self, run: Run) -> bool:
        return self.problem.cancellation(run.factors or run.minimum) > stopping.DEGENERATE

    def _agreement(self, first: Run, second: Run) -> float:
        """The match score of two runs, at the last stage that both have reached."""
        if first.factors is None or second.factors is None:
            return self.problem.agreement(first.minimum, second.minimum).score
        return self.problem.agreement(first.factors, second.factors).score

    # Descents.

    def _finish(self, run: Run) -> Run:
        run.factors = run.minimum
        run.converged = self._is_exact(run.cost) and not self.plan.relaxed
        if run.converged or self.halted or len(run.costs) > self.limits.n_iter_max:
            return run
        coarse = self.plan.coarse
        outcome = self.plan.refine(run.factors, partial(self._go_on, run))
        if outcome is None and run.descent is not None:
            outcome = self._continue(run, coarse, run.descent, None)
        outcome = outcome or self._go_on(run, coarse, run.factors, None)
        run.factors = outcome.factors
        run.converged = outcome.converged
        return run

    def _go_on(self, run: Run, target: Subproblem, factors: Factors, steps: int | None) -> Outcome:
        descent = Descent.at(target.objective, target.reduce(factors), self.room, near=True)
        descent.assume(restarted=True)
        return self._continue(run, target, descent, steps)

    def _continue(
        self, run: Run, target: Subproblem, descent: Descent, steps: int | None
    ) -> Outcome:
        first = descent.iterations
        before = descent.costs[0] + target.outside
        left = self.limits.n_iter_max - (len(run.costs) - 1)
        converged = self._descend(target, descent, first + min(left, steps or left), 0.0)
        run.costs += [cost + target.outside for cost in descent.histories[0].costs[first + 1 :]]
        cost = descent.costs[0] + target.outside
        return Outcome(
            factors=target.expand(descent.point.factors),
            converged=converged,
            cost=cost,
            gain=1 - cost / before if before else 0.0,
            exhausted=self.halted or len(run.costs) > self.limits.n_iter_max,
        )

    def _descend(
        self, target: Subproblem, descent: Descent, steps: int, tol: float, bar: float = math.inf
    ) -> bool:
        """Iterate until a start is exact, or each has converged or cannot reach the cost ``bar``.

        Returns whether all have converged.
        """
        tolerance = Tolerance(
            tol=max(tol, self.limits.tol),
            work=target.objective.size.gradient,
            outside=target.outside,
            rounding=stopping.UNRESOLVED**2 * self._energy,
        )
        while math.isfinite(best := min(descent.costs)):
            moving = [history for history in descent.histories if not history.converged(tolerance)]
            if not moving or self._is_exact(best + target.outside):
                return True
            if all(history.hopeless(min(best, bar - target.outside)) for history in moving):
                break
            if descent.iterations >= min(steps, self.limits.n_iter_max) or self.halted:
                break
            descent.iterate()
            self._show(target, descent)
        return False

    def _error(self, cost: float) -> float:
        return math.sqrt(abs(cost) / self._energy)

    def _show(self, target: Subproblem, descent: Descent) -> None:
        """Tell the progress bar and the callback of the best fit so far."""
        cost, at = min((cost + target.outside, at) for at, cost in enumerate(descent.costs))
        callback = self.options.callback
        if cost <= self._shown[0]:
            factors = target.expand(descent.only(at).point.factors) if callback else None
            self._shown = (cost, factors)
        best_cost, best_factors = self._shown
        self.progress.step(self._error(best_cost))
        if callback and math.isfinite(best_cost):
            result, error = self.problem.result(self.problem.canonical(best_factors))
            self.halted = bool(callback(result, error))
