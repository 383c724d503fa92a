"""Inverses of the small diagonal blocks that precondition a gradient."""

import math
from typing import NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._linalg import diagonal, diagonal_matrix, inverse, outer
from .normal_equations import Free, damped

DAMPING = 1e-3  # collinear components make a block nearly singular, and its steps far too long
# Numbers up to which each row under a bound gets its own inverse. With one for all rows, fits in
# which most bounds are active end higher, or collapse to zero.
OWN_INVERSES = 2**21


class RowInverse(NamedTuple):
    """For a factor whose rows are unknowns: one matrix for all rows, or one for each."""

    matrices: Array  # (n, R, R) or (n, rows, R, R)
    shares: Array | None = None  # the weight of each row, (rows, 1)

    def times(self, gradient: Array) -> Array:
        """The step for a negative gradient (n, rows, R)."""
        if self.shares is not None:
            gradient = gradient / self.shares
        if self.matrices.ndim == 3:
            return gradient @ self.matrices.mT
        return (self.matrices @ gradient[..., None])[..., 0]


def block_inverse(gram: Array, free: Free) -> Array:
    """The damped inverses of (..., R, R). Unknowns that are not free lose their coupling."""
    gram = damped(gram, DAMPING)
    if not isinstance(free, bool):
        keep = xp.asarray(free, gram)
        gram = gram * outer(keep, keep) + diagonal_matrix((1 - keep) * diagonal(gram))
    return inverse(gram)


def row_inverse(gram: Array, free: Free, shares: Array | None = None) -> RowInverse:
    """For rows with one Gram matrix (n, R, R), whose ``free`` entries may differ (n, rows, R)."""
    if isinstance(free, bool) or math.prod(free.shape) * gram.shape[-1] > OWN_INVERSES:
        return RowInverse(block_inverse(gram, True), shares)
    return RowInverse(block_inverse(gram[:, None], free), shares)
