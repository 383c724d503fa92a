"""The loop that lowers the loss of several problems side by side, and the rule that ends it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _backend as xp
from . import columnwise, gauss_newton, lbfgs, tuning
from .loss import Terms
from .objective import Factors, Objective, Point, Size
from .trees import chosen, pick

# A step is a module with RESTART_EVERY, FASTEST, begin and iterate.
# These also tell their work and numbers.
STEPS: tuple[Any, ...] = (gauss_newton, lbfgs)


@dataclass
class Descent:
    """Only two numbers for each problem and iteration reach the host."""

    objective: Objective
    terms: Terms
    step: Any
    point: Point
    state: Any  # the step's own
    costs: list[np.ndarray]  # from iteration 0 on
    progress: np.ndarray  # the share of the cost that the last iteration removed or predicted
    restarted: np.ndarray  # whether the slices were tried afresh since progress stalled
    restarts: int = 0  # so far
    rate: np.ndarray | float = 1.0  # by which the next iteration's progress should be less

    @classmethod
    def at(
        cls, objective: Objective, terms: Terms, factors: Factors, room: float, near: bool = False
    ) -> "Descent":
        """The steps may hold ``room`` numbers. ``near`` says that a minimum is close."""
        point = terms.evaluate(objective, factors)
        costs = _finite(xp.on_host(point.cost))
        step = _step(objective.size, terms, len(costs), room)
        progress = np.full(len(costs), np.inf)
        restarted = np.full(len(costs), near or not objective.size.restarts)
        return cls(
            objective, terms, step, point, step.begin(point, near), [costs], progress, restarted
        )

    def iterate(self) -> None:
        objective, terms, point = self.objective, self.terms, self.point
        # All the problems restart together, so in a large batch the first few to stall wait.
        stalled = ((self.progress < tuning.STALLED) & ~self.restarted).mean()
        due = len(self.costs) % self.step.RESTART_EVERY == 0
        restart = due or stalled >= 1 / tuning.SIDE_BY_SIDE
        with xp.without_autograd():
            if restart and objective.size.restarts:
                fresh = objective.restart_slices(point, terms.bounds, self.restarts)
                point = _better(terms.evaluate(objective, terms.projected(fresh)[0]), point)
                self.restarts += 1
            self.point, self.state, news = self.step.iterate(objective, terms, point, self.state)
        costs, progress = _finite(xp.on_host(news)).T
        if restart:  # whose gain the step's own progress leaves out
            progress = np.fmax(progress, 1 - costs / self.costs[-1])
        self.restarted = (progress < tuning.STALLED) & (restart | self.restarted)
        known = np.isfinite(self.progress) & (progress < self.progress)
        self.rate = np.where(known, progress / self.progress, 1.0).clip(self.step.FASTEST)
        self.progress = progress
        self.costs.append(costs)

    def gain(self, iterations: int) -> np.ndarray:
        """What the last iterations removed; infinite if there were fewer."""
        if len(self.costs) <= iterations:
            return np.full(len(self.progress), np.inf)
        return self.costs[-1 - iterations] - self.costs[-1]

    def converged(self, tol: float, outside: float = 0.0) -> np.ndarray:
        """Whether the last iteration gained less than ``tol`` of the loss, or the next one would.

        ``outside`` is the part of the loss that the descent does not see.
        """
        costs = self.costs[-1]
        return self.restarted & (self.rate * self.progress * costs < tol * abs(costs + outside))

    def stagnated(self, tol: float, outside: float, energy: np.ndarray | float) -> np.ndarray:
        """Whether a window of iterations gained next to nothing, or rounding ends the gains."""
        loss = abs(self.costs[-1] + outside)
        rounding = (loss < tuning.UNRESOLVED**2 * energy) & (self.gain(3) < loss)
        gain = self.gain(_window(self.objective.size))
        return rounding | (self.restarted & (gain < window_gain(tol) * loss))

    def factors(self, at: int) -> Factors:
        """Those of one of the problems."""
        if len(self.progress) == 1:
            return self.point.factors
        return pick(self.point.factors, xp.asarray([at], self.point.cost, "int64"))

    def only(self, indices: Any) -> "Descent":
        """The same descent with some of its problems."""
        point, state = pick((self.point, self.state), xp.asarray(indices, self.point.cost, "int64"))
        return replace(
            self,
            point=point,
            state=state,
            costs=[costs[indices] for costs in self.costs],
            progress=self.progress[indices],
            restarted=self.restarted[indices],
            rate=1.0,
        )


def window_gain(tol: float) -> float:
    """The share of the loss that a window of iterations must gain for a descent to go on."""
    return tuning.WINDOW_GAIN * min(tol / tuning.DEFAULT_TOL, 1.0)


def _window(size: Size) -> int:
    """It is shorter where an iteration's arithmetic takes longer than its calls."""
    window = round(tuning.WINDOW * tuning.ITERATION / iteration_work(size))
    return min(max(window, tuning.SHORTEST_WINDOW), tuning.WINDOW)


def iteration_work(size: Size) -> float:
    """That of the step which a single problem would take, without the calls to the backend."""
    return min(size.gauss_newton + size.gradient, 2 * (lbfgs.STEPS + 1) * size.gradient)


def _step(size: Size, terms: Terms, count: int, room: float) -> Any:
    """The first kind that suits the terms, fits in memory, and is not far more work than others."""
    if terms.structure.projections:
        return columnwise
    if not terms.second_order:
        return lbfgs
    smallest = min(STEPS, key=lambda step: step.numbers(size))
    steps = [step for step in STEPS if step is smallest or count * step.numbers(size) <= room]
    least = min(step.work(size, count) for step in steps)
    return next(step for step in steps if step.work(size, count) <= size.advantage * least)


@xp.stage
def _better(trial: Point, point: Point) -> Point:
    return chosen(trial.cost < point.cost, trial, point)


def _finite(costs: np.ndarray) -> np.ndarray:
    """NaN counts as infinite."""
    return np.where(costs >= 0, costs, np.inf)
