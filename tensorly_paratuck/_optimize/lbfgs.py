"""Limited-memory BFGS, preconditioned with the diagonal blocks of the Gauss-Newton matrix.

A step costs little more than a gradient. There is no line search, so that starts can run side by
side: a step that fails is not taken, and the next is shorter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, diagonal, diagonal_matrix, finite_or
from . import tuning
from .loss import Smoother, Terms
from .objective import Factors, Objective, Point, Size, news
from .trees import chosen, each, leaves

STEPS = 5  # to an iteration, which shares one preconditioner and one report to the host
MEMORY = 10  # pairs of a step and the gradient's change; more cost more than they save
SHRINK = 0.3  # of the step's length after a failure, which each success undoes once
FIRST_SCALE = 0.4  # every block alone would remove the same residual, so all together overshoot
FASTEST = 1e-2  # the lowest ratio of successive gains that is trusted to hold
RESTART_EVERY = 8  # iterations between attempts to restart single slices, which cost about two


class State(NamedTuple):
    steps: Array  # (n, MEMORY, unknowns), the oldest first; zero where there is none
    changes: Array  # of the gradient
    scale: Array  # of the preconditioner, (n,)
    length: Array  # of the next step, as a share of the full one
    predicted: Array  # the fall in cost that the last step should bring at its full length


def work(size: Size, count: int) -> float:
    gradients = (STEPS + 1) * size.gradient
    recursions = STEPS * 4 * tuning.ELEMENTWISE * MEMORY * size.unknowns
    return 2 * tuning.ITERATION + count * (gradients + recursions)


def numbers(size: Size) -> float:
    return size.numbers + 5 * MEMORY * size.unknowns


@xp.stage
def begin(point: Point, near: bool) -> State:
    gradient = _vector(point.negative_gradient)
    pairs = xp.zeros((len(gradient), MEMORY, gradient.shape[1]), gradient)
    ones = xp.zeros(point.cost.shape, point.cost) + 1
    return State(pairs, pairs, FIRST_SCALE * ones, ones, ones)


def iterate(
    objective: Objective, terms: Terms, point: Point, state: State
) -> tuple[Point, State, Array]:
    costs = [point.cost]
    apply, blocks = objective.preconditioner(point)
    for _ in range(STEPS):
        step, state = _direction(point, state, blocks, terms.smoothers, apply=apply)
        trial = terms.evaluate(objective, terms.moved(point, step))
        point, state = _learn(point, trial, state)
        costs.append(point.cost)
    # Progress is that of the last two steps.
    return point, state, news(costs[-3], point.cost, state.predicted)


def _vector(tree: Factors) -> Array:
    return tl.concatenate([leaf.reshape((len(leaf), -1)) for leaf in leaves(tree)], axis=-1)


def _tree(vector: Array, like: Factors) -> Factors:
    end = 0

    def part(leaf: Array) -> Array:
        nonlocal end
        start, end = end, end + math.prod(leaf.shape[1:])
        return vector[:, start:end].reshape(leaf.shape)

    return each(part, like)


def _free(point: Point) -> Array | None:
    """1 for the unknowns that may move, or ``None`` if all may."""
    if not point.free:
        return None
    marks = each(xp.isfinite, point.negative_gradient)._replace(**point.free)
    return xp.asarray(_vector(marks), point.cost)


def _smoothed(gradient: Factors, smoothers: dict[str, list[Smoother | None]]) -> Factors:
    """Times the preconditioners of the penalties that couple a factor's rows."""

    def times(smoother: Smoother | None, part: Array | None) -> Array | None:
        return part if smoother is None or part is None else smoother.times(part)

    parts = {}
    for name, own in smoothers.items():
        part = getattr(gradient, name)
        parts[name] = (
            tuple(map(times, own, part)) if isinstance(part, tuple) else times(own[0], part)
        )
    return gradient._replace(**parts)


@xp.stage
def _direction(
    point: Point,
    state: State,
    blocks: Any,
    smoothers: dict[str, list[Smoother | None]],
    *,
    apply: Callable[..., Factors],
) -> tuple[Factors, State]:
    """The two-loop recursion, with each loop written as a triangular solve."""
    S, Y = state.steps, state.changes
    free = _free(point)

    def kept(vector: Array) -> Array:
        return vector if free is None else vector * free

    def preconditioned(vector: Array) -> Array:
        gradient = _smoothed(_tree(kept(vector), point.negative_gradient), smoothers)
        return kept(_vector(_smoothed(apply(blocks, gradient), smoothers)))

    def along(rows: Array, vector: Array) -> Array:
        return (rows @ vector.conj()[..., None]).real

    def combined(amounts: Array, rows: Array) -> Array:
        return (xp.asarray(amounts.mT, rows) @ rows)[:, 0]

    negative_gradient = kept(_vector(point.negative_gradient))
    products = (S @ Y.conj().mT).real
    curvatures = diagonal(products)
    unused = diagonal_matrix(xp.asarray(curvatures == 0, products))
    upper = products * xp.eye(MEMORY, products).cumsum(-1) + unused
    latest = curvatures[:, -1] / (xp.dot(Y[:, -1], preconditioned(Y[:, -1])).real + TINY**2)
    scale = tl.where(curvatures[:, -1] > 0, latest.clip(None, 1 / FIRST_SCALE), state.scale)
    first_loop = xp.solve(upper, along(S, negative_gradient))
    step = scale[:, None] * preconditioned(negative_gradient - combined(first_loop, Y))
    second_loop = xp.solve(upper.mT, curvatures[..., None] * first_loop - along(Y, step))
    step = finite_or(kept(step + combined(second_loop, S)), 0.0)
    state = state._replace(scale=scale, predicted=xp.dot(step, negative_gradient).real)
    return _tree(step * state.length[:, None], point.negative_gradient), state


@xp.stage
def _learn(point: Point, trial: Point, state: State) -> tuple[Point, State]:
    """Keep the steps that lower the cost, and remember the curvature along them."""
    accept = trial.cost < point.cost
    moving = point.negative_gradient
    step = _vector(each(lambda _, new, old: new - old, moving, trial.factors, point.factors))
    change = _vector(point.negative_gradient) - _vector(trial.negative_gradient)
    if point.free:
        change = tl.where(step != 0, change, 0.0)
    convex = (accept & (xp.dot(step, change).real > 0))[:, None]

    def pushed(history: Array, latest: Array) -> Array:
        return tl.concatenate([history[:, 1:], tl.where(convex, latest, 0.0)[:, None]], axis=1)

    state = state._replace(
        steps=pushed(state.steps, step),
        changes=pushed(state.changes, change),
        length=tl.where(accept, (state.length / SHRINK).clip(None, 1.0), state.length * SHRINK),
    )
    return chosen(accept, trial, point), state
