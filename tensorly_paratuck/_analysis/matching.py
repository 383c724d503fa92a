"""Matching the components of two fits, whose order, signs and scales are arbitrary."""

from typing import Any, TypeAlias

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._fitting.matching import best_order
from .._formats.labels import Labels, labels_of
from .._input.arrays import result_dtype, taken, working_dtype
from .._input.labels import order_of
from .._linalg import adjoint, length, one_if_zero, phase, unit
from .._paratuck2.analysis import shares_weights

Vectors: TypeAlias = dict[str, Array]  # by the factor's name, with a column for each component

AXES = {"rows": "A", "columns": "B", "slices": "GH"}  # along which ParaTuck-2's factors run
SWEEPS = 30  # between the scales of the components and those of the slices


def working_like(arrays: list[Array]) -> Array:
    """An empty array in double precision, on the backend that these join. NumPy's go anywhere."""
    host = next((array for array in arrays if xp.backend_of(array) != "numpy"), arrays[0])
    with xp.using_backend_for(host):
        return xp.asarray([], host, working_dtype(result_dtype(arrays)))


def vectors_of(model: Any, like: Array, labels: Labels | None = None) -> Vectors:
    """The model's factors, with their rows in the order of another model's ``labels``."""
    vectors = family_of(model).matrices(model, like)
    axes = {"columns": "C", "slices": "A"} if "C" in vectors else AXES
    for axis, names in axes.items():
        if labels and (order := order_of(labels_of(model)[axis], labels[axis], f"the {axis}")):
            vectors |= {name: taken(vectors[name], order, 0) for name in names if name in vectors}
    return vectors


def check_alike(*models: Vectors) -> None:
    """Refuse two models unless these factors of theirs have the same names and shapes."""
    first, second = ({name: tuple(own[name].shape) for name in sorted(own)} for own in models)
    if first != second:
        raise ValueError(
            "Expected two models of one kind, rank and shape, but their factors have the shapes "
            f"{first} and {second}."
        )


def weight_names(vectors: dict[str, Any]) -> dict[str, str]:
    """For each shared factor, the factor that holds its components' weights in the slices."""
    pairs = {"C": "A"} if "C" in vectors else {"A": "G", "B": "H"}
    return {shared: weights for shared, weights in pairs.items() if shared in vectors}


def cosines(first: Array, second: Array) -> Array:
    """The absolute cosine between each column of ``first`` and each of ``second``."""
    return abs(adjoint(directions(first)) @ directions(second)).clip(None, 1.0)


def best_orders(own: Vectors, target: Vectors) -> dict[str, Array]:
    """For each factor, the order of its columns in which the shared factors are most alike."""
    names = weight_names(own)
    scores = {shared: cosines(target[shared], own[shared]) for shared in names}
    if "H" in own and shares_weights(own):  # which have one order
        scores = dict.fromkeys(scores, sum(scores.values()))
    orders = {shared: best_order(score) for shared, score in scores.items()}
    return orders | {weights: orders[shared] for shared, weights in names.items()}


def column_scales(own: Array, target: Array) -> Array:
    """What gives each column the length and the sign, or phase, of the target's."""
    ratios = one_if_zero(lengths(target)) / one_if_zero(lengths(own))
    return ratios * phase((directions(own).conj() * target).sum(0))


def slice_scales(own: Vectors, target: Vectors) -> dict[str, Array]:
    """For each factor of weights, what to multiply its rows by to be nearest to the target's.

    A slice stays the same if its G is multiplied and its H divided by one number. With one factor
    of weights, that number is a sign. The components must be in matching order.
    """
    names = list(weight_names(own).values())
    G, H, G0, H0 = (directions(fit[names[at]]) for fit in (own, target) for at in (0, -1))
    # Where the fits agree, the signs of these products are a slice's times a component's.
    scales = xp.svd(tl.concatenate([G.conj() * G0, H * H0.conj()], axis=1))[0][:, :1]
    scales = phase(scales.real if "H" not in own or shares_weights(own) else scales)
    for _ in range(SWEEPS):
        scales = _improved(scales, G, H, G0, H0)
    return {names[-1]: 1 / scales, names[0]: scales}


@xp.stage
def _improved(scales: Array, G: Array, H: Array, G0: Array, H0: Array) -> Array:
    G = G * scales * column_scales(G * scales, G0)
    H = H / scales * column_scales(H / scales, H0)
    balance = tl.sqrt(length(G0) / length(G) * length(H) / length(H0))
    return scales * (balance * phase((G.conj() * G0).sum(1) + (H * H0.conj()).sum(1)))[:, None]


def directions(columns: Array) -> Array:
    """Unit columns. Dividing by their peaks first keeps the squares from overflowing."""
    peaks = tl.max(abs(columns), axis=0)
    return unit(columns / (peaks + (peaks == 0)), 0)


def lengths(columns: Array) -> Array:
    """The norm of each column, with no square to overflow."""
    return abs((directions(columns).conj() * columns).sum(0))
