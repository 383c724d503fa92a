"""The Levenberg-Marquardt loop, over a batch of starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._formats.structure import Structure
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
        """A damped Gauss-Newton step for each factor, and the fall in cost that it promises."""

    def moved(self, factors: Any, step: Any) -> Any:
        """The factors after a step."""


@xp.stage
def moved(factors: Any, step: Any, *, structure: Structure) -> Any:
    """The factors after a step, within their constraints."""
    parts = zip(factors._fields, factors, step, strict=True)
    return factors._make(each(partial(structure.moved, name), old, new) for name, old, new in parts)


def each(function: Callable[..., Array], *trees: Any) -> Any:
    """Map a function over the arrays of nested tuples."""
    if not isinstance(trees[0], tuple):
        return function(*trees)
    make = getattr(trees[0], "_make", tuple)
    return make(each(function, *parts) for parts in zip(*trees, strict=True))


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


class Pace(NamedTuple):
    """How boldly each start steps."""

    damping: Array  # (n,)
    streak: Array  # slow but successful steps in a row, (n,)
    step: Any  # the last one


@dataclass
class Descent:
    """A batch of starts on its way down. Only two numbers per start and step reach the host."""

    problem: Problem
    point: Point
    pace: Pace
    tracks: list[Track]

    @classmethod
    def start(cls, problem: Problem, point: Point, damping: float = FIRST_DAMPING) -> "Descent":
        tracks = [Track((_cost(cost),)) for cost in xp.scalars(point.cost)]
        return cls(problem, point, _at_rest(point, damping), tracks)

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
        step, promise = self.problem.propose(self.point, self.pace.damping)
        pace = _with_momentum(self.pace, step)
        trial = self.problem.settle(self.problem.moved(self.point.factors, pace.step), restart)
        self.point, self.pace, news = _judge(self.point, trial, promise, pace)
        self.tracks = [
            Track((*old.costs, _cost(cost)), share, share < SLOW and (restart or old.checked))
            for old, (cost, share) in zip(self.tracks, xp.scalars(news), strict=True)
        ]

    def only(self, index: int) -> "Descent":
        """The same descent with one of its starts."""
        if len(self.tracks) == 1:
            return self
        chosen = xp.asarray([index], self.point.cost, "int64")
        point, pace = pick(self.point, chosen), pick(self.pace, chosen)
        return Descent(self.problem, point, pace, [self.tracks[index]])


def warmed(problem: Problem, factors: Any, steps: int) -> Any:
    """The factors after at most a few steps, on an easier problem that prepares a start."""
    descent = Descent.start(problem, problem.measure(factors))
    while descent.steps < steps and not all(track.stalled(SLOW) for track in descent.tracks):
        descent.step()
    return descent.point.factors


def _cost(value: float) -> float:
    return value if value >= 0 else math.inf


def _per_start(values: Array, like: Array) -> Array:
    return values.reshape((-1, *[1] * (like.ndim - 1)))


@xp.stage
def _at_rest(point: Point, damping: float) -> Pace:
    zeros = xp.zeros(point.cost.shape, point.cost)
    return Pace(zeros + damping, zeros, each(lambda M: xp.zeros(M.shape, M), point.factors))


@xp.stage
def _with_momentum(pace: Pace, step: Any) -> Pace:
    """Add Nesterov's share of the last step. Large residuals make Gauss-Newton crawl without it."""
    run = tl.clip(pace.streak - 2, 0, None)
    share = run / (run + 3)
    return pace._replace(
        step=each(lambda new, old: new + _per_start(share, old) * old, step, pace.step)
    )


@xp.stage
def _judge(point: Point, trial: Point, promise: Array, pace: Pace) -> tuple[Point, Pace, Array]:
    """Keep the steps that lower the cost; adapt the damping to how they kept their promise."""
    fall = finite_or(point.cost - trial.cost, -1.0)
    accept = fall > 0
    ratio = tl.clip(fall / (abs(promise) + TINY**2), 0, 1)
    factor = tl.where(accept, tl.clip(1 - (2 * ratio - 1) ** 3, 0.2, None), 5.0)
    damping = tl.clip(pace.damping * factor, 1e3 * xp.epsilon(ratio), 1e12)
    progress = tl.where(fall > abs(promise), fall, abs(promise)) / (point.cost + TINY**2)
    streak = (pace.streak + 1) * (accept & (progress < 10 * SLOW))
    point = each(lambda new, old: tl.where(_per_start(accept, old), new, old), trial, point)
    news = tl.stack([point.cost, finite_or(progress, 0.0)], axis=-1)
    return point, Pace(damping, streak, pace.step), news
