"""Vectors that are outer products once they are reshaped."""

import functools

import tensorly as tl

from . import _backend as xp
from ._backend import Array
from ._linalg import adjoint, flatten, leading_eigenvectors, leading_phase, outer, unit

SWEEPS = 3  # of the higher-order power method, after a start that is exact for two axes


@xp.stage
def mode_factors(
    vectors: Array, *, shape: tuple[int, ...], non_negative: bool = False
) -> list[Array]:
    """For each axis of the shape, a factor (..., length, R) of the nearest outer products.

    ``vectors`` is (..., rows, R). All the factors but the first have unit columns, whose largest
    entries are positive.
    """
    tensors = vectors.mT.reshape((*vectors.mT.shape[:-1], *shape))
    axes = range(-len(shape), 0)
    unfoldings = [flatten(tl.moveaxis(tensors, axis, axes[0]), len(shape) - 1) for axis in axes]

    def leading(unfolding: Array) -> Array:
        allowed = unfolding.clip(0.0, None) if non_negative else unfolding
        row = leading_eigenvectors(allowed @ adjoint(allowed), 1)[..., 0]
        return row / leading_phase(row)[..., None]

    def best(at: int) -> Array:
        """The vector along one axis, given unit vectors along the others."""
        others = _joined(rows[:at] + rows[at + 1 :])
        row = (unfoldings[at] @ others.conj()[..., None])[..., 0]
        return row.clip(0.0, None) if non_negative else row

    rows: list[Array] = [None, *map(leading, unfoldings[1:])]
    for _ in range(SWEEPS if non_negative or len(shape) > 2 else 0):
        for at in range(len(shape)):
            rows[at] = unit(best(at))
    return [row.mT for row in (best(0), *rows[1:])]


@xp.stage
def nearest_separable(vectors: Array, *, shape: tuple[int, ...], non_negative: bool) -> Array:
    """The Khatri-Rao product of those factors."""
    factors = mode_factors(vectors, shape=shape, non_negative=non_negative)
    return _joined([M.mT for M in factors]).mT


def _joined(rows: list[Array]) -> Array:
    """The Kronecker product along the last axis."""
    return functools.reduce(lambda left, right: flatten(outer(left, right)), rows)
