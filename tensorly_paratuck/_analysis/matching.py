"""Matching the components of two fits, whose order, signs and scales are arbitrary."""

from typing import Any, TypeAlias

import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._input.arrays import converted
from .._linalg import adjoint, phase, unit

Vectors: TypeAlias = dict[str, Array]  # by the factor's name, with a column for each component

SWEEPS = 30  # between the scales of the components and those of the slices


def vectors_of(model: Any, like: Array) -> Vectors:
    """The shared factors, and the slices' weights with a row for each slice."""
    named = {n: converted(M, like, "the model") for n, M in family_of(model).named(model).items()}
    if "C" in named:
        return {"C": named["C"], "A": named["A"] * converted(model.weights, like, "the model")}
    return {name: M.mT if name in "GH" else M for name, M in named.items() if name != "F"}


def weight_names(vectors: dict[str, Any]) -> dict[str, str]:
    """For each shared factor, the factor that holds its components' weights in the slices."""
    pairs = {"C": "A"} if "C" in vectors else {"A": "G", "B": "H"}
    return {shared: weights for shared, weights in pairs.items() if shared in vectors}


def cosines(first: Array, second: Array) -> Array:
    """The absolute cosine between each column of ``first`` and each of ``second``."""
    return abs(adjoint(_directions(first)) @ _directions(second)).clip(None, 1.0)


def best_orders(own: Vectors, target: Vectors) -> dict[str, Array]:
    """For each factor, the order of its columns in which the shared factors are most alike."""
    names = weight_names(own)
    scores = {shared: cosines(target[shared], own[shared]) for shared in names}
    if "H" in own and _is_tied(own) and _is_tied(target):  # shared weights have one order
        scores = dict.fromkeys(scores, sum(scores.values()))
    orders = {}
    for shared, score in scores.items():
        _, order = scipy.optimize.linear_sum_assignment(xp.scalars(score), maximize=True)
        orders[shared] = orders[names[shared]] = xp.asarray(order, score, "int64")
    return orders


def column_scales(own: Array, target: Array) -> Array:
    """What gives each column the length and the sign, or phase, of the target's."""
    return _length_ratios(own, target) * phase((_directions(own).conj() * target).sum(0))


def slice_scales(own: Vectors, target: Vectors) -> dict[str, Array]:
    """For each factor of weights, what to multiply its rows by to be nearest to the target's.

    A slice stays the same if its G is multiplied and its H divided by one number. With one factor
    of weights, that number is a sign. The components must be in matching order.
    """
    names = list(weight_names(own).values())
    G, H, G0, H0 = (_directions(fit[names[at]]) for fit in (own, target) for at in (0, -1))
    # Where the fits agree, the signs of these products are a slice's times a component's.
    scales = xp.svd(tl.concatenate([G.conj() * G0, H * H0.conj()], axis=1))[0][:, :1]
    scales = phase(scales.real if _is_tied(own) and _is_tied(target) else scales)
    for _ in range(SWEEPS):
        scales = _improved(scales, G, H, G0, H0)
    return {names[-1]: 1 / scales, names[0]: scales}


@xp.stage
def _improved(scales: Array, G: Array, H: Array, G0: Array, H0: Array) -> Array:
    G = G * scales * column_scales(G * scales, G0)
    H = H / scales * column_scales(H / scales, H0)
    balance = tl.sqrt(_length_ratios(G.mT, G0.mT) / _length_ratios(H.mT, H0.mT))
    return scales * (balance * phase((G.conj() * G0).sum(1) + (H * H0.conj()).sum(1)))[:, None]


def _is_tied(vectors: Vectors) -> bool:
    """Whether there is only one factor of weights, or G equals H."""
    G, H = vectors.get("G"), vectors.get("H")
    return G is None or H is None or (G.shape == H.shape and bool((G == H).all()))


def _directions(columns: Array) -> Array:
    """Unit columns. Dividing by their peaks first keeps the squares from overflowing."""
    peaks = tl.max(abs(columns), axis=0)
    return unit(columns / (peaks + (peaks == 0)), 0)


def _length_ratios(own: Array, target: Array) -> Array:
    """The length of each column of the target over that of ours, or 1 if either is zero."""
    ours, theirs = (abs((_directions(M).conj() * M).sum(0)) for M in (own, target))
    either_zero = (ours == 0) | (theirs == 0)
    return tl.where(either_zero, 1.0, theirs) / tl.where(either_zero, 1.0, ours)
