"""Small dense slices that stand in for tall ones, made from their cross-products."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import FULL_RANK, TINY, diagonal, regularised

SAFE_NORM = 1e140  # products are scaled only after they are summed, so squares must not overflow


def check_norm(energy: float) -> None:
    if not SAFE_NORM**-2 < energy < SAFE_NORM**2:
        raise ValueError("The data's norm must lie between 1e-140 and 1e140. Rescale it.")


def roots(cross: Array, basis: Array | None, rows: int, rounding: float) -> Array:
    """Q_kᵀ X_k, where Q_k spans X_k times a basis, from X_kᵀ X_k times that basis (K, J, w).

    No basis stands for the identity. The result has at most so many rows, and leaves out the
    directions that are lost in the relative ``rounding`` of the cross-products.
    """
    if basis is None and rows >= cross.shape[-1]:  # slices of full rank have a quick way
        lower = xp.cholesky(regularised(cross))
        if (diagonal(lower) ** 2 > FULL_RANK * diagonal(cross)).all():
            return xp.contiguous(lower.mT)
    return root_maps(cross if basis is None else basis.mT @ cross, rows, rounding) @ cross.mT


def root_maps(grams: Array, rows: int, rounding: float) -> Array:
    """The matrices (K, rows, w) by which :func:`roots` multiplies, from Gram matrices (K, w, w)."""
    values, vectors = xp.eigh(grams)
    values = tl.flip(values, axis=-1)[:, :rows]
    vectors = tl.flip(vectors, axis=-1)[..., :rows]
    kept = values > 10 * rounding * values.sum(-1, keepdims=True)
    return (vectors * (kept / (abs(values) + TINY) ** 0.5)[:, None]).mT
