"""Taking runs to their end: the loop over the stages, and the descent on one of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._optimize import tuning
from .._optimize.descent import Descent, window_gain
from .._optimize.loss import Terms
from .._optimize.objective import Factors, Objective
from .model import Model, Stage
from .monitor import Monitor
from .options import Options
from .verdict import ABANDONED, Run

CUT_SHORT = ("n_iter_max", "callback")


@dataclass
class Runner:
    """Makes all the descents of a fit."""

    options: Options
    energy: float  # of the data, of which a run's losses are shares
    room: float  # how many numbers the steps may hold
    monitor: Monitor
    reweigh: Callable[[Model, Factors], Model] | None = None  # for a robust loss

    def warm_up(
        self,
        objective: Objective,
        terms: Terms,
        factors: Factors,
        *,
        enough: float = 0.0,
        iterations: int = tuning.WARM_UP_ITERATIONS,
    ) -> Factors:
        descent = Descent.at(objective, terms, factors, self.room)
        for _ in range(min(iterations, self.options.n_iter_max)):
            if (descent.converged(tuning.WARM_UP_TOL) | (descent.costs[-1] < enough)).all():
                break
            descent.iterate()
        return descent.point.factors

    def finish(self, run: Run, leader: Run | None = None) -> None:
        """Take a run to a minimum of the final loss, or until it cannot beat the ``leader``."""
        model, terms = run.model, run.model.terms
        if terms.structure.relaxed != terms.structure:
            run.losses.clear()  # which were those of another loss
        run.model = self.reweigh(model, run.factors) if self.reweigh else model
        run.factors = start = model.prepared(run.factors)
        if self.monitor.is_waiting and terms.structure.projections:
            first = self._feasible(replace(run, losses=[math.inf]), terms, None)
            self.monitor.offer(first)
            start = first.factors

        stage = self._through_stages(run, terms, leader)

        if terms.structure.projections and run.reason not in ABANDONED:
            self._feasible(run, terms, stage)
            # A stage that softens a constraint may have led away from a better feasible start.
            if (loss := self._loss(start, terms, stage)) < run.loss and model.is_feasible(start):
                run.factors, run.losses[-1] = start, loss
            run.reason = run.reason if model.is_feasible(run.factors) else "infeasible"

    def _through_stages(self, run: Run, terms: Terms, leader: Run | None) -> Stage:
        """Descend on one stage after another, and return the last.

        Each stage is built from the present factors: by weighing the data's entries anew, by
        compressing the data around them, or by raising a coupling. The loop ends with a final
        stage, or with a feasible one that gains next to nothing.
        """
        stage, state, reweighings = None, None, tuning.REWEIGHINGS if self.reweigh else 0
        while True:
            stage = _following(run, stage)
            stage = stage._replace(final=stage.final and not reweighings)
            factors = stage.reduce(run.factors)
            descent = Descent.at(stage.objective, terms, factors, self.room, bool(run.losses))
            if stage.coupling and state:  # such stages are so alike that the momentum still holds
                descent.state = state
            descent = self.descend([run], stage, descent, leader)
            state = descent.state
            if stage.final or run.reason in (*CUT_SHORT, "matched", "failed"):
                return stage
            if not stage.feasible:
                if leader and run.loss > leader.tie:  # and a stronger coupling only adds to it
                    run.reason = "pruned"
                    return stage
            elif self._is_settled(run, descent):
                run.reason = "exact" if run.is_exact else "tol"
                return stage
            elif self.reweigh and reweighings:
                run.model, reweighings = self.reweigh(run.model, run.factors), reweighings - 1

    def _is_settled(self, run: Run, descent: Descent) -> bool:
        """The convergence rule, for the gain of a whole stage."""
        gain, iterations = descent.costs[0][0] - descent.costs[-1][0], len(descent.costs) - 1
        # Compressing the data again costs as much as a window of iterations.
        windows = min(iterations / tuning.WINDOW, 1.0) if self.reweigh else 1.0
        share = window_gain(self.options.tol) * windows
        least = max(share, self.options.tol) * abs(run.loss) + tuning.UNRESOLVED**2
        return bool(gain <= least * self.energy)

    def _feasible(self, run: Run, terms: Terms, stage: Stage | None) -> Run:
        """The run, hurried through the stages that remain until it meets its constraints."""
        for _ in range(tuning.CLOSINGS):
            if run.model.is_feasible(run.factors):
                break
            stage = _following(run, stage)
            descent = Descent.at(stage.objective, terms, stage.reduce(run.factors), self.room)
            descent.iterate()
            run.factors = stage.expand(descent.factors(0))
            run.losses[-1] = math.inf
        if run.loss == math.inf:
            run.losses[-1] = self._loss(run.factors, terms, stage or _following(run, None))
        return run

    def _loss(self, factors: Factors, terms: Terms, stage: Stage) -> float:
        cost = terms.evaluate(stage.objective, stage.reduce(factors)).cost
        return (float(cost[0]) + stage.outside) / self.energy

    def descend(
        self,
        runs: list[Run],
        stage: Stage,
        descent: Descent,
        leader: Run | None,
        bar: float = math.inf,
    ) -> Descent:
        """Iterate until each run has a reason to stop, such as no promise to reach the ``bar``."""
        while True:
            # A stage begins where the last one ended, which is no further iteration.
            fresh = len(descent.costs) > 1 or not runs[0].losses
            for at, run in enumerate(runs):
                loss = float(descent.costs[-1][at] + stage.outside) / self.energy
                run.losses[len(run.losses) - (not fresh) :] = [loss]
                run.factors = stage.expand(descent.factors(at))
            if fresh:
                self.monitor.step(min(runs, key=lambda run: run.loss), stage.feasible)
            self._set_reasons(runs, stage, descent, leader, bar)
            active = [at for at, run in enumerate(runs) if not run.reason]
            if not active:
                return descent
            if len(active) == 1 < len(runs):  # other numbers of runs would make JAX compile again
                bar = min(bar, *(run.tie for run in runs))
                runs, descent = [runs[active[0]]], descent.only(active)
            descent.iterate()

    def _set_reasons(
        self, runs: list[Run], stage: Stage, descent: Descent, leader: Run | None, bar: float
    ) -> None:
        """Give each run the first reason that it has to stop, or none."""
        tol = self.options.tol
        least_gain = tol if stage.final else tuning.ROUGH * tol
        if stage.coupling:
            least_gain = max(least_gain, tuning.COUPLING_GAIN * window_gain(tol))
        converged = descent.converged(least_gain, stage.outside)
        stagnated = descent.stagnated(tol, stage.outside, self.energy)
        recent, latest = descent.gain(4) / self.energy, descent.gain(2) / self.energy
        bar = min(bar, *(run.tie for run in [*runs, leader] if run))
        # On a large problem, a slow descent must gain more to be worth its work.
        size = (stage.objective.size.gradient / tuning.LARGE_GRADIENT) ** 2
        worthwhile = min(size * 3 * window_gain(tol), tuning.WORTHWHILE) * (size > 1)
        for at, run in enumerate(runs):
            reasons = {
                "failed": run.loss == math.inf,
                "exact": run.is_exact,
                "tol": converged[at],
                "slow": stagnated[at],
                "callback": self.monitor.halted,
                "n_iter_max": len(run.losses) > self.options.n_iter_max,
                "pruned": run.loss - tuning.HORIZON * recent[at] > bar
                or any(other.is_exact for other in runs),
                "effort": recent[at] < min(worthwhile * run.loss, 10 * latest[at]),
            }
            run.reason = next((reason for reason, holds in reasons.items() if holds), "")
            if leader and not run.reason and _has_matched(run, leader, stage):
                # It counts as no better than the leader.
                run.reason, run.losses[-1] = "matched", leader.loss + abs(run.loss - leader.loss)


def _following(run: Run, last: Stage | None) -> Stage:
    """The next stage of a run."""
    stage = run.model.stage(run.factors, last)
    return stage._replace(origin=run.factors, outside=stage.outside + run.model.offset)


def _has_matched(run: Run, leader: Run, stage: Stage) -> bool:
    """Whether a run is about to reach the leader's minimum, and so need not go on."""
    # A descent approaches its minimum from above, but a growing coupling approaches it from below.
    excess = abs(run.loss - leader.loss) if stage.coupling else run.loss - leader.loss
    tied = 0 <= excess <= leader.tie - leader.loss
    return tied and run.model.resemblance(leader.factors, run.factors) >= tuning.SAME_MINIMUM
