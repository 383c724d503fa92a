"""The loop that lowers the cost of a few starts side by side."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .. import _backend as xp
from .model import Factors, Objective, Point, Size
from .steps import STEPS, Step
from .stopping import SLOW, History
from .trees import chosen, pick

# An earlier kind in STEPS is taken while it costs at most so many times a later one. Gauss-Newton
# is worth more where the residual is small, since it then converges quadratically.
BARGAIN, PRECISE_BARGAIN = 3, 5


@dataclass
class Descent:
    """Only two numbers per start and iteration reach the host."""

    objective: Objective
    step: Step
    point: Point
    histories: list[History]
    near: bool  # whether the starts are close to a minimum
    state: Any = None  # the step's own
    restarts: int = 0  # of the slices, so far

    @classmethod
    def at(
        cls, objective: Objective, factors: Factors, room: float, near: bool = False
    ) -> "Descent":
        """``room`` is how many numbers the steps may hold."""
        point = objective.evaluate(factors)
        restarted = not objective.size.restarts
        costs = map(_cost, xp.scalars(point.cost))
        histories = [History((cost,), restarted=restarted) for cost in costs]
        return cls(objective, _step(objective.size, len(histories), room), point, histories, near)

    @property
    def costs(self) -> list[float]:
        return [history.costs[-1] for history in self.histories]

    @property
    def iterations(self) -> int:
        return len(self.histories[0].costs) - 1

    def assume(self, **fields: Any) -> None:
        """Take as known of every start what an earlier descent has shown."""
        self.histories = [history._replace(**fields) for history in self.histories]

    def iterate(self) -> None:
        stalled = any(h.progress < SLOW and not h.restarted for h in self.histories)
        restart = stalled or (self.iterations + 1) % self.step.RESTART_EVERY == 0
        state = self.state or self.step.begin(self.objective, self.point, self.near)
        with xp.without_autograd():
            point = self.point
            if restart and self.objective.size.restarts:
                point = _better(self.objective.restart_slices(point, self.restarts), point)
                self.restarts += 1
            self.point, self.state, news = self.step.iterate(self.objective, point, state)
        self.histories = [
            old.then(_cost(cost), progress, restart)
            for old, (cost, progress) in zip(self.histories, xp.scalars(news), strict=True)
        ]

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.histories) == 1:
            return self
        at = xp.asarray([index], self.point.cost, "int64")
        point, state = pick((self.point, self.state), at)
        return replace(self, point=point, state=state, histories=[self.histories[index]])


def _step(size: Size, count: int, room: float) -> Step:
    """The first kind that fits in memory, and is not far more work than the others."""
    smallest = min(STEPS, key=lambda step: step.numbers(size))
    steps = [step for step in STEPS if step is smallest or count * step.numbers(size) <= room]
    least = min(step.work(size, count) for step in steps)
    bargain = PRECISE_BARGAIN if size.precise else BARGAIN
    return next(step for step in steps if step.work(size, count) <= bargain * least)


@xp.stage
def _better(trial: Point, point: Point) -> Point:
    return chosen(trial.cost < point.cost, trial, point)


def _cost(value: float) -> float:
    """NaN counts as infinite."""
    return value if value >= 0 else math.inf
