"""The loop that takes a batch of starts downhill, and picks the kind of each step."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .. import _backend as xp
from .model import Objective, Point
from .steps import STEPS, Step
from .stopping import SLOW, Budget, History
from .trees import pick

SPELL = 3  # iterations over which a kind of step shows what it gains
PATIENCE = 4  # a spell of another kind is tried once the present kind has cost so many times more
BARGAIN = 2  # an earlier kind in STEPS goes first while it costs at most so many times a later one


@dataclass
class Descent:
    """Only two numbers per start and iteration reach the host."""

    objective: Objective
    point: Point
    budget: Budget
    histories: list[History]
    near: bool = False  # whether the starts are close to a minimum
    states: dict[Step, Any] = field(default_factory=dict)
    choice: "Choice | None" = None

    @classmethod
    def at(
        cls, objective: Objective, factors: Any, budget: Budget, after: History | None = None
    ) -> "Descent":
        """``after`` is the record of a descent on another level, which this one takes up."""
        point = objective.evaluate(factors)
        near, past = after is not None, after or History(())
        fresh = past._replace(progress=math.inf, restarted=near or not objective.size.restarts)
        histories = [fresh._replace(costs=(_cost(cost),)) for cost in xp.scalars(point.cost)]
        return cls(objective, point, budget, histories, near)

    @property
    def costs(self) -> list[float]:
        return [history.costs[-1] for history in self.histories]

    @property
    def iterations(self) -> int:
        return len(self.histories[0].costs) - 1

    def iterate(self) -> None:
        self.choice = (self.choice or self._first_choice()).after(self.histories)
        step = self.choice.step
        due = any(h.progress < SLOW and not h.restarted for h in self.histories)
        restart = due or (self.iterations + 1) % step.RESTART_EVERY == 0
        state = self.states.get(step) or step.begin(self.objective, self.point, self.near)
        with xp.without_autograd():
            self.point, state, news = step.iterate(self.objective, self.point, state, restart)
        self.states[step] = state
        seconds = self.choice.seconds[step]
        self.budget.spent += seconds
        self.histories = [
            old.then(_cost(cost), progress, restart, seconds)
            for old, (cost, progress) in zip(self.histories, xp.scalars(news), strict=True)
        ]

    def _first_choice(self) -> "Choice":
        size, count = self.objective.size, len(self.histories)
        smallest = min(STEPS, key=lambda step: step.numbers(size))
        steps = [
            s for s in STEPS if s is smallest or count * s.numbers(size) <= self.budget.numbers
        ]
        seconds = {step: step.seconds(size, count) for step in steps}
        first = next(step for step in steps if seconds[step] <= BARGAIN * min(seconds.values()))
        return Choice(seconds, first, self.iterations)

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.histories) == 1:
            return self
        at = xp.asarray([index], self.point.cost, "int64")
        states = {step: pick(state, at) for step, state in self.states.items()}
        histories, choice = [self.histories[index]], self.choice
        if choice is not None:
            seconds = {step: step.seconds(self.objective.size, 1) for step in choice.seconds}
            choice = choice._replace(seconds=seconds)
        return replace(
            self, point=pick(self.point, at), histories=histories, states=states, choice=choice
        )


class Choice(NamedTuple):
    """Which kind of step to take. Kinds are tried in turn, and the one that gains faster stays."""

    seconds: dict[Step, float]  # of an iteration, for each kind that fits in memory
    step: Step
    since: int  # the iteration at which this kind took over
    rival: tuple[Step, float] | None = None  # during a trial: the kind before it, and its gain
    patience: float = PATIENCE

    def after(self, histories: list[History]) -> "Choice":
        costs = min((history.costs for history in histories), key=lambda costs: costs[-1])
        now, own = len(costs) - 1, self.seconds[self.step]
        if now - self.since < SPELL or not 0 < costs[-1] < math.inf:
            return self
        gain = math.log(costs[-1 - SPELL] / costs[-1]) / own
        if self.rival is not None:
            if gain >= self.rival[1]:
                return self._replace(rival=None, patience=PATIENCE)
            return Choice(self.seconds, self.rival[0], now, None, 2 * self.patience)
        steps = list(self.seconds)
        other = steps[(steps.index(self.step) + 1) % len(steps)]
        if (now - self.since) * own < self.patience * SPELL * self.seconds[other]:
            return self
        return self._replace(step=other, since=now, rival=(self.step, gain))


def _cost(value: float) -> float:
    return value if value >= 0 else math.inf
