"""Limited-memory BFGS, preconditioned with the diagonal blocks of the Gauss-Newton matrix.

A step costs little more than a gradient. There is no line search, so that starts can run side by
side: a step that fails is not taken, and the next is shorter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorly as tl

from ... import _backend as xp
from ..._backend import Array
from ..._linalg import TINY, diagonal, diagonal_matrix, finite_or
from ..constraints import Constraints
from ..model import Objective, Point, Size
from ..trees import chosen, each, leaves

STEPS = 5  # to an iteration, which shares one preconditioner and one report to the host
OVERHEAD = 1.9e7  # the multiplications that take as long as an iteration's calls to the backend
MEMORY = 10  # pairs of a step and the gradient's change; more cost more than they save
SHRINK = 0.3  # of the step's length after a failure, which each success undoes once
FIRST_SCALE = 0.4  # every block alone would remove the same residual, so all together overshoot
RESTART_EVERY = 8  # iterations between attempts to restart single slices, which cost about two


class State(NamedTuple):
    steps: Array  # (n, MEMORY, unknowns), the oldest first; zero where there is none
    changes: Array  # of the gradient
    scale: Array  # of the preconditioner, (n,)
    length: Array  # of the next step, as a share of the full one
    promise: Array  # the fall in cost that the last step promised


def work(size: Size, count: int) -> float:
    own = (STEPS + 1) * size.gradient + STEPS * 40 * MEMORY * size.unknowns
    return OVERHEAD + count * own


def numbers(size: Size) -> float:
    return size.numbers + 5 * MEMORY * size.unknowns


def begin(objective: Objective, point: Point, near: bool) -> State:
    return _empty(point)


def iterate(
    objective: Objective, point: Point, state: State, restart: bool
) -> tuple[Point, State, Array]:
    costs, constraints = [point.cost], objective.constraints
    if restart:
        point = _better(objective.update_slices(point.factors, restart), point)
    apply, blocks = objective.preconditioner(point)
    for _ in range(STEPS):
        step, state = _direction(point, state, blocks, apply=apply, constraints=constraints)
        trial = objective.evaluate(objective.moved(point.factors, step))
        point, state = _learn(point, trial, state, constraints=constraints)
        costs.append(point.cost)
    return point, state, _news(costs[0 if restart else -3], point.cost, state.promise)


def _vector(tree: Any) -> Array:
    return tl.concatenate([leaf.reshape((len(leaf), -1)) for leaf in leaves(tree)], axis=-1)


def _tree(vector: Array, like: Any) -> Any:
    end = 0

    def part(leaf: Array) -> Array:
        nonlocal end
        return vector[:, end : (end := end + math.prod(leaf.shape[1:]))].reshape(leaf.shape)

    return each(part, like)


def _free(point: Point, constraints: Constraints) -> Array | None:
    """1 for the unknowns that may move, or ``None`` if all may."""
    if not constraints.non_negative:
        return None
    marks = each(xp.isfinite, point.negative_gradient)._asdict()
    for name in constraints.non_negative:
        if (pull := getattr(point.negative_gradient, name)) is not None:
            marks[name] = constraints.free(name, getattr(point.factors, name), pull)
    return xp.asarray(_vector(tuple(marks.values())), point.cost)


@xp.stage
def _empty(point: Point) -> State:
    gradient, ones = _vector(point.negative_gradient), xp.zeros(point.cost.shape, point.cost) + 1
    pairs = xp.zeros((len(gradient), MEMORY, gradient.shape[1]), gradient)
    return State(pairs, pairs, FIRST_SCALE * ones, ones, ones)


@xp.stage
def _direction(
    point: Point, state: State, blocks: Any, *, apply: Callable[..., Any], constraints: Constraints
) -> tuple[Any, State]:
    """The two-loop recursion, with each loop written as a triangular solve."""
    S, Y, free = state.steps, state.changes, _free(point, constraints)

    def kept(vector: Array) -> Array:
        return vector if free is None else vector * free

    def preconditioned(vector: Array) -> Array:
        return kept(_vector(apply(blocks, _tree(kept(vector), point.negative_gradient))))

    def along(rows: Array, vector: Array) -> Array:
        return (rows @ vector.conj()[..., None]).real

    def combined(amounts: Array, rows: Array) -> Array:
        return (xp.asarray(amounts.mT, rows) @ rows)[:, 0]

    products, pull = (S @ Y.conj().mT).real, kept(_vector(point.negative_gradient))
    curvatures, identity = diagonal(products), xp.eye(MEMORY, products)
    upper = products * identity.cumsum(-1) + diagonal_matrix(1.0 * (curvatures == 0))
    first = xp.solve(upper, along(S, pull))
    last = curvatures[:, -1] / (xp.dot(Y[:, -1], preconditioned(Y[:, -1])).real + TINY**2)
    scale = tl.where(curvatures[:, -1] > 0, last.clip(None, 1 / FIRST_SCALE), state.scale)
    step = scale[:, None] * preconditioned(pull - combined(first, Y))
    second = xp.solve(upper.mT, curvatures[..., None] * first - along(Y, step))
    step = finite_or(kept(step + combined(second, S)) * state.length[:, None], 0.0)
    state = state._replace(scale=scale, promise=xp.dot(step, pull).real)
    return _tree(step, point.negative_gradient), state


@xp.stage
def _learn(
    point: Point, trial: Point, state: State, *, constraints: Constraints
) -> tuple[Point, State]:
    """Keep the steps that lower the cost, and remember the curvature along them."""
    accept, pulls = trial.cost < point.cost, point.negative_gradient
    step = _vector(each(lambda _, new, old: new - old, pulls, trial.factors, point.factors))
    change = _vector(pulls) - _vector(trial.negative_gradient)
    change = change * (step != 0) if constraints.non_negative else change
    sound = (accept & (xp.dot(step, change).real > 0))[:, None]
    steps, changes = (
        tl.concatenate([old[:, 1:], tl.where(sound, new, 0.0)[:, None]], axis=1)
        for old, new in ((state.steps, step), (state.changes, change))
    )
    length = tl.where(accept, (state.length / SHRINK).clip(None, 1.0), state.length * SHRINK)
    return chosen(accept, trial, point), state._replace(steps=steps, changes=changes, length=length)


@xp.stage
def _better(trial: Point, point: Point) -> Point:
    return chosen(trial.cost < point.cost, trial, point)


@xp.stage
def _news(before: Array, after: Array, promise: Array) -> Array:
    fall = tl.where(before - after > abs(promise), before - after, abs(promise))
    return tl.stack([after, finite_or(fall / (before + TINY**2), 0.0)], axis=-1)
