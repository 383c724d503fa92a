"""The signs of each PARAFAC2 slice's weights, where the usual local minima lie."""

import tensorly as tl

from .. import _backend as xp
from .._data.buckets import Bucket
from .._fitting.model import Point
from .._linalg import finite_or, lifted, polar, stack_rows, strongest, times_right
from .factors import Factors, cores

ROUNDING = 1e-12  # the share of a slice's fitted energy under which two choices of sign tie


@xp.stage
def with_best_signs(point: Point, buckets: tuple[Bucket, ...]) -> Factors:
    """Try each slice with one weight negated, and with all positive."""
    A, B, C, _ = factors = point.factors
    identity, gram_c = xp.eye(A.shape[-1], A)[:, None], C.mT @ C
    trials = tl.concatenate([A[:, None], abs(A[:, None]), A[:, None] * (1 - 2 * identity)], axis=1)
    scores = (point.residual.pulled + times_right(cores(factors), gram_c))[:, None]
    turns = polar(finite_or((scores * trials[..., None, :]) @ B.mT[:, None, None], 0.0))
    right = (turns.mT @ scores * B[:, None, None]).sum(-2)
    solved = xp.solve(lifted((B.mT @ B) * gram_c), stack_rows(right).mT).mT.reshape(right.shape)
    gains = (solved * right).sum(-1)
    choice = strongest((gains - (1 - ROUNDING) * gains[:, :1]).mT).mT
    A = finite_or((choice[..., None] * solved).sum(1), A)
    return Factors(A, B, C, factors.turned((choice[..., None, None] * turns).sum(1), buckets))
