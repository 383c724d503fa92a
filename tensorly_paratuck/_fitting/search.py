"""From many starts to one fit: they compete on a coarse level, and the best go on to the data."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

from .. import _backend as xp
from .._formats.report import Report
from .._subspaces.compression import total
from . import stopping
from .descent import Descent
from .model import Factors, Objective, Outcome, Problem, Start, Subproblem
from .options import Options
from .progress import Progress
from .stopping import AGREEMENT, FINISH_SECONDS, TIE, Budget, History, Limits, Trial


@dataclass(eq=False)
class Run:
    """One start and what became of it."""

    kind: str
    costs: list[float] = field(default_factory=lambda: [math.inf])  # over the whole data
    descent: Descent | None = None  # on the coarse level, while the start may still win
    factors: Factors = None  # in the data's coordinates, once finished
    converged: bool = False
    cancellation: float | None = None
    history: History | None = None  # of its last descent

    @property
    def cost(self) -> float:
        return self.costs[-1]


@dataclass
class Search:
    problem: Problem
    options: Options
    budget: Budget
    progress: Progress
    halted: bool = False  # by the callback
    runs: list[Run] = field(default_factory=list)
    _best: tuple[float, Factors] = (math.inf, None)

    @property
    def limits(self) -> Limits:
        return self.options.limits

    def compete(self) -> list[Run]:
        """Try starts until more would not pay. Returns the distinct minima near the best."""
        problem, wanted, failure = self.problem, self.limits.n_starts, None
        batch, trials = stopping.batch_size(problem.coarse.objective.size, self.budget), []
        for start in problem.starts(self.warm_up):
            count = min(batch if start.many else 1, (wanted or math.inf) - len(self.runs))
            runs = [Run(start.kind) for _ in range(int(count))]
            self.runs += runs
            self.progress.starts(len(self.runs))
            try:
                self._try(start, runs)
            except xp.numerical_errors() as error:
                failure = error
            best = min(runs, key=lambda run: run.cost)
            trials.append(Trial(best.cost, len(best.costs) - 1, len(self.runs), self.budget.spent))
            if (start.conclusive and wanted is None and failure is None) or self._enough(trials):
                break
        if not (finalists := self._finalists()):
            raise ValueError(
                "Every start failed numerically. Try a lower rank, or another init or random_state."
            ) from failure
        return finalists

    def refine(self, finalists: list[Run]) -> Run:
        """Take the best minimum to convergence on the data, and any that could replace it."""
        lead, spent = finalists[0].cost, self.budget.spent
        done = [self._finish(finalists[0])]
        gain, price = lead - done[0].cost, self.budget.spent - spent
        for run in finalists[1:] if self.problem.data.resident else []:
            best = self._winner(done)
            if self.halted or (not self.limits.n_starts and price * len(done) > FINISH_SECONDS):
                break
            tie = 0.0 if self._readable(best) or self._degenerate(run) else TIE * best.cost
            if run.cost - 2 * abs(gain) < best.cost + tie:
                done.append(self._finish(run))
        return self._winner(done)

    def resume(self, run: Run, problem: Problem) -> tuple[Factors, float]:
        """Go on with a finished run, on the same problem with other weights."""
        self.problem, self._best, run.history = problem, (math.inf, None), None
        go_on = partial(self._go_on, run)
        outcome = problem.refine(run.factors, go_on) or go_on(problem.coarse, run.factors, None)
        run.factors, run.converged = outcome.factors, outcome.converged
        return run.factors, run.cost

    def report(self, winner: Run, error: float) -> Report:
        """``error`` is that of the winner's factors as they are returned."""
        errors = (*map(self._error, winner.costs[:-1]), error)
        finals = tuple(error if run is winner else self._error(run.cost) for run in self.runs)
        kinds = tuple(run.kind for run in self.runs)
        stack, fixed = self.problem.data.stack, self.problem.coarse.objective.constraints.fixed
        found = error, errors, winner.converged, len(errors) - 1, winner.kind, finals, kinds
        return Report(*found, stack.missing, tuple(sorted(fixed)))

    def warm_up(self, objective: Objective, factors: Factors) -> Factors:
        descent, (steps, tol) = Descent.at(objective, factors, self.budget), stopping.WARM_UP
        for _ in range(min(steps, self.limits.n_iter_max)):
            if not all(history.converged(tol) for history in descent.histories):
                descent.iterate()
        return descent.point.factors

    def _try(self, start: Start, runs: list[Run]) -> None:
        level, bar = self.problem.coarse, min(run.cost for run in self.runs)
        descent = Descent.at(level.objective, level.reduce(start.draw(len(runs))), self.budget)
        descent.near = start.near
        if start.converged:
            descent.histories = [
                h._replace(progress=0.0, restarted=True) for h in descent.histories
            ]
        self._show(level, descent)
        self._descend(level, descent, *stopping.TRIAL, bar)
        descents = [descent.only(at) for at in range(len(runs))]
        front = min(descents, key=lambda descent: descent.costs[0])
        self._descend(level, front, *stopping.LEAD, bar * (1 - AGREEMENT))
        for run, alone in zip(runs, descents, strict=True):
            run.descent, run.history = alone, alone.histories[0]
            run.costs = [cost + level.outside for cost in run.history.costs]
        finalists = self._finalists()
        for run in self.runs:
            run.descent = run.descent if run in finalists else None

    def _enough(self, trials: list[Trial]) -> bool:
        best, wanted = min(self.runs, key=lambda run: run.cost), self.limits.n_starts
        if self.halted or len(self.runs) == wanted:
            return True
        if self._is_exact(best.cost):  # other exact fits may be easier to read
            exact = [run for run in self.runs if self._is_exact(run.cost)]
            return not self._degenerate(self._finalists()[0]) or len(exact) >= stopping.FINALISTS
        if wanted is not None:
            return False
        suspect = best.descent is not None and self.problem.suspect(best.descent.point.factors)
        bounds, ridge = self.problem.bounds, self.options.loss.ridge
        if ridge and best.descent is not None:
            ratio = self.problem.cancellation(best.descent.point.factors)
            bounds = stopping.raised(
                bounds, ridge * min(ratio, 1 / ridge**0.5) * (self._energy - best.cost)
            )
        return stopping.enough_starts(trials, bounds, self._energy, suspect)

    def _finalists(self) -> list[Run]:
        alive = [run for run in self.runs if run.descent and math.isfinite(run.cost)]
        alive.sort(key=lambda run: run.cost)
        if alive and self._is_exact(alive[0].cost):
            return sorted((r for r in alive if self._is_exact(r.cost)), key=self._degenerate)[:1]
        chosen = alive[:1]
        for run in alive[1:]:
            distinct = run.cost > chosen[-1].cost * (1 + AGREEMENT)
            if distinct and run.cost <= chosen[0].cost * (1 + stopping.FINAL_MARGIN):
                chosen.append(run)
        return chosen[: stopping.FINALISTS]

    def _winner(self, done: list[Run]) -> Run:
        """The best run, or one that ties with it and can be read."""
        best = min(done, key=lambda run: run.cost)
        if len(done) == 1:
            return best
        tied = [run for run in done if run.cost <= best.cost + TIE * best.cost]
        return min(tied, key=lambda run: (self._degenerate(run), not run.converged, run.cost))

    def _degenerate(self, run: Run) -> bool:
        if run.cancellation is None:
            factors = run.factors or (run.descent and run.descent.point.factors)
            run.cancellation = self.problem.cancellation(factors)
        return run.cancellation > stopping.DEGENERATE

    def _readable(self, run: Run) -> bool:
        return run.converged and not self._degenerate(run)

    def _finish(self, run: Run) -> Run:
        level, descent = self.problem.coarse, run.descent
        assert descent is not None
        exact = level.final and self._is_exact(run.cost)
        outcome: Outcome | None = Outcome(factors := level.expand(descent.point.factors), exact)
        if not (exact or self.halted or len(run.costs) > self.limits.n_iter_max):
            outcome = self.problem.refine(factors, partial(self._go_on, run))
        if outcome is None:
            outcome = self._continue(run, level, descent, None)
        run.factors, run.converged = outcome.factors, outcome.converged
        return run

    def _go_on(self, run: Run, level: Subproblem, factors: Factors, steps: int | None) -> Outcome:
        descent = Descent.at(level.objective, level.reduce(factors), self.budget, run.history)
        return self._continue(run, level, descent, steps)

    def _continue(
        self, run: Run, level: Subproblem, descent: Descent, steps: int | None
    ) -> Outcome:
        first, before = descent.iterations, descent.costs[0] + level.outside
        left = self.limits.n_iter_max - (len(run.costs) - 1)
        converged = self._descend(level, descent, first + min(left, steps or left), 0.0)
        run.costs += [cost + level.outside for cost in descent.histories[0].costs[first + 1 :]]
        run.history, run.cancellation = descent.histories[0], None
        cost, exhausted = descent.costs[0] + level.outside, len(run.costs) > self.limits.n_iter_max
        gain = 1 - cost / before if before else 0.0
        factors = level.expand(descent.point.factors)
        return Outcome(factors, converged, cost, gain, exhausted or self.halted)

    def _descend(
        self, level: Subproblem, descent: Descent, steps: int, tol: float, bar: float = math.inf
    ) -> bool:
        """Iterate until a start is exact, or each is done. Returns whether all have converged."""
        tol, steps = max(tol, self.limits.tol), min(steps, self.limits.n_iter_max)
        outside, rounding = level.outside, stopping.UNRESOLVED**2 * self._energy
        while math.isfinite(best := min(descent.costs)):
            moving = [h for h in descent.histories if not h.converged(tol, outside, rounding)]
            if not moving or self._is_exact(best + outside):
                return True
            if all(
                h.hopeless(min(best, bar - outside)) or self._given_up(h, level) for h in moving
            ):
                break
            if descent.iterations >= steps or self.halted:
                break
            descent.iterate()
            self._show(level, descent)
        return False

    def _given_up(self, history: History, level: Subproblem) -> bool:
        if history.seconds <= stopping.DEAR_DESCENT:  # the bounds may cost a compression
            return False
        return history.given_up(self.limits.tol, level.outside, self.problem.bounds.least)

    @cached_property
    def _energy(self) -> float:
        return total(self.problem.data)

    def _error(self, cost: float) -> float:
        return math.sqrt(abs(cost) / self._energy)

    def _is_exact(self, cost: float) -> bool:
        return self._error(cost) <= self.problem.exact

    def _show(self, level: Subproblem, descent: Descent) -> None:
        cost, at = min((cost + level.outside, at) for at, cost in enumerate(descent.costs))
        callback = self.options.callback
        if cost <= self._best[0]:
            self._best = cost, callback and level.expand(descent.only(at).point.factors)
        self.progress.step(self._error(self._best[0]))
        if callback and math.isfinite(self._best[0]):
            self.halted = bool(
                callback(*self.problem.result(self.problem.canonical(self._best[1])))
            )
