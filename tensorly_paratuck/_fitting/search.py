"""A whole search: starts compete on a coarse stage, and the best go on under the final loss."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from .. import _backend as xp
from .._optimize import tuning
from .competition import Competition
from .evidence import Evidence
from .model import Model, Start
from .runs import Runner
from .verdict import ABANDONED, Run, Verdict


class Search:
    def __init__(self, model: Model, runner: Runner) -> None:
        self.model = model
        self.runner = runner
        structure = model.terms.structure
        relaxed = structure.relaxed != structure or runner.reweigh is not None
        self.evidence = Evidence(model, relaxed)
        self.runs: list[Run] = []
        self.finished: list[Run] = []  # those that have their final loss
        self._competition = Competition(model, runner, self.evidence, self.runs)
        self._effort = 0  # the column-wise iterations so far

    def best(self) -> tuple[Run, Verdict]:
        """The winning run, and whether it was replicated."""
        if self.runner.options.warm:
            start = Start("init", lambda _: self.model.given_start(), random=False)
            self.runs.append(Run(start, self.model, start.draw(1)))
            self._finish(self.runs[0])
        else:
            self._competition.run()
            self._refine(self.evidence.ranked(self._competition.sound))
        return self._outcome()

    def further(self, free: Run, is_enough: Callable[[Run], bool]) -> tuple[Run, Verdict]:
        """The same after more starts: a ``free`` fit, and then random ones.

        They meet all the terms from the outset, which leads elsewhere than the competition did.
        """
        model = self.model
        first = Start("free", lambda _: model.placed(free.factors), random=free.start.random)
        later = (start for start in model.starts(self.runner.warm_up) if start.random)
        count = min(tuning.FURTHER_STARTS, self._competition.limit)
        for start in itertools.islice(itertools.chain([first], later), count):
            winner, verdict = self._outcome()
            # Known entries can keep every other start from the free fit, so it is always tried.
            spent = self._is_spent and not (start is first and model.request.known)
            if spent or (is_enough(winner) and verdict.is_settled):
                break
            with suppress(*xp.numerical_errors()):
                run = Run(start, model, start.draw(1))
                self._finish(run, winner)
                self.runs.append(run)
        return self._outcome()

    def _refine(self, ranked: list[Run]) -> None:
        """Take the most promising minima of the coarse stage to the final loss."""
        leader, relaxed = ranked[0], self.evidence.relaxed
        ended = leader.reason in ("exact", "n_iter_max", "callback")
        at_minimum = self.model.coarse.final and leader.reason not in ABANDONED
        if relaxed or not (ended or at_minimum):
            coarse = {run: replace(run, losses=[run.loss]) for run in ranked}
            self._finish_unlike(coarse)
            self._finish_twins(coarse)
        if not relaxed:  # so a minimum of the coarse stage has its final loss already
            self.finished = ranked

    def _finish_unlike(self, coarse: dict[Run, Run]) -> None:
        """The leader, and unlike minima that may overtake it. ``coarse`` has each run as it was."""
        leader, *others = coarse
        self._finish(leader)
        reach = 2 * max(coarse[leader].loss - leader.loss, 0.0)  # what another run may gain
        reach = math.inf if self.model.is_flexible else reach
        most = min(math.ceil(tuning.EARLY * len(self.runs)), tuning.CANDIDATES)
        for run in others:
            within_reach = run.loss - reach <= min(done.tie for done in self.finished)
            enough = len(self.finished) == most + self.evidence.relaxed
            if enough or not within_reach or self._is_spent:
                return
            if not any(self._are_alike(coarse[done], coarse[run]) for done in self.finished):
                self._finish(run, self._winner)

    def _finish_twins(self, coarse: dict[Run, Run]) -> None:
        """Up to two independent runs that shared the winner's minimum, and so may replicate it."""
        winner = self._winner
        judged = self.finished if self.evidence.relaxed else list(coarse)

        def is_twin(run: Run) -> bool:
            waiting = run not in self.finished and winner.is_independent_of(run)
            tied = run.loss <= coarse[winner].tie
            return waiting and tied and self._are_alike(coarse[winner], coarse[run])

        for run in itertools.islice(filter(is_twin, coarse), 2):
            if self._is_spent or self.evidence.verdict(winner, judged).is_settled:
                return
            self._finish(run, winner)

    def _are_alike(self, first: Run, second: Run) -> bool:
        return self.model.resemblance(first.factors, second.factors) >= tuning.SAME_FACTORS

    def _finish(self, run: Run, leader: Run | None = None) -> None:
        self.runner.finish(run, leader)
        self.finished.append(run)
        self._effort += len(run.losses) * bool(self.model.terms.structure.projections)

    @property
    def _is_spent(self) -> bool:
        """Whether no further run may be finished."""
        exhausted = len(self.finished) > 1 and self._effort > tuning.COLUMNWISE_EFFORT
        return exhausted or self.runner.monitor.halted

    @property
    def _winner(self) -> Run:
        return self.evidence.ranked(self.finished)[0]

    def _outcome(self) -> tuple[Run, Verdict]:
        winner = self._winner
        if winner.reason in ABANDONED:  # which can win a tie with a degenerate run
            self.runner.finish(winner)
        # A search that was cut short may not have come below the model that is zero.
        structure = self.model.request.structure
        free = [name for name in structure.moving if not structure.has_scale(name)]
        if winner.loss > 1 and free and self.runner.options.n_iter_max:
            zero = {free[0]: 0 * getattr(winner.factors, free[0])}
            winner.factors = structure.tied(winner.factors._replace(**zero))
            self.evidence.findings.clear()
        return winner, self.evidence.verdict(winner, self.finished)
