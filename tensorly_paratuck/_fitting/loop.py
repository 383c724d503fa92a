"""The Levenberg-Marquardt loop, over a batch of starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, finite_or

FIRST_DAMPING = 1e-2
RESTART_EVERY = 4  # steps between attempts to restart single slices
SLOW = 1e-3  # a step that removes a smaller share of the cost calls for such an attempt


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


class Track(NamedTuple):
    """The host's record of one start."""

    costs: tuple[float, ...]  # from step 0 on
    progress: float = math.inf  # the share of the cost that the last step removed or promised
    checked: bool = False  # whether restarting the slices was tried since the steps got slow

    def stalled(self, tol: float) -> bool:
        return self.checked and self.progress < tol


@dataclass
class Descent:
    """A batch of starts on its way down. Only two numbers per start and step reach the host."""

    problem: Problem
    point: Point
    damping: Array
    tracks: list[Track]

    @classmethod
    def start(cls, problem: Problem, point: Point, damping: float = FIRST_DAMPING) -> "Descent":
        tracks = [Track((_cost(cost),)) for cost in point.cost.tolist()]
        return cls(problem, point, xp.asarray([damping] * len(tracks), point.cost), tracks)

    @property
    def costs(self) -> list[float]:
        return [track.costs[-1] for track in self.tracks]

    @property
    def steps(self) -> int:
        return len(self.tracks[0].costs) - 1

    def step(self) -> None:
        """Take one step, and keep it in the starts where it lowers the cost."""
        due = any(track.progress < SLOW and not track.checked for track in self.tracks)
        restart = due or (self.steps + 1) % RESTART_EVERY == 0
        factors, promise = self.problem.propose(self.point, self.damping)
        trial = self.problem.settle(factors, restart)
        self.point, self.damping, news = _judge(self.point, trial, promise, self.damping)
        self.tracks = [
            Track((*old.costs, _cost(cost)), share, share < SLOW and (restart or old.checked))
            for old, (cost, share) in zip(self.tracks, news.tolist(), strict=True)
        ]

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.tracks) == 1:
            return self
        chosen = xp.asarray([index], self.damping, "int64")
        point, damping = pick(self.point, chosen), pick(self.damping, chosen)
        return Descent(self.problem, point, damping, [self.tracks[index]])


def _cost(value: float) -> float:
    return value if value >= 0 else math.inf


@xp.stage
def _judge(
    point: Point, trial: Point, promise: Array, damping: Array
) -> tuple[Point, Array, Array]:
    """Keep the steps that lower the cost; adapt the damping to how they kept their promise."""
    fall = finite_or(point.cost - trial.cost, -1.0)
    accept = fall > 0

    def choose(new: Array, old: Array) -> Array:
        return tl.where(accept.reshape((-1, *[1] * (old.ndim - 1))), new, old)

    ratio = tl.clip(fall / (abs(promise) + TINY**2), 0, 1)
    factor = tl.where(accept, tl.clip(1 - (2 * ratio - 1) ** 3, 0.2, None), 5.0)
    damping = tl.clip(damping * factor, 1e3 * xp.epsilon(damping), 1e12)
    progress = tl.where(fall > abs(promise), fall, abs(promise)) / (point.cost + TINY**2)
    point = each(choose, trial, point)
    return point, damping, tl.stack([point.cost, finite_or(progress, 0.0)], axis=-1)
