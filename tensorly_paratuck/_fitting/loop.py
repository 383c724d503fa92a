"""The Levenberg-Marquardt loop, over a batch of starts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, finite_or

FIRST_DAMPING = 1e-2
RESTART_EVERY = 4  # steps between attempts to restart single slices


class Point(NamedTuple):
    """A batch of models, their squared errors (n,), and what a step needs of their residuals."""

    factors: Any
    cost: Array
    summary: Any


class Problem(Protocol):
    """A least-squares problem that the loop can minimise."""

    def measure(self, factors: Any) -> Point:
        """Evaluate factors as they are."""

    def settle(self, factors: Any, restart: bool) -> Point:
        """Improve each slice's own unknowns, from fresh guesses too if asked, and evaluate."""

    def propose(self, point: Point, damping: Array) -> tuple[Any, Array]:
        """The factors after a damped Gauss-Newton step, and the fall in cost that it promises."""


def each(function: Callable[..., Array], *trees: Any) -> Any:
    """Map a function over the arrays of nested named tuples."""
    if isinstance(trees[0], tuple):
        return type(trees[0])(*(each(function, *parts) for parts in zip(*trees, strict=True)))
    return function(*trees)


@xp.stage
def pick(tree: Any, indices: Array) -> Any:
    return each(lambda array: array[indices], tree)


@xp.stage
def join(*trees: Any) -> Any:
    return each(lambda *arrays: tl.concatenate(arrays), *trees)


@dataclass
class Descent:
    """A batch of starts on its way down. Only two numbers per start and step reach the host."""

    problem: Problem
    point: Point
    damping: Array
    history: list[list[float]]  # the cost of each start, from step 0 on
    stalled: list[bool] = field(default_factory=list)

    @classmethod
    def start(cls, problem: Problem, point: Point, damping: float = FIRST_DAMPING) -> "Descent":
        costs = [cost if cost >= 0 else float("inf") for cost in point.cost.tolist()]
        dampings = xp.asarray([damping] * len(costs), point.cost)
        return cls(problem, point, dampings, [[cost] for cost in costs], [False] * len(costs))

    @property
    def costs(self) -> list[float]:
        return [costs[-1] for costs in self.history]

    @property
    def steps(self) -> int:
        return len(self.history[0]) - 1

    def step(self, tol: float) -> None:
        """Take one step. A start has stalled once its cost falls by less than a share ``tol``."""
        # A stalled start gets one more look at its slices before it counts as converged.
        restart = (self.steps + 1) % RESTART_EVERY == 0 or any(self.stalled)
        factors, promise = self.problem.propose(self.point, self.damping)
        trial = self.problem.settle(factors, restart)
        self.point, self.damping, progress = _judge(self.point, trial, promise, self.damping)
        for costs, cost in zip(self.history, self.point.cost.tolist(), strict=True):
            costs.append(cost if cost >= 0 else float("inf"))
        self.stalled = [not share >= tol for share in progress.tolist()]

    def only(self, indices: list[int]) -> "Descent":
        """The same descent with some of its starts."""
        chosen = xp.asarray(indices, self.damping, "int64")
        point, damping = pick(self.point, chosen), pick(self.damping, chosen)
        history = [list(self.history[index]) for index in indices]
        return Descent(self.problem, point, damping, history, [self.stalled[i] for i in indices])


@xp.stage
def _judge(point: Point, trial: Point, promise: Array, damping: Array) -> tuple[Point, Array, Array]:
    """Keep the steps that lower the cost, and adapt the damping to how well they kept their promise."""
    fall = finite_or(point.cost - trial.cost, -1.0)
    accept = fall > 0

    def choose(new: Array, old: Array) -> Array:
        return tl.where(accept.reshape((-1, *[1] * (old.ndim - 1))), new, old)

    ratio = tl.clip(fall / (abs(promise) + TINY**2), 0, 1)
    factor = tl.where(accept, tl.clip(1 - (2 * ratio - 1) ** 3, 0.2, None), 5.0)
    damping = tl.clip(damping * factor, 1e3 * xp.epsilon(damping), 1e12)
    progress = tl.where(fall > abs(promise), fall, abs(promise)) / (point.cost + TINY**2)
    return each(choose, trial, point), damping, progress
