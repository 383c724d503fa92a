"""The loop that takes a batch of starts downhill, and picks the kind of each step."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from .. import _backend as xp
from .batches import pick
from .model import Objective, Point
from .steps import STEPS, Step
from .stopping import SLOW, Budget, History

RESTART_EVERY = 4  # iterations between attempts to restart single slices


@dataclass
class Descent:
    """Only two numbers per start and iteration reach the host."""

    objective: Objective
    point: Point
    budget: Budget
    histories: list[History]
    near: bool = False  # whether the starts are close to a minimum
    states: dict[Step, Any] = field(default_factory=dict)

    @classmethod
    def at(
        cls, objective: Objective, factors: Any, budget: Budget, near: bool = False
    ) -> "Descent":
        point = objective.evaluate(factors)
        histories = [History((_cost(cost),)) for cost in xp.scalars(point.cost)]
        return cls(objective, point, budget, histories, near)

    @property
    def costs(self) -> list[float]:
        return [history.costs[-1] for history in self.histories]

    @property
    def iterations(self) -> int:
        return len(self.histories[0].costs) - 1

    def iterate(self) -> None:
        due = any(h.progress < SLOW and not h.restarted for h in self.histories)
        restart, step = due or (self.iterations + 1) % RESTART_EVERY == 0, STEPS[0]
        state = self.states.get(step) or step.begin(self.objective, self.point, self.near)
        self.point, state, news = step.iterate(self.objective, self.point, state, restart)
        self.states = {step: state}
        seconds = step.seconds(self.objective.size, len(self.histories))
        self.budget.spent += seconds
        self.histories = [
            old.then(_cost(cost), progress, restart, seconds)
            for old, (cost, progress) in zip(self.histories, xp.scalars(news), strict=True)
        ]

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.histories) == 1:
            return self
        at = xp.asarray([index], self.point.cost, "int64")
        states = {step: pick(state, at) for step, state in self.states.items()}
        histories = [self.histories[index]]
        return replace(self, point=pick(self.point, at), histories=histories, states=states)


def _cost(value: float) -> float:
    return value if value >= 0 else math.inf
