"""How ``robust=True`` is fitted: a search on a cleaned copy, and then reweighted least squares.

Outliers are first told by a pilot fit of low rank, which must take in tall peaks and leave out
spikes. So it grows from a fit of rank one, in which the other entries outvote a spike.
"""

from dataclasses import replace
from typing import NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, flatten, unit
from .._optimize.objective import Factors
from .._storage.batches import Dense
from .._storage.in_memory import InMemory
from .._storage.slices import Slices
from .model import Model
from .outliers import (
    CUTOFF,
    DISCOUNTED,
    discounted_count,
    fitted_values,
    has_own_means,
    median,
    median_residual,
    offsets,
    robust_weight,
    robust_weights,
    standardised_residuals,
)

RANK_ONE_ROUNDS = 15
PILOT_ROUNDS = 30
CLIP = 3  # median residuals, past which an entry draws the pilot no harder
GROSS = 16  # and past which it is left out. The pilot misses weak components, so it is lenient
COOLING = 0.85  # the most that the pilot's scale shrinks in a round, so that it loses no slow row


class Discounted(NamedTuple):
    """What the entries under half weight amount to."""

    entries: float = 0.0  # as a share of the observed ones
    energy: float = 0.0  # the share of the model's energy that lies in them


def cleaned(model: Model) -> Model:
    """The model on a copy of its data whose gross residuals from the pilot are clipped.

    The copy needs no weights, so a search on it is as quick and as sure as a plain one.
    """
    data = model.data
    pilot = _pilot_fit(model)
    shares = [_clipping(size, GROSS) for size in standardised_residuals(data, pilot)]
    if _all_one(shares) and not has_own_means(data.stack):
        return model
    return replace(model, data=_shrunk(data, pilot, shares, complete=False))


def reweighted(data: Slices, model: Model, factors: Factors) -> Model:
    """The model on the true ``data``, with weights from the residuals of these factors."""
    fitted = _fitted(data, model, factors)
    sizes = standardised_residuals(data, fitted)
    weights = list(map(robust_weight, sizes))
    if model.data is data and _all_one(weights):
        return model
    # An outlier costs up to twice as much as a residual at the cutoff. The weighted squares leave
    # that out, and alone would favour the run that discounts the most.
    offset = 0.0
    for (X, W), Y, size, u in zip(data.batches, fitted, sizes, weights, strict=True):
        at_cutoff = abs2((X - Y) * CUTOFF / size.clip(CUTOFF, None))
        offset += float((2 * (1 - u**0.5) * at_cutoff * (1.0 if W is None else W)).sum())
    return replace(model, data=data.reweighted(weights), offset=offset)


def _fitted(data: Slices, model: Model, factors: Factors) -> list[Array]:
    return _moved(fitted_values(*model.sides(factors)), model.data, data)


def _pilot_fit(model: Model) -> list[Array]:
    """Each batch of a simpler model, refitted again and again to its own shrunken residuals.

    It gives all entries the same weight, or an outlier with a small sigma would outvote the rest.
    """
    data = model.data.plain
    fitted = _rank_one_fit(data)
    first_scale = median_residual(data, fitted)
    for number in range(PILOT_ROUNDS):
        sizes = standardised_residuals(data, fitted, first_scale * COOLING**number)
        if data.stack.layout.ragged:
            # A row has unknowns of its own, so if most of it is far off, its fit is lagging.
            pairs = zip(sizes, data.observed, strict=True)
            sizes = [size / median(size, seen).clip(1.0, GROSS)[..., None] for size, seen in pairs]
        shares = [_clipping(size, CLIP) * robust_weight(size, GROSS) for size in sizes]
        copy = _shrunk(data, fitted, shares, complete=True)
        if not number:
            smooth, state = model.low_rank(copy)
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
    weights = list(map(as_rows, data.observed))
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


def discounted(data: Slices, model: Model, factors: Factors) -> Discounted:
    fitted = _fitted(data, model, factors)
    weights = robust_weights(data, fitted)
    inside = 0.0
    whole = TINY
    for Y, seen, weight in zip(fitted, data.observed, weights, strict=True):
        inside += float((abs2(Y) * seen * (weight < DISCOUNTED)).sum())
        whole += float((abs2(Y) * seen).sum())
    observed = data.stack.entries * (1 - data.stack.missing)
    return Discounted(discounted_count(weights) / observed, inside / whole)
