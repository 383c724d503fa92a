"""The loss, for every model: least squares with weights on the entries, and a ridge.

A new loss goes here. One that depends on the size of each residual is a new ``_trust``, which
reweighted least squares then minimises. ``penalised`` adds the ridge, from each model's terms.
Known noise needs nothing here, since the data carries it as weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, flatten, times_right
from .._storage.batches import Dense
from .._storage.slices import Slices
from .._subspaces.completion import low_rank_fit
from .model import Factors, Point, Problem

CLIP = 3  # medians at which residuals are clipped, while a fit of low rank looks for outliers
CUTOFF = 6  # medians, or four standard deviations, at which an entry has half its weight
LEAST_TRUST = 1e-12  # an outlier still counts as observed
REWEIGHTINGS, SETTLED = 12, 0.03  # at most, until the weighted cost changes by under this share

# Residuals show gross outliers if those past GROSS medians hold this share of the squared error.
# Normal noise has none there, and the heavy tails of real counts hold less.
GROSS, GROSS_SHARE = 10, 0.6
HEAVY = 8  # the kurtosis under which that need not be checked; normal noise has 3
SAMPLE, SAMPLE_ROWS = 2**16, 64  # entries, and rows of each slice, that suffice to judge by


class Loss(NamedTuple):
    ridge: float = 0.0
    robust: bool = False


def penalised(point: Point, energy: Array, stiffness: dict[str, Array], ridge: Any) -> Point:
    """The point with a ridge on the summed ``energy`` of the model's rank-one components.

    ``stiffness`` has half of that energy's second derivative by the entries of each factor.
    """
    pulls = {
        name: pull - ridge * curvature * getattr(point.factors, name)
        for name, curvature in stiffness.items()
        if (pull := getattr(point.negative_gradient, name)) is not None
    }
    negative_gradient = point.negative_gradient._replace(**pulls)
    return point._replace(cost=point.cost + ridge * energy, negative_gradient=negative_gradient)


def screened(problem: Problem, loss: Loss) -> Problem:
    """The problem, with little weight on what a fit of low rank shows to be grossly wrong."""
    if not loss.robust:
        return problem
    data = problem.data

    def clipped(residuals: list[Array]) -> list[Array]:
        pairs = zip(residuals, _in_medians(data, residuals), strict=True)
        return [E / (size / CLIP).clip(1.0, None) for E, size in pairs]

    fitted = low_rank_fit(data, problem.low_rank, clipped)
    residuals = [X.values - Y for X, Y in zip(data.batches, fitted, strict=True)]
    return problem.on(data.reweighted(list(map(_trust, _in_medians(data, residuals)))))


def reweighted(
    problem: Problem,
    data: Slices,
    factors: Factors,
    refit: Callable[[Problem], tuple[Factors, float]],
) -> None:
    """Weigh the entries of ``data`` by their residuals and ``refit``, until that settles."""
    cost = 0.0
    for _ in range(REWEIGHTINGS):
        sizes = _in_medians(data, _residuals(data, *problem.sides(factors)))
        problem, before = problem.on(data.reweighted(list(map(_trust, sizes)))), cost
        factors, cost = refit(problem)
        if abs(cost - before) <= SETTLED * cost:
            return


@xp.stage
def _trust(size: Array) -> Array:
    """The weight of a residual of so many medians. It is near one for all of normal noise."""
    return 1 / (1 + (size / CUTOFF) ** 4) + LEAST_TRUST


def _residuals(data: Slices, lefts: list[Array], right: Array) -> list[Array]:
    return [X.values - times_right(L, right.mT) for X, L in zip(data.batches, lefts, strict=True)]


def _in_medians(data: Slices, residuals: list[Array]) -> list[Array]:
    """Each residual's size over its slice's median, or over the median of all if that is larger."""
    weights = [batch.weights for batch in data.batches]
    return _standardised(residuals, weights, data.observed, data.stack.exact)


@xp.stage
def _standardised(
    residuals: list[Array], weights: list[Array | None], observed: list[Array], floor: float
) -> list[Array]:
    sizes = [abs(E) * (1 if W is None else W**0.5) for E, W in zip(residuals, weights, strict=True)]
    medians = [_median(flatten(E), flatten(seen)) for E, seen in zip(sizes, observed, strict=True)]
    every = tl.concatenate(medians)
    least = _median(every, 0 * every + 1) + floor
    pairs = zip(sizes, medians, strict=True)
    return [E / tl.where(own > least, own, least)[:, None, None] for E, own in pairs]


def _median(values: Array, observed: Array) -> Array:
    """Along the last axis, over the entries where ``observed`` is 1."""
    ranked = tl.sort(tl.where(observed > 0, values, 1 / TINY), axis=-1)
    places, count = (0 * ranked + 1).cumsum(-1), observed.sum(-1, keepdims=True)
    return (ranked * ((places > count / 2) & (places <= count / 2 + 1) & (count > 0))).sum(-1)


def shows_outliers(data: Slices, lefts: list[Array], right: Array) -> bool:
    """Whether a few residuals, far beyond the others of their row and column, hold the error."""
    at = max(range(len(lefts)), key=lambda at: len(lefts[at]))
    batch, (K, I, J) = data.batches[at], data.batches[at].shape
    some = max(1, K * J // (SAMPLE // min(I, SAMPLE_ROWS))), SAMPLE // J + SAMPLE_ROWS
    power, kurtosis = _power(batch, lefts[at], right, some=some)
    if not float(kurtosis) > HEAVY:
        return False
    return float(_gross_share(power, data.observed[at], batch.values, some=some)) > GROSS_SHARE


@xp.stage
def _power(data: Dense, left: Array, right: Array, *, some: tuple[int, int]) -> tuple[Array, Array]:
    """The squared residuals of every so many slices' first rows, and their kurtosis."""
    power = abs2(data.values[:: some[0], : some[1]] - left[:: some[0], : some[1]] @ right.mT)
    power = power if data.weights is None else power * data.weights[:: some[0], : some[1]]
    return power, (power * power).mean() / (power.mean() ** 2 + TINY**2)


@xp.stage
def _gross_share(power: Array, observed: Array, values: Array, *, some: tuple[int, int]) -> Array:
    # In sparse counts, anything would stand out from the zeros.
    observed = (observed * (values != 0))[:: some[0], : some[1]]
    sizes = power**0.5 * observed
    for axes in [(0, 1), (0, 2), (1, 2)]:  # columns, rows and slices may differ in their noise
        means = sizes.sum(axes, keepdims=True) / (observed.sum(axes, keepdims=True) + TINY)
        sizes = sizes / (means + TINY)
    gross = sizes > GROSS * _median(sizes.reshape((-1,)), observed.reshape((-1,)))
    return (sizes**2 * gross).sum() / ((sizes**2).sum() + TINY)
