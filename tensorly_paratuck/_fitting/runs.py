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
from .verdict import Run

INTERRUPTED = ("n_iter_max", "callback", "matched", "failed")  # the reasons that end any stage loop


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

        Each stage is built from the present factors: by weighing the data's entries anew, by
        compressing the data around them, or by updating the multipliers of the constraints. The
        loop ends with a final stage, or with one that gains next to nothing.
        """
        run.factors = run.model.prepared(run.factors)
        terms = run.model.terms.following(run.factors)
        best, previous, state = run.factors, None, None
        reweighings = tuning.REWEIGHINGS if self.reweigh else 0
        for _ in range(self.options.n_iter_max + 1):
            model = run.model
            if self.reweigh and reweighings and (previous is None or terms.is_feasible):
                run.model = self.reweigh(model, run.factors)
                reweighings -= 1
            stage = run.model.stage(run.factors, previous)
            previous = run.factors
            descent = Descent.at(
                stage.objective, terms, stage.reduce(previous), self.room, bool(run.losses)
            )
            # The rounds of an augmented Lagrangian are so alike that one descent runs through them.
            in_rounds = stage.final and bool(terms.multipliers)
            descent.state = state if in_rounds and state else descent.state
            stage = stage._replace(
                final=stage.final and run.model is model and not terms.multipliers,
                outside=stage.outside + run.model.offset,
            )
            descent = self.descend([run], stage, descent, leader, 1 if in_rounds else math.inf)
            state = descent.state
            if stage.final or run.reason in INTERRUPTED:
                break

            gain = float(descent.costs[0][0] - descent.costs[-1][0])
            if not run.reason:  # whose steps may have failed, although they predict a gain
                gain = max(gain, float(descent.progress[0] * descent.costs[-1][0]))
            settled = gain <= self._least_gain(run, len(descent.costs) - 1)
            # Multipliers that are updated far from a minimum can run away.
            if terms.multipliers and (
                settled or gain < tuning.NEAR_MINIMUM * terms.ascent(run.factors)
            ):
                terms = terms.following(run.factors)
                best, _ = _best_feasible(run.factors, best, stage, terms)
            if settled and terms.is_feasible:
                run.reason = "exact" if run.is_exact else "tol"
                break
        if terms.multipliers and run.reason != "matched":
            run.factors, cost = _best_feasible(run.factors, best, stage, terms)
            run.losses[-1] = (
                min(cost, _cost(run.factors, stage, terms)) + stage.outside
            ) / self.energy
            run.reason = "infeasible" if cost == math.inf else run.reason

    def _least_gain(self, run: Run, iterations: int) -> float:
        """The convergence rule, for a stage of so many iterations."""
        share = window_gain(self.options.tol) * min(iterations / tuning.WINDOW, 1.0)
        return (max(share, self.options.tol) * abs(run.loss) + tuning.UNRESOLVED**2) * self.energy

    def descend(
        self, runs: list[Run], stage: Stage, descent: Descent, leader: Run | None, most: float
    ) -> Descent:
        """Iterate until each run has a reason to stop, or at ``most`` so many times."""
        outside = stage.outside - descent.terms.constant
        while True:
            # A stage begins where the last one ended, which is no further iteration.
            fresh = len(descent.costs) > 1 or not runs[0].losses
            for at, run in enumerate(runs):
                run.losses[len(run.losses) - (not fresh) :] = [
                    float(descent.costs[-1][at] + outside) / self.energy
                ]
                run.factors = stage.expand(descent.factors(at))
            if fresh:
                self.monitor.step(min(runs, key=lambda run: run.loss), descent.terms)
            self._set_reasons(runs, stage._replace(outside=outside), descent, leader)
            active = [at for at, run in enumerate(runs) if not run.reason]
            if not active or len(descent.costs) > most:
                return descent
            if len(active) == 1 < len(runs):  # other numbers of runs would make JAX compile again
                runs, descent = [runs[active[0]]], descent.only(active)
            descent.iterate()

    def _set_reasons(
        self, runs: list[Run], stage: Stage, descent: Descent, leader: Run | None
    ) -> None:
        """Give each run the first reason that it has to stop, or none."""
        tol = self.options.tol
        converged = descent.converged(tol if stage.final else tuning.ROUGH * tol, stage.outside)
        stagnated = descent.stagnated(tol, stage.outside, self.energy)
        recent, latest = descent.gain(4) / self.energy, descent.gain(2) / self.energy
        bar = min(run.tie for run in [*runs, leader] if run)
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
                or any(own.is_exact for own in runs),
                "effort": recent[at] < min(worthwhile * run.loss, 10 * latest[at]),
            }
            run.reason = next((reason for reason, holds in reasons.items() if holds), "")
            if leader and not run.reason and _has_matched(run, leader, descent.terms):
                run.reason = "matched"


def _has_matched(run: Run, leader: Run, terms: Terms) -> bool:
    """Whether a run is about to reach the leader's minimum, and so need not go on."""
    # A descent approaches its minimum from above, but a Lagrangian approaches it from below.
    excess = abs(run.loss - leader.loss) if terms.multipliers else run.loss - leader.loss
    tied = 0 <= excess <= leader.tie - leader.loss
    if matched := tied and run.model.match(leader.factors, run.factors) >= tuning.SAME_MINIMUM:
        run.losses[-1] = leader.loss + excess
    return matched


def _best_feasible(
    latest: Factors, earlier: Factors, stage: Stage, terms: Terms
) -> tuple[Factors, float]:
    """The better of two points once they are projected, and its cost: infinite if infeasible."""
    projected = map(terms.projected, (latest, earlier))
    found = [(own, _cost(own, stage, terms) if met else math.inf) for own, met in projected]
    return min(found, key=lambda pair: pair[1])


def _cost(factors: Factors, stage: Stage, terms: Terms) -> float:
    """Without the augmented Lagrangian's own terms."""
    plain = replace(terms, multipliers=())
    return float(plain.evaluate(stage.objective, stage.reduce(factors)).cost[0])
