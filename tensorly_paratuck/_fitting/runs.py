"""Taking runs to their end: the descent on one stage, and the loop over the stages."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .._optimize import tuning
from .._optimize.descent import Descent, window_gain
from .._optimize.loss import Terms
from .._optimize.objective import Factors, Objective
from .model import Model, Stage
from .monitor import Monitor
from .options import Options
from .verdict import Run


@dataclass
class Runner:
    """Makes all the descents of a fit."""

    options: Options
    energy: float  # of the data, of which a run's losses are shares
    room: float  # how many numbers the steps may hold
    monitor: Monitor
    reweigh: Callable[[Model, Factors], Model] | None = None  # for a robust loss

    def warm_up(self, objective: Objective, terms: Terms, factors: Factors) -> Factors:
        descent = Descent.at(objective, terms, factors, self.room)
        for _ in range(min(tuning.WARM_UP_ITERATIONS, self.options.n_iter_max)):
            if descent.converged(tuning.WARM_UP_TOL).all():
                break
            descent.iterate()
        return descent.point.factors

    def finish(self, run: Run, leader: Run | None = None) -> None:
        """Take a run to a minimum of the final loss, or until it has matched the ``leader``.

        Each stage is built from the present factors: by compressing the data around them, by
        weighing its entries anew, or by updating the multipliers of the constraints. The loop ends
        with a final stage, or with one that gains next to nothing.
        """
        run.factors = run.model.prepared(run.factors)
        terms = run.model.terms.following(run.factors)
        previous = descent = None
        feasible = [run.factors] if terms.multipliers else []
        reweighings = iter(range(1, tuning.REWEIGHINGS))
        for _ in range(self.options.n_iter_max + 1):
            model = run.model
            if self.reweigh and (previous is None or terms.is_feasible) and next(reweighings, 0):
                run.model = self.reweigh(model, run.factors)
            stage = run.model.stage(run.factors, previous)
            previous = run.factors
            own = Descent.at(stage.objective, terms, stage.reduce(previous), self.room, near=True)
            most = math.inf
            if terms.multipliers and stage.final:  # whose rounds are so alike that steps carry over
                most = 1
                own.state = own.state if descent is None else descent.state
            final = stage.final and run.model is model and not terms.multipliers
            outside = (
                stage.outside + run.model.offset - sum(own.constant for own in terms.multipliers)
            )
            stage = stage._replace(final=final, outside=outside)
            descent = self.descend([run], stage, own, leader, most)

            gain = (descent.costs[0][0] - descent.costs[-1][0]) / self.energy
            settled = gain <= self._least_gain(run, len(descent.costs) - 1)
            # Multipliers that are updated far from a minimum can run away.
            if terms.multipliers and (
                settled or gain * self.energy < tuning.NEAR_MINIMUM * terms.ascent(run.factors)
            ):
                terms = terms.following(run.factors)
                feasible = self._best_feasible([run.factors, *feasible], stage, terms)
            if final or run.reason in ("n_iter_max", "callback", "matched", "failed"):
                break
            if settled and terms.is_feasible:
                run.reason = "exact" if run.is_exact else "tol"
                break
        if terms.multipliers and run.reason != "matched":
            self._enforce(run, feasible, stage, descent.terms)

    def _least_gain(self, run: Run, iterations: int) -> float:
        """The convergence rule, for a stage of so many iterations."""
        share = window_gain(self.options.tol) * min(iterations / tuning.WINDOW, 1.0)
        return max(share, self.options.tol) * abs(run.loss) + tuning.UNRESOLVED**2

    def _best_feasible(self, visited: list[Factors], stage: Stage, terms: Terms) -> list[Factors]:
        """Of some factors, once they are projected, the feasible ones with the least loss."""
        projected = [terms.projected(factors) for factors in visited]
        feasible = [factors for factors, met in projected if met]
        return sorted(feasible, key=lambda factors: _cost(factors, stage, terms))[:1]

    def _enforce(self, run: Run, feasible: list[Factors], stage: Stage, last: Terms) -> None:
        """End a run at the best feasible point that it has visited."""
        feasible = self._best_feasible([run.factors, *feasible], stage, last)
        run.factors = feasible[0] if feasible else last.projected(run.factors)[0]
        outside = stage.outside + sum(own.constant for own in last.multipliers)
        run.losses[-1] = (_cost(run.factors, stage, last) + outside) / self.energy
        if not feasible:
            run.reason = "infeasible"

    def descend(
        self,
        runs: list[Run],
        stage: Stage,
        descent: Descent,
        leader: Run | None,
        most: float = math.inf,
        shown: bool = True,
    ) -> Descent:
        """Iterate until each run has a reason to stop, or ``most`` times.

        ``shown`` says that the callback may see the runs.
        """

        def factors(at: int) -> Factors:
            return stage.expand((descent.only([at]) if runs[1:] else descent).point.factors)

        while True:
            fresh = len(descent.costs) > 1 or not runs[0].losses
            for run, cost in zip(runs, descent.costs[-1].tolist(), strict=True):
                run.losses[len(run.losses) - (not fresh) :] = [(cost + stage.outside) / self.energy]
            best = min(runs, key=lambda run: run.loss)
            if fresh:
                self.monitor.step(best, (lambda: factors(runs.index(best))) if shown else None)  # noqa: B023
            self._set_reasons(
                runs, stage, descent, min(best, leader or best, key=lambda run: run.loss)
            )
            for at, run in enumerate(runs):
                if (
                    leader
                    and not run.reason
                    and _has_matched(run, leader, partial(factors, at), descent)
                ):
                    run.reason = "matched"
            active = [at for at, run in enumerate(runs) if not run.reason]
            over = not active or len(descent.costs) > most
            if over or len(active) == 1 < len(runs):
                for at, run in enumerate(runs):
                    run.factors = factors(at)
                if over:
                    return descent
                runs, descent = [runs[active[0]]], descent.only(active)
            descent.iterate()

    def _set_reasons(self, runs: list[Run], stage: Stage, descent: Descent, best: Run) -> None:
        """Give each run the first reason that it has to stop, or none."""
        tol, energy = self.options.tol, self.energy
        converged = descent.converged(tol if stage.final else tuning.ROUGH * tol, stage.outside)
        stagnated = descent.stagnated(tol, stage.outside, energy)
        recent, latest = descent.gain(4) / energy, descent.gain(2) / energy
        # On a large problem, a slow descent must gain more to be worth its work.
        size = (stage.objective.size.gradient / tuning.LARGE_GRADIENT) ** 2
        worthwhile = min(size * 3 * window_gain(tol), tuning.WORTHWHILE)
        for at, run in enumerate(runs):
            reasons = {
                "failed": run.loss == math.inf,
                "exact": run.is_exact,
                "tol": converged[at],
                "slow": stagnated[at],
                "callback": self.monitor.halted,
                "n_iter_max": len(run.losses) > self.options.n_iter_max,
                "pruned": run.loss - tuning.HORIZON * recent[at] > best.tie
                or any(own.is_exact for own in runs),
                "effort": size > 1 and recent[at] < min(worthwhile * run.loss, 10 * latest[at]),
            }
            run.reason = next((reason for reason, holds in reasons.items() if holds), "")


def _cost(factors: Factors, stage: Stage, terms: Terms) -> float:
    """Without the augmented Lagrangian's own terms."""
    plain = replace(terms, multipliers=())
    return float(plain.evaluate(stage.objective, stage.reduce(factors)).cost[0])


def _has_matched(run: Run, leader: Run, factors: Callable[[], Factors], descent: Descent) -> bool:
    """Whether a run is about to reach the leader's minimum, and so need not go on."""
    # A descent approaches its minimum from above, but a Lagrangian approaches it from below.
    excess = abs(run.loss - leader.loss) if descent.terms.multipliers else run.loss - leader.loss
    if not 0 <= excess <= leader.tie - leader.loss:
        return False
    if matched := run.model.match(leader.factors, factors()) >= tuning.SAME_MINIMUM:
        run.losses[-1] = leader.loss + excess
    return matched
