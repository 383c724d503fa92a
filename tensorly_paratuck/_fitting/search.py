"""From many starts to one fit: they compete on a coarse subproblem, and the best are refined.

``stopping.py`` has the rule by which the search ends.
"""

import math
from functools import partial
from typing import NamedTuple

from .. import _backend as xp
from .._formats.report import Report
from . import stopping
from .descent import Descent
from .matching import matched_cosines
from .model import Factors, Problem, Start
from .options import Options
from .progress import Progress
from .runs import Run, Runner
from .stopping import SAME_FACTORS, Noise, Standing

SIDE_BY_SIDE = 4  # starts that run at once, where they cost little more than one
JOINT_ITERATIONS, JOINT_TOL = 30, 1e-4  # after which the best of those goes on alone
CONTEST_TOL = 1e-6  # to which starts compete
RIDGE_BIAS = 1.1  # times a ridge's penalty: by so much it may raise the best cost


class Verdict(NamedTuple):
    """Whether the winner was replicated."""

    replicated: bool | None = None
    nearest: Run | None = None  # of the independent starts
    agreement: float | None = None  # with that one


class Search:
    def __init__(self, problem: Problem, options: Options, room: float, progress: Progress) -> None:
        """``room`` is how many numbers the steps may hold."""
        self.options = options
        self.plan = problem.plan()
        self.runner = Runner(problem, options, room, progress)
        self.most_starts = options.limits.n_starts or stopping.most_starts(self.plan.work)
        self.runs: list[Run] = []
        self.verdict = Verdict()

    @property
    def problem(self) -> Problem:
        return self.runner.problem

    @property
    def halted(self) -> bool:
        """Whether the callback has stopped the fit."""
        return self.runner.halted

    def compete(self) -> list[Run]:
        """Try starts until the search is over. Returns the sound ones, the leader first."""
        failure = None
        for start in self.plan.starts(self.runner.warm_up):
            runs = [Run(start) for _ in range(self._count(start))]
            self.runs += runs
            self.runner.progress.starts(len(self.runs))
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
        coarse_cost = leader.cost
        finalists = [self._finish(leader)]
        reach = 2 * max(coarse_cost - leader.cost, 0.0)  # what refinement may gain another run
        affordable = self.problem.data.resident and not at_floor
        for run in ranked[1:] if affordable else []:
            bar = self._tie(min(finalist.cost for finalist in finalists))
            full = len(finalists) == stopping.most_finalists(self.most_starts)
            if full or self.halted or run.cost - reach > bar:
                break
            if all(self._agreement(finalist, run) < SAME_FACTORS for finalist in finalists):
                finalists.append(self._finish(run))
        winner = self._ranked(finalists)[0]
        self.verdict = self._judge(winner, ranked, at_floor)
        return winner

    def resume(self, run: Run, problem: Problem) -> tuple[Factors, float]:
        """Go on with a finished run, on the same problem with other weights."""
        factors = self.problem.explicit(run.factors)
        halted = self.halted
        self.runner = Runner(problem, self.options, self.runner.room, self.runner.progress)
        self.runner.halted = halted
        outcome = problem.descend_on_data(factors, partial(self.runner.go_on, run))
        run.factors = outcome.factors
        run.converged = outcome.converged
        return run.factors, run.cost

    def report(self, winner: Run, error: float) -> Report:
        """``error`` is that of the winner's factors as they are returned."""
        errors = (*map(self.runner.error, winner.costs[:-1]), error)
        finals = (error if run is winner else self.runner.error(run.cost) for run in self.runs)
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
            replicated=self.verdict.replicated,
            agreement=self.verdict.agreement,
            component_agreement=self._component_agreement(winner),
        )

    def _count(self, start: Start) -> int:
        """How many starts of a kind to draw at once."""
        size = self.plan.coarse.objective.size
        fit = SIDE_BY_SIDE * (size.numbers + size.gauss_newton_numbers) < self.runner.room
        small = stopping.most_starts(size.iteration) > 2 * SIDE_BY_SIDE
        count = SIDE_BY_SIDE if start.many and fit and small else 1
        return min(count, self.most_starts - len(self.runs))

    def _try(self, start: Start, runs: list[Run]) -> None:
        coarse, runner = self.plan.coarse, self.runner
        factors = coarse.reduce(start.draw(len(runs)))
        joint = Descent.at(coarse.objective, factors, runner.room, start.near)
        if start.converged:
            joint.assume(progress=0.0, restarted=True)
        runner.show(coarse, joint)
        bar = self._tie(min(run.cost for run in self.runs))
        runner.descend(coarse, joint, JOINT_ITERATIONS, JOINT_TOL, bar)
        descents = [joint.only(at) for at in range(len(runs))]
        best = min(descents, key=lambda descent: descent.costs[0])
        runner.descend(coarse, best, self.options.limits.n_iter_max, CONTEST_TOL, bar)
        for run, descent in zip(runs, descents, strict=True):
            run.costs = [cost + coarse.outside for cost in descent.histories[0].costs]
            run.minimum = descent.point.factors
            run.descent = descent
        for run in self._ranked(self.runs)[1:]:
            run.descent = None  # its steps' memory is far larger than its factors

    def _finish(self, run: Run) -> Run:
        coarse, runner = self.plan.coarse, self.runner
        run.factors = coarse.expand(run.minimum)
        run.converged = runner.is_exact(run.cost) and not self.plan.relaxed
        if run.converged or runner.is_spent(run):
            return run
        outcome = self.plan.refine(run.factors, partial(runner.go_on, run))
        if outcome is None and run.descent is not None:
            outcome = runner.extend(run, coarse, run.descent, None)
        if outcome is None:
            outcome = runner.go_on(run, coarse, run.factors, None)
        run.factors = outcome.factors
        run.converged = outcome.converged
        return run

    def _is_over(self) -> bool:
        if self.halted or len(self.runs) >= self.most_starts:
            return True
        if not (ranked := self._ranked(self.runs)):
            return False
        if self.runner.is_exact(ranked[0].cost):
            exact_fits = sum(self.runner.is_exact(run.cost) for run in ranked)
            return stopping.exact_search_is_over(exact_fits, self._is_degenerate(ranked[0]))
        if self.options.limits.n_starts:
            return False
        return stopping.search_is_over(self._standing(ranked), len(self.runs), self.most_starts)

    def _standing(self, ranked: list[Run]) -> Standing:
        best = ranked[0]
        noise = self._noise(best)
        if noise == "reached" and self.problem.may_have_wrong_signs(best.minimum):
            noise = "unknown"
        if noise == "missed" and self.plan.relaxed:  # the constraints will reshape the fit anyway
            noise = "unknown"
        if noise != "unknown":
            return Standing(noise)
        tied = [run for run in _independent(best, ranked) if run.cost <= self._tie(best.cost)]
        return Standing(
            noise,
            replicated=any(self._agreement(best, run) >= SAME_FACTORS for run in tied),
            dead_heat=any(abs(run.cost / best.cost - 1) < stopping.DEAD_HEAT for run in tied),
            degenerate=self._is_degenerate(best),
        )

    def _noise(self, run: Run) -> Noise:
        # A slow descent may have stalled short of an exact fit, but a quick one has met the noise.
        tiny = self.runner.error(run.cost) < stopping.UNRESOLVED
        if run.start.conclusive or (tiny and len(run.costs) <= JOINT_ITERATIONS):
            return "reached"
        if self.plan.noise_floor is None:
            return "unknown"
        low, high = self.plan.noise_floor
        if ridge := self.options.loss.ridge:
            components = self.problem.cancellation(run.minimum) * (self.runner.energy - run.cost)
            high += RIDGE_BIAS * ridge * components
        if run.cost < low:
            return "unknown"
        return "reached" if run.cost <= high else "missed"

    def _ranked(self, runs: list[Run]) -> list[Run]:
        """The sound runs by cost, but that one which is not degenerate wins a tie."""
        ranked = sorted((run for run in runs if run.cost < math.inf), key=lambda run: run.cost)
        tied = [run for run in ranked if run.cost <= self._tie(ranked[0].cost)]
        if len(tied) < 2:
            return ranked
        winner = next((run for run in tied if not self._is_degenerate(run)), tied[0])
        return [winner, *(run for run in ranked if run is not winner)]

    def _tie(self, cost: float) -> float:
        """The highest cost that ties with this one. Exact fits all tie."""
        energy = self.runner.energy
        return max(stopping.tie_with(cost, energy), self.problem.exact**2 * energy)

    def _is_degenerate(self, run: Run) -> bool:
        return self.problem.cancellation(run.factors or run.minimum) > stopping.DEGENERATE

    def _agreement(self, first: Run, second: Run) -> float:
        """The factor match score of two runs, at the last stage that both have reached."""
        if first.factors is None or second.factors is None:
            return self.plan.match(first.minimum, second.minimum, coarse=True)
        return self.plan.match(first.factors, second.factors, coarse=False)

    def _judge(self, winner: Run, ranked: list[Run], at_floor: bool) -> Verdict:
        certain = at_floor or self.runner.is_exact(winner.cost)
        if not (others := _independent(winner, ranked)):
            return Verdict(True if certain else None)
        scores = [self._agreement(winner, run) for run in others]
        best = max(scores)
        return Verdict(certain or best >= SAME_FACTORS, others[scores.index(best)], best)

    def _component_agreement(self, winner: Run) -> tuple[float, ...] | None:
        if (nearest := self.verdict.nearest) is None:
            return None
        ours = self.problem.shared(self.problem.canonical(winner.factors))
        theirs = self.problem.shared(nearest.factors or self.plan.coarse.expand(nearest.minimum))
        pairs = zip(ours, theirs, strict=True)
        return tuple(cosine for pair in pairs for cosine in matched_cosines(*pair))


def _independent(best: Run, runs: list[Run]) -> list[Run]:
    """The runs that can replicate the best: two starts without any randomness prove nothing."""
    return [run for run in runs if run is not best and (run.start.random or best.start.random)]
