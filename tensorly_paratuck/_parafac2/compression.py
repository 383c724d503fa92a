"""Small matrices that stand in for PARAFAC2's slices, which it knows by their cross-products."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import leading_eigenvectors, orthonormal, signed_columns, square_root
from .._probes import generic
from .._storage.batches import Batch, Dense
from .._storage.slices import Slices
from .._subspaces.compression import width

WIDE = 320  # columns from which their Gram matrix costs more than a subspace iteration
POWER_STEPS, SPARE = 3, 6  # enough for a start, since a descent on the data follows
SKETCHES = 3  # passes for the same purpose, over data that is dear to read


def first_batches(data: Slices, rank: int) -> tuple[tuple[Batch, ...], bool]:
    """Batches in memory, and whether they stand for all the data or only its leading part."""
    count = min(width(rank), data.stack.shape[2])
    if (batches := data.shortened(count)) is not None:
        return (batches if data.weighted else with_row_weights(batches)), True
    basis = orthonormal(generic((data.stack.shape[2], count), data.stack.like))
    for _ in range(SKETCHES - 1):
        basis = leading_columns(data.sketch(basis), count=count)
    return with_row_weights(data.sketch(basis)), False


def with_row_weights(batches: tuple[Batch, ...]) -> tuple[Batch, ...]:
    """Of complete data, whose only weights mark the rows that short slices lack."""
    return tuple(
        X if X.weights is None else X._replace(weights=X.weights[..., :1]) for X in batches
    )


@xp.stage
def leading_columns(batches: tuple[Batch, ...], *, count: int) -> Array:
    """The leading right singular vectors (J, count) of all the slices together."""
    columns, like = batches[0].shape[2], batches[0].like
    if columns <= max(WIDE, count):
        return signed_columns(leading_eigenvectors(sum(X.gram() for X in batches), count))

    def times_gram(basis: Array) -> Array:
        return sum(batch.transposed_times(batch.times(basis[None]))[0] for batch in batches)

    basis = generic((columns, min(count + SPARE, columns)), like)
    basis = xp.repeat(POWER_STEPS, lambda basis: orthonormal(times_gram(basis)), basis)
    return signed_columns(basis @ leading_eigenvectors(basis.mT @ times_gram(basis), count))


def in_columns(batches: tuple[Batch, ...], basis: Array) -> tuple[Batch, ...]:
    """The slices times a basis. The tall ones become one batch of square roots."""
    tall = tuple(batch for batch in batches if batch.weights is None)
    short = batches[len(tall) :]
    inside = [Dense(part, X.weights) for X, part in zip(short, _times(short, basis), strict=True)]
    return (Dense(scores(tall, basis)), *inside) if tall else tuple(inside)


def scores(batches: tuple[Batch, ...], basis: Array) -> Array:
    """One array (K, w, w) with the cross-products of the slices times ``basis``."""
    roots = [square_root(part) for part in _times(batches, basis)]
    return tl.concatenate(roots) if roots[1:] else roots[0]


@xp.stage
def _times(batches: tuple[Batch, ...], basis: Array) -> list[Array]:
    return [batch.times(basis[None])[0] for batch in batches]
