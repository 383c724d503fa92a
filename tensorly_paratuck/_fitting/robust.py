"""How ``robust=True`` is fitted: a search on a cleaned copy, and then reweighted least squares.

Outliers are first told by a pilot fit of low rank, which must take in tall peaks and leave out
spikes. So it grows from a fit of rank one, in which the other entries outvote a spike.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, flatten, unit
from .._storage.batches import Dense
from .._storage.in_memory import InMemory
from .._storage.slices import Slices
from .loss import DISCOUNTED, robust_weight
from .model import Factors, Problem
from .outliers import (
    discounted_count,
    fitted_values,
    has_own_means,
    median_residual,
    offsets,
    robust_weights,
    standardised_residuals,
)

RANK_ONE_ROUNDS = 15
PILOT_ROUNDS = 30
CLIP = 3  # median residuals, past which an entry draws the pilot no harder
GROSS = 16  # and past which it is left out. The pilot misses weak components, so it is lenient
COOLING = 0.85  # the most that the pilot's scale shrinks in a round, so that it loses no slow row
MOST_REFITS = 12
SETTLED = 0.01  # the share of the weighted cost that new weights must move to be worth a refit


class Discounted(NamedTuple):
    """What the entries under half weight amount to."""

    entries: float = 0.0  # as a share of the observed ones
    energy: float = 0.0  # the share of the model's energy that lies in them


def cleaned(problem: Problem) -> Problem:
    """The problem on a copy of its data whose gross residuals from the pilot are clipped.

    The copy needs no weights, so a search on it is as quick and as sure as a plain one.
    """
    data = problem.data
    pilot = _pilot_fit(problem)
    shares = [_clipping(size, GROSS) for size in standardised_residuals(data, pilot)]
    if _all_one(shares) and not has_own_means(data.stack):
        return problem
    return problem.on(_shrunk(data, pilot, shares, complete=False))


def reweighted_fit(
    problem: Problem,
    data: Slices,
    factors: Factors,
    refit: Callable[[Problem], tuple[Factors, float]],
) -> Discounted:
    """From a fit of the cleaned ``problem``, weigh the true ``data`` and refit, until settled."""
    fitted = _moved(fitted_values(*problem.sides(factors)), problem.data, data)
    weights = robust_weights(data, fitted)
    if problem.data is data and _all_one(weights):
        return Discounted()
    for _ in range(MOST_REFITS):
        problem = problem.on(data.reweighted(weights))
        factors, _ = refit(problem)
        fitted = _moved(fitted_values(*problem.sides(factors)), problem.data, data)
        used = weights
        weights = robust_weights(data, fitted)
        if _settled(data, fitted, used, weights):
            break
    return _discounted(data, fitted, weights)


def _pilot_fit(problem: Problem) -> list[Array]:
    """Each batch of a simpler model, refitted again and again to its own shrunken residuals."""
    data = problem.data
    fitted = _rank_one_fit(data)
    first_scale = median_residual(data, fitted)
    for number in range(PILOT_ROUNDS):
        sizes = standardised_residuals(data, fitted, first_scale * COOLING**number)
        shares = [_clipping(size, CLIP) * robust_weight(size, GROSS) for size in sizes]
        copy = _shrunk(data, fitted, shares, complete=True)
        if not number:
            smooth, state = problem.low_rank(copy)
        fitted, state = smooth([batch.values for batch in copy.batches], state)
        fitted = _moved(fitted, copy, data)
    return fitted


def _rank_one_fit(data: Slices) -> list[Array]:
    """Each uncentred slice as a multiple of one matrix, by least absolute deviations.

    Where the slices are too few to outvote a spike, or their rows do not correspond, each row is
    a multiple of one vector instead.
    """
    K, _, J = data.stack.shape
    by_row = data.stack.layout.ragged or K < J

    def as_rows(part: Array) -> Array:
        return part if by_row else flatten(part)[:, None]

    zero = [0 * X.values - offset for X, offset in zip(data.batches, offsets(data), strict=True)]
    typical = median_residual(data, zero)
    values = [as_rows(X.values - Z) for X, Z in zip(data.batches, zero, strict=True)]
    pairs = zip(data.batches, data.observed, strict=True)
    weights = [as_rows(seen if X.weights is None else seen * X.weights) for X, seen in pairs]
    fitted = [0 * X for X in values]
    vector = 1 + fitted[0][0, 0]
    for _ in range(RANK_ONE_ROUNDS):
        fitted, vector = _rank_one_round(values, weights, fitted, vector, typical)
    return [Y.reshape(Z.shape) + Z for Y, Z in zip(fitted, zero, strict=True)]


@xp.stage
def _rank_one_round(
    values: list[Array], weights: list[Array], fitted: list[Array], vector: Array, typical: float
) -> tuple[list[Array], Array]:
    """Reweight, and then solve for each row's multiple (k, I, 1) and for the vector (J,)."""
    multiples = []
    products: Array = 0.0
    squares: Array = 0.0
    for X, given, Y in zip(values, weights, fitted, strict=True):
        W = given * _clipping(abs(X - Y), typical)
        multiple = ((W * X) @ vector.conj() / (W @ abs2(vector) + TINY))[..., None]
        products = products + (W * X * multiple.conj()).sum((0, 1))
        squares = squares + (W * abs2(multiple)).sum((0, 1))
        multiples.append(multiple)
    vector = products / (squares + TINY)
    return [multiple * vector for multiple in multiples], unit(vector)


def _clipping(size: Array, limit: float) -> Array:
    """The factor that brings each size down to the limit."""
    return 1 / (size / limit).clip(1.0, None)


def _shrunk(data: Slices, fitted: list[Array], shares: list[Array], complete: bool) -> InMemory:
    """The fit plus a share of each residual. A ``complete`` copy takes the weights in too."""
    assert isinstance(data, InMemory)
    batches = []
    for (X, W), Y, share in zip(data.batches, fitted, shares, strict=True):
        if complete and W is not None:
            batches.append(Dense(Y + share * W.clip(0, 1) * (X - Y)))
        else:
            batches.append(Dense(Y + share * (X - Y), W))
    copy = replace(data, batches=tuple(batches), weighted=data.weighted and not complete)
    if not has_own_means(data.stack):
        return copy
    # Reweighting estimates the means of the copy, which no outlier spoils.
    centred = copy.reweighted([1 + 0 * share for share in shares])
    pairs = zip(centred.batches, batches, strict=True)
    batches = [Dense(new.values, old.weights) for new, old in pairs]
    return replace(centred, batches=tuple(batches), weighted=copy.weighted)


def _moved(fitted: list[Array], source: Slices, target: Slices) -> list[Array]:
    """A fit of ``source`` as a fit of ``target``: the same data less other means."""
    if source.means is target.means:
        return fitted
    parts = zip(fitted, offsets(source), offsets(target), strict=True)
    return [Y + (before - after) for Y, before, after in parts]


def _all_one(weights: list[Array]) -> bool:
    return all(bool(part.min() == 1) for part in weights)


def _settled(data: Slices, fitted: list[Array], used: list[Array], new: list[Array]) -> bool:
    change = 0.0
    cost = 0.0
    for (X, W), Y, before, after in zip(data.batches, fitted, used, new, strict=True):
        squares = abs2(X - Y) if W is None else W * abs2(X - Y)
        change += float((abs(after - before) * squares).sum())
        cost += float((after * squares).sum())
    return change <= SETTLED * cost


def _discounted(data: Slices, fitted: list[Array], weights: list[Array]) -> Discounted:
    inside = 0.0
    whole = TINY
    for Y, seen, weight in zip(fitted, data.observed, weights, strict=True):
        inside += float((abs2(Y) * seen * (weight < DISCOUNTED)).sum())
        whole += float((abs2(Y) * seen).sum())
    observed = data.stack.entries * (1 - data.stack.missing)
    return Discounted(discounted_count(weights) / observed, inside / whole)
