"""The multistart: starts compete on a coarse stage, and the best go on under the final loss."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .. import _backend as xp
from .._optimize import tuning
from .._optimize.descent import Descent, iteration_work
from .model import Model, Start
from .runs import Runner
from .stopping import is_over, standing_of
from .verdict import Run, Verdict, judge


@dataclass
class Search:
    model: Model
    runner: Runner
    runs: list[Run] = field(default_factory=list)
    finished: list[Run] = field(default_factory=list)  # those that have their final loss
    _findings: dict[tuple[object, ...], Any] = field(default_factory=dict)
    _effort: int = 0  # the column-wise iterations so far

    def best(self) -> tuple[Run, Verdict]:
        """The winning run, and whether it was replicated."""
        if self.runner.options.warm:
            start = Start("init", lambda _: self.model.given_start(), random=False)
            self.runs.append(Run(start, self.model, start.draw(1)))
            self.runner.finish(self.runs[0])
            self.finished = list(self.runs)
        else:
            self._compete()
            self.finished = self._refine()
        return self._outcome()

    def further(self, free: Run, is_enough: Callable[[Run], bool]) -> tuple[Run, Verdict]:
        """The same after more starts: a ``free`` fit, and then random ones.

        They meet all the terms from the outset, which leads elsewhere than the competition did.
        """
        model = self.model
        first = Start("free", lambda _: model.placed(free.factors), random=free.start.random)
        later = (start for start in model.starts(self.runner.warm_up) if start.random)
        count = min(tuning.FURTHER_STARTS, self._most_starts)
        for start in itertools.islice(itertools.chain([first], later), count):
            winner, verdict = self._outcome()
            # Known entries can keep every other start from the free fit, so it is always tried.
            spent = self._is_spent(self.finished) and not (start is first and model.request.known)
            if spent or (is_enough(winner) and verdict.is_settled):
                break
            with suppress(*xp.numerical_errors()):
                run = Run(start, model, start.draw(1))
                self._finish(run, winner)
                self.runs.append(run)
                self.finished.append(run)
        return self._outcome()

    def _finish(self, run: Run, leader: Run | None = None) -> None:
        self.runner.finish(run, leader)
        self._effort += len(run.losses) * bool(self.model.terms.structure.projections)

    def _is_spent(self, finished: list[Run]) -> bool:
        """Whether no further run may be finished."""
        exhausted = len(finished) > 1 and self._effort > tuning.COLUMNWISE_EFFORT
        return exhausted or self.runner.monitor.halted

    def _outcome(self) -> tuple[Run, Verdict]:
        winner = self._ranked(self.finished)[0]
        if winner.reason in ("matched", "pruned"):  # which can win a tie with a degenerate run
            self.runner.finish(winner)
        # A search that was cut short may not have come below the model that is zero.
        structure = self.model.request.structure
        free = [name for name in structure.moving if not structure.has_scale(name)]
        if winner.loss > 1 and free and self.runner.options.n_iter_max:
            zero = {free[0]: 0 * getattr(winner.factors, free[0])}
            winner.factors = structure.tied(winner.factors._replace(**zero))
            self._findings.clear()
        return winner, self._verdict(winner, self.finished)

    def agreement(self, first: Run, second: Run) -> float:
        """The factor match score of two runs."""
        return self._found("match", first, second)

    def is_degenerate(self, run: Run) -> bool:
        return self._found("is_degenerate", run)

    def _verdict(self, winner: Run, finished: list[Run]) -> Verdict:
        return judge(winner, finished, self.agreement, self._is_unique)

    def _is_unique(self, run: Run) -> bool:
        return self._found("is_unique", run, error=abs(run.loss) ** 0.5)

    def _found(self, method: str, *runs: Run, **more: float) -> Any:
        """What a method of the model finds of runs, computed once for each of their losses."""
        key = method, *((run, run.loss) for run in runs)
        if key not in self._findings:
            factors = (run.factors for run in runs)
            self._findings[key] = getattr(runs[0].model, method)(*factors, **more)
        return self._findings[key]

    @property
    def _is_relaxed(self) -> bool:
        """Whether the starts compete under another loss than the final one."""
        structure = self.model.terms.structure
        return structure.relaxed != structure or self.runner.reweigh is not None

    @cached_property
    def _most_starts(self) -> int:
        most = round(tuning.SEARCH_WORK / iteration_work(self.model.work))
        return min(max(most, tuning.FEWEST_STARTS), tuning.MOST_STARTS)

    def _compete(self) -> None:
        """Try starts until the search is over."""
        failure = None
        for start in self.model.starts(self.runner.warm_up):
            runs = [Run(start, self.model) for _ in range(self._count(start))]
            leader = min(self._sound, key=lambda run: run.loss, default=None)
            self.runs += runs
            self.runner.monitor.show(0, starts=len(self.runs))
            try:
                self._try(start, runs, leader)
            except xp.numerical_errors() as error:
                failure = error
                for run in runs:
                    run.losses.clear()
            if self._is_over():
                break
        if not self._sound:
            raise ValueError(
                "Every start failed numerically. Try a lower rank, or another init or random_state."
            ) from failure

    @property
    def _sound(self) -> list[Run]:
        return [run for run in self.runs if run.loss < math.inf]

    def _count(self, start: Start) -> int:
        """How many starts to draw at once. The first two come alone, since they often suffice."""
        size = self.model.coarse.objective.size
        fit = tuning.SIDE_BY_SIDE * (size.numbers + size.gauss_newton_numbers) < self.runner.room
        small = 2 * tuning.SIDE_BY_SIDE * iteration_work(size) < tuning.SEARCH_WORK
        count = tuning.SIDE_BY_SIDE if start.random and self.runs[1:] and fit and small else 1
        left = (self.runner.options.n_starts or self._most_starts) - len(self.runs)
        return max(min(count, left), 1)

    def _try(self, start: Start, runs: list[Run], leader: Run | None) -> None:
        stage, terms = self.model.coarse, self.model.terms
        factors = stage.reduce(start.draw(len(runs)))
        descent = Descent.at(stage.objective, terms.relaxed, factors, self.runner.room, start.near)
        complete = terms.structure.relaxed == terms.structure
        stage = stage._replace(final=stage.final and not self._is_relaxed, feasible=complete)
        self.runner.descend(runs, stage, descent, leader)

    def _is_over(self) -> bool:
        count, asked = len(self.runs), self.runner.options.n_starts
        if self.runner.monitor.halted or count >= (asked or tuning.MOST_STARTS):
            return True
        if not self._sound:
            return not asked and count >= self._most_starts
        best = self._ranked(self._sound)[0]
        if asked and not best.is_exact:
            return False
        verdict = self._verdict(best, self._sound)
        if best.is_exact and verdict.replicated:
            return True
        limit = self._most_starts
        standing = standing_of(self.model, best, self.is_degenerate(best))
        return (verdict.is_settled or not asked) and is_over(count, limit, standing, verdict)

    def _refine(self) -> list[Run]:
        """Finish the best unlike minima, and then the starts that may replicate the winner."""
        ranked = self._ranked(self._sound)
        leader = ranked[0]
        ended = leader.reason in ("exact", "n_iter_max", "callback")
        at_minimum = self.model.coarse.final and leader.reason != "matched"
        if (ended or at_minimum) and not self._is_relaxed:
            return ranked

        minima = {run: Run(run.start, run.model, run.factors, [run.loss]) for run in ranked}

        def alike(first: Run, second: Run) -> bool:
            return self.agreement(minima[first], minima[second]) >= tuning.SAME_FACTORS

        self._finish(leader)
        finished = [leader]
        reach = 2 * max(minima[leader].loss - leader.loss, 0.0)  # what another run may gain so
        most = min(math.ceil(tuning.EARLY * len(self.runs)), tuning.CANDIDATES) + self._is_relaxed
        for run in ranked[1:]:
            within_reach = run.loss - reach <= min(own.tie for own in finished)
            if len(finished) == most or not within_reach or self._is_spent(finished):
                break
            if not any(alike(own, run) for own in finished):
                self._finish(run, self._ranked(finished)[0])
                finished.append(run)

        winner = self._ranked(finished)[0]
        # Unless a term was left out, a minimum of the coarse stage has its final loss already.
        evidence = finished if self._is_relaxed else ranked
        others = (run for run in ranked if run not in finished and winner.is_independent_of(run))
        twins = (run for run in others if run.loss <= minima[winner].tie and alike(winner, run))
        for run in itertools.islice(twins, 2):
            if self._is_spent(finished) or self._verdict(winner, evidence).is_settled:
                break
            self._finish(run, winner)
            finished.append(run)
        return evidence

    def _ranked(self, runs: list[Run]) -> list[Run]:
        """The runs by their loss, but that one which is not degenerate wins a tie."""
        ranked = sorted(runs, key=lambda run: run.loss)
        tied = [run for run in ranked if run.loss <= ranked[0].tie]
        sound = (run for run in tied if len(tied) > 1 and not self.is_degenerate(run))
        winner = next(sound, ranked[0])
        return [winner, *(run for run in ranked if run is not winner)]
