"""Comparisons of decompositions, blind to the scale, sign and order of their components."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl

from . import _backend as xp
from ._analysis.residuals import relative_error as slices_error
from ._backend import Array
from ._families import family_of, slices_for
from ._formats.labels import labels_of
from ._formats.tensors import Model
from ._input.arrays import converted, in_memory, result_dtype, working_dtype
from ._input.labels import Labelled, order_of, taken
from ._input.reading import opened
from ._input.stack import LAST, Stack
from ._linalg import abs2, adjoint, energy, unit
from ._storage.in_memory import InMemory
from ._subspaces.compression import total

__all__ = ["core_consistency", "factor_match_score", "relative_error", "sum_squared_sines"]


def sum_squared_sines(reference: Array, estimate: Array) -> float:
    """The paper's SSS: the squared sines between two matrices' columns, best matched and summed.

    It is 0 for columns that agree up to scale and order, and resolves values down to 1e-30.

    Examples
    --------
    >>> from tensorly_paratuck import metrics
    >>> round(metrics.sum_squared_sines([[1, 0], [0, 1]], [[0, 3], [-2, 3]]), 12)
    0.5
    """
    tables = [Labelled.of(matrix, "A factor") for matrix in (reference, estimate)]
    if tables[0].ticks and tables[1].ticks:
        tables[1] = tables[1].aligned(0, tables[0].ticks[0], "the estimate")
    pair = [in_memory(table.array, "A factor") for table in tables]
    if pair[0].ndim != 2 or pair[0].shape != pair[1].shape:
        shapes = " and ".join(str(tuple(matrix.shape)) for matrix in pair)
        raise ValueError(f"Expected two matrices of one shape, but got {shapes}.")
    with xp.using_backend_for([_host(pair)]):
        like = _like(pair)
        first, second = (_directions(converted(M, like, "the other factor")) for M in pair)
        # 1 − cos² would lose everything under 1e-16; the residual of a projection does not.
        rest = first[:, :, None] - second[:, None] * (adjoint(second) @ first).mT
        sines = xp.to_numpy(abs2(rest).sum(0) + 1.0 * (abs2(first).sum(0) == 0)[:, None])
    return float(sines[scipy.optimize.linear_sum_assignment(sines)].sum())


def relative_error(tensor: Any, model: Model | Array, mask: Any = None) -> float:
    """‖tensor − model‖ / ‖tensor‖ over the observed entries.

    Parameters
    ----------
    tensor
        The data, in any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor, Parafac2Tensor or array
    mask : optional
        1 for observed and 0 for missing entries.
    """
    if xp.backend_of(model):
        with opened(tensor, LAST, mask) as stack:
            return _dense_error(stack, model)
    with slices_for(model, tensor, mask) as data:
        return slices_error(data, model)


def core_consistency(data: Any, model: Model, mask: Any = None) -> float:
    """PARAFAC2's core consistency in per cent: near 100 unless the rank is too high.

    It is that of the CP model of the projected slices ``P_kᵀ X_k`` (Kamstrup-Nielsen, Johnsen and
    Bro, 2013). Missing entries are filled in from the model.
    """
    with slices_for(model, data, mask) as slices:
        found = family_of(model).core_consistency(model, slices)
    if found is None:
        raise TypeError(
            f"Core consistency is defined for PARAFAC2, not for a {type(model).__name__}."
        )
    return found


def factor_match_score(first: Model, second: Model) -> float:
    """How alike two decompositions are, from 0 to 1 for the same factors.

    A model is a sum of rank-one terms: one per entry of F, or per PARAFAC2 component. With the
    terms best matched, the score is ``Σ |cos| (smaller norm) / Σ (larger norm)``.
    """
    family = family_of(first)
    alike = family is family_of(second)
    if not alike or sorted(family.shapes(first)) != sorted(family.shapes(second)):
        raise ValueError(
            f"Expected two models of one kind and shape, but got {first} and {second}."
        )
    arrays = [M for model in (first, second) for M in family.named(model).values()]
    with xp.using_backend_for([_host(arrays)]):
        like = _like(arrays)
        terms = [_sized(*family.terms(model, like)) for model in (first, second)]
        if terms[0][0].shape != terms[1][0].shape:
            raise ValueError(f"The models' ranks differ: {first.rank} and {second.rank}.")
        aligned = map(partial(_aligned, first, second), family.TERM_AXES, terms[1][1:])
        pairs = zip(terms[0][1:], aligned, strict=True)
        cosines = math.prod(xp.to_numpy(abs(adjoint(a) @ b)) for a, b in pairs)
        sizes = xp.to_numpy(terms[0][0]).reshape(-1, 1), xp.to_numpy(terms[1][0]).reshape(1, -1)
    common = cosines * np.minimum(*sizes)
    matched = scipy.optimize.linear_sum_assignment(common, maximize=True)
    return min(1.0, float(common[matched].sum() / np.maximum(*sizes)[matched].sum()))


def _aligned(first: Any, second: Any, axis: str, vectors: Array) -> Array:
    """The second model's vectors along an axis, in the order of the first one's labels."""
    ours, theirs = labels_of(first), labels_of(second)
    if axis == "profiles":  # which lie slice after slice
        order = order_of(theirs.slices, ours.slices, "the slices")
        starts = np.cumsum([0, *map(len, second.projections)])
        order = order and [row for k in order for row in range(starts[k], starts[k + 1])]
    else:
        order = order_of(theirs[axis], ours[axis], f"the {axis}")
    return vectors if order is None else taken(vectors, order, 0)


def _host(arrays: list[Array]) -> Array:
    """The array whose backend the others join; NumPy arrays go anywhere."""
    return next((array for array in arrays if xp.backend_of(array) != "numpy"), arrays[0])


def _like(arrays: list[Array]) -> Array:
    return xp.asarray([], _host(arrays), working_dtype(result_dtype(arrays), _host(arrays)))


def _directions(columns: Array) -> Array:
    peaks = tl.max(abs(columns), axis=0)
    return unit(columns / (peaks + (peaks == 0)), 0)


def _sized(sizes: Array, *modes: Array) -> tuple[Array, ...]:
    """The terms' norms, and their unit vectors in each mode."""
    directions = [_directions(mode) for mode in modes]
    lengths = (abs((d.conj() * mode).sum(0)) for d, mode in zip(directions, modes, strict=True))
    return (math.prod(lengths, start=abs(sizes).reshape((-1,))).reshape(sizes.shape), *directions)


def _dense_error(stack: Stack, model: Array) -> float:
    if stack.storage:
        raise stack.refuse("A model given as a full array")
    data, (K, I, J) = InMemory.load(stack), stack.shape
    if tuple(model.shape) != (I, J, K):
        raise ValueError(f"The model has shape {tuple(model.shape)}, which is not the data's.")
    values, mask = data.batches[0]
    residual = values - tl.moveaxis(converted(model, stack.like, "the model"), 2, 0) / data.scale
    observed = residual if mask is None else tl.where(mask != 0, residual, 0.0)
    return math.sqrt(float(energy(observed, 3)) / total(data))
