"""Inverses of the small diagonal blocks that precondition a gradient."""

import math

from .. import _backend as xp
from .._backend import Array
from .._linalg import diagonal, diagonal_matrix, inverse, outer
from .normal_equations import Free, RowInverse, damped, stiffened
from .objective import Factors, Point
from .trees import each

DAMPING = 1e-3  # collinear components make a block nearly singular, and its steps far too long
# Numbers up to which each row under a bound gets its own inverse. With one for all rows, fits in
# which most bounds are active end higher, or collapse to zero.
OWN_INVERSES = 2**21


def block_inverse(gram: Array, free: Free) -> Array:
    """The damped inverses of (..., R, R). Unknowns that are not free lose their coupling."""
    gram = damped(gram, DAMPING)
    if not isinstance(free, bool):
        keep = xp.asarray(free, gram)
        gram = gram * outer(keep, keep) + diagonal_matrix((1 - keep) * diagonal(gram))
    return inverse(gram)


def row_inverse(point: Point, name: str, gram: Array, shares: Array | None = None) -> RowInverse:
    """For a factor whose rows have one Gram matrix (n, R, R), but their own free entries."""
    gram, free = stiffened(gram, point, name), point.free.get(name, True)
    if isinstance(free, bool) or math.prod(free.shape) * gram.shape[-1] > OWN_INVERSES:
        return RowInverse(block_inverse(gram, True), shares)
    return RowInverse(block_inverse(gram[:, None], free), shares)


def applied(inverses: Factors, negative_gradient: Factors) -> Factors:
    """The step from a negative gradient, given an inverse in the place of each of its parts."""
    return each(lambda part, block: block.times(part), negative_gradient, inverses)
