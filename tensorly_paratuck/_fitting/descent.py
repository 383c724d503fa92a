"""The loop that lowers the cost of a few starts side by side."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .. import _backend as xp
from .model import Factors, Objective, Point
from .steps import STEPS, Step
from .stopping import SLOW, History
from .trees import pick

SPELL = 3  # iterations over which a kind of step shows what it gains
PATIENCE = 4  # a spell of another kind is tried once the present kind has cost so many times more
BARGAIN = 2  # an earlier kind in STEPS goes first while it costs at most so many times a later one


@dataclass
class Descent:
    """Only two numbers per start and iteration reach the host."""

    objective: Objective
    point: Point
    histories: list[History]
    choice: "Choice"
    near: bool  # whether the starts are close to a minimum
    states: dict[Step, Any] = field(default_factory=dict)

    @classmethod
    def at(
        cls, objective: Objective, factors: Factors, room: float, near: bool = False
    ) -> "Descent":
        """``room`` is how many numbers the steps may hold."""
        point = objective.evaluate(factors)
        restarted = not objective.size.restarts
        costs = map(_cost, xp.scalars(point.cost))
        histories = [History((cost,), restarted=restarted) for cost in costs]
        return cls(
            objective, point, histories, _first_choice(objective, len(histories), room), near
        )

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
        self.choice = self.choice.after(self.histories)
        step = self.choice.step
        stalled = any(h.progress < SLOW and not h.restarted for h in self.histories)
        restart = stalled or (self.iterations + 1) % step.RESTART_EVERY == 0
        state = self.states.get(step) or step.begin(self.objective, self.point, self.near)
        with xp.without_autograd():
            self.point, state, news = step.iterate(self.objective, self.point, state, restart)
        self.states[step] = state
        self.histories = [
            old.then(_cost(cost), progress, restart)
            for old, (cost, progress) in zip(self.histories, xp.scalars(news), strict=True)
        ]

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.histories) == 1:
            return self
        at = xp.asarray([index], self.point.cost, "int64")
        states = {step: pick(state, at) for step, state in self.states.items()}
        work = {step: step.work(self.objective.size, 1) for step in self.choice.work}
        return replace(
            self,
            point=pick(self.point, at),
            histories=[self.histories[index]],
            states=states,
            choice=self.choice._replace(work=work),
        )


def _first_choice(objective: Objective, count: int, room: float) -> "Choice":
    size = objective.size
    smallest = min(STEPS, key=lambda step: step.numbers(size))
    steps = [step for step in STEPS if step is smallest or count * step.numbers(size) <= room]
    work = {step: step.work(size, count) for step in steps}
    first = next(step for step in steps if work[step] <= BARGAIN * min(work.values()))
    return Choice(work, first, 0)


class Choice(NamedTuple):
    """Which kind of step to take. Kinds are tried in turn, and the one that gains faster stays."""

    work: dict[Step, float]  # of an iteration, for each kind that fits in memory
    step: Step
    since: int  # the iteration at which this kind took over
    rival: tuple[Step, float] | None = None  # during a trial: the kind before it, and its gain
    patience: float = PATIENCE

    def after(self, histories: list[History]) -> "Choice":
        costs = min((history.costs for history in histories), key=lambda costs: costs[-1])
        now = len(costs) - 1
        own = self.work[self.step]
        if now - self.since < SPELL or not 0 < costs[-1] < math.inf:
            return self
        gain = math.log(costs[-1 - SPELL] / costs[-1]) / own
        if self.rival is not None:
            if gain >= self.rival[1]:
                return self._replace(rival=None, patience=PATIENCE)
            return Choice(self.work, self.rival[0], now, None, 2 * self.patience)
        steps = list(self.work)
        other = steps[(steps.index(self.step) + 1) % len(steps)]
        if (now - self.since) * own < self.patience * SPELL * self.work[other]:
            return self
        return self._replace(step=other, since=now, rival=(self.step, gain))


def _cost(value: float) -> float:
    """NaN counts as infinite."""
    return value if value >= 0 else math.inf
