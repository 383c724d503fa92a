"""The conventions of scale, sign and order that the canonical forms share."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2, leading_eigenvectors, phase


def length(rows: Array) -> Array:
    """The norm of each row, and 1 for a zero row."""
    squares = abs2(rows).sum(-1)
    return tl.sqrt(squares + (squares == 0))


def descending(sizes: Array) -> Array:
    """Permutation matrices that put columns in the order of falling size."""
    return xp.eye(sizes.shape[-1], sizes)[tl.argsort(-sizes, axis=-1)].mT


def common_signs(rows: Array) -> Array:
    """Signs for the columns that give the entries of each row one sign, as far as any can."""
    signs = phase(leading_eigenvectors(rows.mT @ rows, 1)[..., 0])
    return signs * phase((rows.sum(-2) * signs).sum(-1))[:, None]
