"""The multistart on the coarse stage: which starts are tried, and how many at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from .. import _backend as xp
from .._optimize import tuning
from .._optimize.descent import Descent, iteration_work
from .._optimize.loss import Terms
from .._optimize.objective import Factors, Objective
from .evidence import Evidence
from .model import Model, Start
from .runs import Runner
from .stopping import is_above_noise, is_over
from .verdict import Run


@dataclass
class Competition:
    model: Model
    runner: Runner
    evidence: Evidence
    runs: list[Run] = field(default_factory=list)

    @cached_property
    def limit(self) -> int:
        """The most starts of a default search."""
        most = round(tuning.SEARCH_WORK / iteration_work(self.model.work))
        highest = tuning.FLEXIBLE_STARTS if self.model.is_flexible else tuning.MOST_STARTS
        return min(max(most, tuning.FEWEST_STARTS), highest)

    def run(self) -> None:
        """Try starts until the search is over."""
        failure = None
        for runs in self._turns():
            leader = min(self.sound, key=lambda run: run.loss, default=None)
            self.runs += runs
            self.runner.monitor.show(0, starts=len(self.runs))
            try:
                self._try(runs, leader)
            except xp.numerical_errors() as error:
                failure = error
                for run in runs:
                    run.losses.clear()
            if self._is_over():
                break
        if not self.sound:
            raise ValueError(
                "Every start failed numerically. Try a lower rank, or another init or random_state."
            ) from failure

    def _turns(self) -> Iterator[list[Run]]:
        """The runs to begin side by side: each kind in turn, and what its fits suggest."""
        for start in self.model.starts(self._warm_up):
            runs = [Run(start, self.model) for _ in range(self._count(start))]
            yield runs
            if not self.sound:
                continue
            # The kind that has just found a fit is the likeliest to repeat it. It might repeat
            # an ambiguous one too, which other kinds would expose.
            best = self.evidence.ranked(self.sound)[0]
            quiet = self.evidence.leaves_only_noise(best)
            if best in runs and quiet and start.again:
                yield [Run(start.again, self.model)]
            elif best in runs and quiet and start.random and self.evidence.is_clear(best):
                yield [Run(start, self.model)]
            elif len(runs) > 1 and (parent := self._local_minimum(best)):
                near = self.model.perturbation(parent.factors, self._warm_up)
                if near:
                    yield [Run(near, self.model, parent=parent) for _ in range(self._count(near))]

    def _local_minimum(self, best: Run) -> Run | None:
        """The lowest run above the noise that is worth perturbing, and has not been yet."""
        parents = {run.parent for run in self.runs}
        runs = [run for run in self.sound if run not in parents]
        if not is_above_noise(self.model, best):  # so that only a repeat is missing
            runs = [run for run in runs if run.is_independent_of(best)]
        above = (run for run in runs if is_above_noise(self.model, run))
        return min(above, key=lambda run: run.loss, default=None)

    def _warm_up(
        self, objective: Objective, terms: Terms, factors: Factors, *, enough: float = 0.0
    ) -> Factors:
        """The second start can be brief if the first left only noise, which it need only repeat."""
        brief = len(self.runs) == 2 and any(map(self.evidence.leaves_only_noise, self.sound))
        iterations = tuning.BRIEF_WARM_UP if brief else tuning.WARM_UP_ITERATIONS
        return self.runner.warm_up(objective, terms, factors, enough=enough, iterations=iterations)

    @property
    def sound(self) -> list[Run]:
        """The runs that did not fail."""
        return [run for run in self.runs if run.loss < math.inf]

    def _count(self, start: Start) -> int:
        """How many starts to draw at once. The first two come alone, since they often suffice."""
        size = self.model.coarse.objective.size
        fit = tuning.SIDE_BY_SIDE * (size.numbers + size.gauss_newton_numbers) < self.runner.room
        small = tuning.FEW_STARTS * iteration_work(size) < tuning.SEARCH_WORK
        cheap = start.random and len(self.runs) >= 2 and fit and small
        count = start.together or (tuning.SIDE_BY_SIDE if cheap else 1)
        left = (self.runner.options.n_starts or self.limit) - len(self.runs)
        return max(min(count, left), 1)

    def _try(self, runs: list[Run], leader: Run | None) -> None:
        start, stage, terms = runs[0].start, self.model.coarse, self.model.terms
        factors = start.draw(len(runs))
        if start.kind == "algebraic":
            self.evidence.algebraic = factors
        factors = stage.reduce(factors)
        descent = Descent.at(stage.objective, terms.relaxed, factors, self.runner.room, start.near)
        if start.converged:
            descent.progress[:] = 0
        complete = terms.structure.relaxed == terms.structure
        stage = stage._replace(final=stage.final and not self.evidence.relaxed, feasible=complete)
        self.runner.descend(runs, stage, descent, leader, self._bar(start))

    def _bar(self, start: Start) -> float:
        """The loss that a start must promise to reach.

        The algebraic start is either near the noise or has failed. Another is then quicker, if the
        search is free to add one.
        """
        others = not self.runner.options.n_starts and not start.random
        judged = start.kind == "algebraic" and not self.model.terms.structure.is_penalised
        floor = self.model.noise_floor if others and judged else None
        return max(floor[1], tuning.UNRESOLVED**2) if floor else math.inf

    def _is_over(self) -> bool:
        count, asked = len(self.runs), self.runner.options.n_starts
        if self.runner.monitor.halted:
            return True
        if not self.sound:  # a start that fails numerically gives way to another
            return count >= max(asked or 0, self.limit)
        if count >= (asked or tuning.MOST_STARTS):
            return True
        best = self.evidence.ranked(self.sound)[0]
        if asked and not best.is_exact:
            return False
        verdict = self.evidence.verdict(best, self.sound)
        if best.is_exact and verdict.replicated:
            return True
        standing = self.evidence.standing(best)
        over = is_over(count, self.limit, standing, verdict)
        return over and (verdict.is_settled or not asked)
