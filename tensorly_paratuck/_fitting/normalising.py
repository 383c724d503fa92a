"""The conventions of scale, sign and order that the canonical forms share."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2, leading_eigenvectors, phase


def one_if_zero(sizes: Array) -> Array:
    """Sizes that are safe to divide by. On small arrays this is quicker than ``where``."""
    return sizes + (sizes == 0)


def length(rows: Array) -> Array:
    """The norm of each row, and 1 for a zero row."""
    return tl.sqrt(one_if_zero(abs2(rows).sum(-1)))


def descending(sizes: Array) -> Array:
    """Permutation matrices (n, R, R) that put columns in the order of falling sizes (n, R)."""
    return xp.eye(sizes.shape[-1], sizes)[tl.argsort(-sizes, axis=-1)].mT


def common_signs(rows: Array) -> Array:
    """Signs (n, R) for the columns of (n, K, R) that give each row one sign, as far as any can."""
    signs = phase(leading_eigenvectors(rows.mT @ rows, 1)[..., 0])
    return signs * phase((rows.sum(-2) * signs).sum(-1))[:, None]
