"""The Levenberg-Marquardt step: expensive, but quick to converge where the residual is small."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, finite_or
from . import tuning
from .loss import Terms
from .objective import Factors, Objective, Point, Size, news
from .trees import chosen, each, per_problem

RESTART_EVERY = 4  # iterations between attempts to restart single slices, which cost about one
FASTEST = 1e-3  # the lowest ratio of successive gains that is trusted to hold
FAR_DAMPING, NEAR_DAMPING = 1e-2, 1e-4  # to begin with
DAMPING_FALL, DAMPING_RISE = 0.2, 5.0  # the extremes of Nielsen's rule
MOST_DAMPING = 1e12  # beyond which a step is under the rounding error
SLOW = 1e-2  # successive steps that each remove less than this share of the cost gain momentum


class State(NamedTuple):
    damping: Array  # (n,)
    streak: Array  # slow but successful steps in a row, (n,)
    step: Factors = None  # the last one


def work(size: Size, count: int) -> float:
    return tuning.ITERATION + count * (size.gauss_newton + size.gradient)


def numbers(size: Size) -> float:
    return size.numbers + size.gauss_newton_numbers


def begin(point: Point, near: bool) -> State:
    return _at_rest(point.cost, NEAR_DAMPING if near else FAR_DAMPING)


def iterate(
    objective: Objective, terms: Terms, point: Point, state: State
) -> tuple[Point, State, Array]:
    step, predicted = objective.gauss_newton(point, state.damping)
    if state.step is not None:
        step = _with_momentum(step, state)
    factors = objective.update_slices(terms.moved(point, step), point, terms.bounds)
    trial = terms.evaluate(objective, factors)
    return _judge(point, trial, predicted, state._replace(step=step))


@xp.stage
def _at_rest(cost: Array, damping: float) -> State:
    zeros = xp.zeros(cost.shape, cost)
    return State(zeros + damping, zeros)


@xp.stage
def _with_momentum(step: Factors, state: State) -> Factors:
    """Add Nesterov's share of the last step. Large residuals make Gauss-Newton slow without it."""
    run = (state.streak - 2).clip(0, None)
    share = run / (run + 3)
    return each(lambda new, old: new + per_problem(share, old) * old, step, state.step)


@xp.stage
def _judge(
    point: Point, trial: Point, predicted: Array, state: State
) -> tuple[Point, State, Array]:
    """Keep the steps that lower the cost, and adapt the damping to the gain ratio."""
    fall = finite_or(point.cost - trial.cost, -1.0)
    accept = fall > 0
    ratio = (fall / (abs(predicted) + TINY**2)).clip(0, 1)
    factor = tl.where(accept, (1 - (2 * ratio - 1) ** 3).clip(DAMPING_FALL, None), DAMPING_RISE)
    damping = (state.damping * factor).clip(1e3 * xp.epsilon(ratio), MOST_DAMPING)
    better = chosen(accept, trial, point)
    report = news(point.cost, better.cost, predicted)
    streak = tl.where(accept & (report[:, 1] < SLOW), state.streak + 1, 0.0)
    return better, State(damping, streak, state.step), report
