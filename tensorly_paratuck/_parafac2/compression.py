"""Small matrices that stand in for PARAFAC2's slices, which it knows by their cross-products."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.buckets import Bucket
from .._data.slices import Slices
from .._linalg import leading_eigenvectors, orthonormal, signed_columns, square_root
from .._probes import generic

WIDE = 320  # columns from which their Gram matrix costs more than a subspace iteration
POWER_STEPS, SPARE = 4, 6  # enough for a start, since a descent on the data follows
SKETCHES = 3  # passes for the same purpose, over data that is dear to read


def first_buckets(data: Slices, count: int) -> tuple[tuple[Bucket, ...], bool]:
    """Buckets in memory, and whether they stand for all the data or only its leading part."""
    if (buckets := data.shortened()) is not None:
        return buckets, True
    buckets = data.sketch(orthonormal(generic((data.stack.shape[2], count), data.stack.like)))
    for _ in range(SKETCHES - 1):
        buckets = data.sketch(leading_columns(buckets, count=count))
    return buckets, False


@xp.stage
def leading_columns(buckets: tuple[Bucket, ...], *, count: int) -> Array:
    """The leading right singular vectors (J, count) of all the slices together."""
    columns, like = buckets[0].shape[2], buckets[0].like
    if columns <= max(WIDE, count):
        return signed_columns(leading_eigenvectors(sum(X.gram() for X in buckets), count))

    def times_gram(basis: Array) -> Array:
        return sum(bucket.pulled(bucket.times(basis[None]))[0] for bucket in buckets)

    basis = generic((columns, min(count + SPARE, columns)), like)
    basis = xp.repeat(POWER_STEPS, lambda basis: orthonormal(times_gram(basis)), basis)
    return signed_columns(basis @ leading_eigenvectors(basis.mT @ times_gram(basis), count))


def scores(buckets: tuple[Bucket, ...], basis: Array) -> Array:
    """One array (K, w, w) with the cross-products of the slices times ``basis``."""
    roots = [square_root(part) for part in _times(buckets, basis)]
    return tl.concatenate(roots) if roots[1:] else roots[0]


@xp.stage
def _times(buckets: tuple[Bucket, ...], basis: Array) -> list[Array]:
    return [bucket.times(basis[None])[0] for bucket in buckets]
