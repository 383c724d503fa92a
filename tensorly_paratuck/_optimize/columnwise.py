"""The step for constraints that need a projection. It stays feasible and cannot raise the loss.

The squared error is quadratic in any one factor. Its minimum over one column, projected on that
column's constraints, is the exact minimum within them, whether they are convex or not. Columns
that a constraint joins move together instead, under a bound on the curvature. A sweep does this
for each factor in turn.

Plain sweeps are slow where components are collinear, so each begins at a point that Nesterov's
momentum extrapolates. It ends at a feasible point even so, which is kept only if its loss is lower.
"""

from functools import partial
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, diagonal, diagonal_matrix, finite_or, inverse, times_rows
from .loss import Terms
from .normal_equations import damped
from .objective import Factors, Objective, Point, news
from .regions import Region, entrywise
from .terms import Penalty
from .trees import chosen, each, per_problem

SWEEPS = 5  # to an iteration, which makes one report to the host
FASTEST = 1.0  # the lowest ratio of successive gains that is trusted to hold
RESTART_EVERY = 16  # iterations between attempts to restart single slices
# Tied factors and penalties may curve more than the quadratic says. So a plain sweep that fails
# shortens the steps, and each that succeeds lengthens them a little.
SHRINK, GROW = 0.3, 1.05


class State(NamedTuple):
    previous: Factors  # before the last sweep that was kept
    streak: Array  # of sweeps that were kept, (n,)
    length: Array  # of the steps, as a share of the full ones


@xp.stage
def begin(point: Point, near: bool) -> State:
    zeros = xp.zeros(point.cost.shape, point.cost)
    return State(point.factors, zeros, zeros + 1)


def iterate(
    objective: Objective, terms: Terms, point: Point, state: State
) -> tuple[Point, State, Array]:
    before = point.cost
    for _ in range(SWEEPS):
        update = partial(_updated, terms, state.length)
        trial = objective.sweep(_extrapolated(point.factors, state), update)
        point, state = _judge(point, terms.evaluate(objective, trial), state)
    return point, state, news(before, point.cost, 0 * before)


@xp.stage
def _extrapolated(factors: Factors, state: State) -> Factors:
    share = state.streak / (state.streak + 3)
    return each(lambda M, last: M + per_problem(share, M) * (M - last), factors, state.previous)


@xp.stage
def _judge(point: Point, trial: Point, state: State) -> tuple[Point, State]:
    """Keep the sweeps that lower the cost. One that does not ends the momentum."""
    accept = trial.cost < point.cost
    shorter = tl.where(state.streak == 0, SHRINK * state.length, state.length)
    length = tl.where(accept, GROW * state.length, shorter).clip(xp.epsilon(shorter), 1.0)
    streak = tl.where(accept, state.streak + 1, state.streak // 2)
    return chosen(accept, trial, point), State(point.factors, streak, length)


def _updated(
    terms: Terms, length: Array, factors: Factors, name: str, gram: Any, negative_gradient: Any
) -> Factors:
    """The ``Update`` that a sweep applies to each factor."""
    structure, vectors, kinks = terms.structure, getattr(factors, name), None
    if structure.of_kind(Penalty):
        penalties, slopes = terms.penalties(factors)
        kinks = slopes.get(name)
        parts = vectors, getattr(penalties.negative_gradient, name), negative_gradient
        negative_gradient = each(partial(_smooth_gradient, kinks), *parts)
        if name in penalties.curvatures:
            stiffened = partial(_stiffened, core=name == structure.CORE)
            gram = each(stiffened, gram, penalties.curvatures[name])

    minimised = partial(_core if name == structure.CORE else _minimised, length, kinks)
    regions = terms.regions[structure.UNKNOWNS.get(name, name)]
    if isinstance(vectors, tuple):
        found = tuple(map(minimised, regions, vectors, gram, negative_gradient))
    else:
        found = minimised(regions[0], vectors, gram, negative_gradient)
    return structure.tied(factors._replace(**{name: found}))


@xp.stage
def _smooth_gradient(kinks: Array | None, M: Array, of_penalties: Array, of_error: Array) -> Array:
    """The negative gradient without the part of the kinks, which the projection handles."""
    return of_error + of_penalties + (0.0 if kinks is None else kinks * tl.sign(M))


@xp.stage
def _stiffened(gram: Array, curvature: Array, *, core: bool) -> Array:
    return gram + diagonal_matrix(_as_row(curvature) if core else curvature)


def _as_row(matrices: Array) -> Array:
    return matrices.reshape((-1, 1, matrices.shape[-2] * matrices.shape[-1]))


def _core(
    length: Array, kinks: Array | None, region: Region, F: Array, gram: Array, gradient: Array
) -> Array:
    """All the entries of the core meet in the error, so they count as the columns of one row."""

    def row(M: Array | None) -> Array | None:
        return None if M is None else _as_row(xp.broadcast_to(M, F.shape))

    region = Region((), 1.0, 1.0, row(region.bounded), row(region.known))
    return _minimised(length, row(kinks), region, row(F), gram, row(gradient)).reshape(F.shape)


def _minimised(
    length: Array, kinks: Array | None, region: Region, M: Array, gram: Array, gradient: Array
) -> Array:
    """Allowed vectors that lower a quadratic, from its negative ``gradient`` at M."""
    if region.is_everything and kinks is None:
        return _solved(M, gram, gradient, length)
    if not region.terms:
        return _by_column(M, gram, gradient, length, kinks, region.bounded, region.known)
    metric = region.metric(_diagonal_bound(gram, length))
    return region.nearest(M + finite_or(gradient / metric, 0.0), M, metric, kinks)


@xp.stage
def _solved(M: Array, gram: Array, gradient: Array, length: Array) -> Array:
    step = times_rows(inverse(damped(gram, 1e3 * xp.epsilon(gram))), gradient)
    return M + per_problem(length, M) * finite_or(step, 0.0)


@xp.stage
def _diagonal_bound(gram: Array, length: Array) -> Array:
    """A diagonal above the Gram matrices, by Gershgorin's theorem on their correlations."""
    roots = (diagonal(gram).real + TINY) ** 0.5
    bound = roots * (abs(gram) / roots[..., None, :]).sum(-1) + TINY
    return bound / per_problem(length, bound)


@xp.stage
def _by_column(
    M: Array,
    gram: Array,
    gradient: Array,
    length: Array,
    kinks: Array | None,
    bounded: Array | None,
    known: Array | None,
) -> Array:
    """The exact minimum over one column after another, if only single entries are restricted."""
    metric = diagonal(gram).real / per_problem(length, M) + TINY
    links = gram / metric[..., None]
    # The free minimum over column r is that of ``targets``, less its links times the others.
    targets = M + gradient / metric + times_rows(links, M)
    thresholds = None if kinks is None else kinks / metric

    def update(state: tuple[Array, int]) -> tuple[Array, int]:
        found, r = state
        target = targets[..., r] - times_rows(links[..., r, None, :], found)[..., 0]
        limits = (None if part is None else part[..., r] for part in (bounded, known, thresholds))
        column = entrywise(target, M[..., r], *limits)
        return tl.index_update(found, (..., r), column), r + 1

    return xp.repeat(M.shape[-1], update, (tl.copy(M), 0))[0]
