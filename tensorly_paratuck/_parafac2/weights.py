"""The signs of each PARAFAC2 slice's weights, where the usual local minima lie."""

import tensorly as tl

from .. import _backend as xp
from .._fitting.model import Point
from .._linalg import diagonal, finite_or, lifted, polar, stack_rows, strongest, times_right
from .._storage.batches import Batch
from .factors import Factors, cores

FLIPS = 32  # over the rank, the weights to try in a slice; strong ones seldom have the wrong sign
ROUNDING = 1e-12  # the share of a slice's fitted energy under which two choices of sign tie


@xp.stage
def with_best_signs(point: Point, batches: tuple[Batch, ...], ridge: float) -> Factors:
    """Try each slice with one of its weakest weights negated, and with all positive."""
    A, B, C, _ = factors = point.factors
    gram_c, R = C.mT @ C, A.shape[-1]
    strengths = A * A * (diagonal(gram_c) * diagonal(B.mT @ B))[:, None]
    weakest = xp.eye(R, A)[tl.argsort(strengths, axis=-1)[..., : max(1, FLIPS // R)]].swapaxes(1, 2)
    trials = tl.concatenate([A[:, None], abs(A[:, None]), A[:, None] * (1 - 2 * weakest)], axis=1)
    scores = (point.residual.projected + times_right(cores(factors), gram_c))[:, None]
    turns = polar(finite_or((scores * trials[:, 1:, :, None]) @ B.mT[:, None, None], 0.0))
    turns = tl.concatenate([0 * turns[:, :1] + xp.eye(R, A), turns], axis=1)
    right = (turns.mT @ scores * B[:, None, None]).sum(-2)
    gram = lifted((B.mT @ B) * gram_c * (1 + ridge * xp.eye(R, A)))
    solved = xp.solve(gram, stack_rows(right).mT).mT.reshape(right.shape)
    gains = (solved * right).sum(-1)
    choice = strongest((gains - (1 - ROUNDING) * gains[:, :1]).mT).mT
    A = finite_or((choice[..., None] * solved).sum(1), A)
    return Factors(A, B, C, factors.turned((choice[..., None, None] * turns).sum(1), batches))
