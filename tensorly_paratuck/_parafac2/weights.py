"""The signs of each PARAFAC2 slice's weights, where the usual local minima lie."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import diagonal, finite_or, polar, regularised, stack_rows, strongest, times_right
from .._optimize.normal_equations import stiffened
from .._optimize.objective import Point
from .factors import Factors, cores

FLIPS = 32  # over the rank, the weights to try in a slice; strong ones seldom have the wrong sign
ROUNDING = 1e-12  # the share of a slice's fitted energy under which two choices of sign tie


@xp.stage
def with_best_signs(point: Point) -> Factors:
    """Try each slice with one of its weakest weights negated, and with all positive.

    Each of the t trials turns the projection to suit its signs, and then solves for the weights.
    """
    factors = point.factors
    A, B, C = factors[:3]
    identity = xp.eye(A.shape[-1], A)
    gram_b = B.mT @ B
    gram_c = C.mT @ C
    scores = (point.residual.projected + times_right(cores(factors), gram_c))[:, None]  # P_kᵀ X_k C

    trials = _trial_weights(A, gram_b, gram_c)
    turns = polar(finite_or((scores * trials[..., None, :]) @ B.mT[:, None, None], 0.0))
    unturned = xp.broadcast_to(identity, turns[:, :1].shape)
    turns = tl.concatenate([unturned, turns], axis=1)  # (n, 1 + t, K, R, R)

    products = (turns.mT @ scores * B[:, None, None]).sum(-2)
    gram = regularised(stiffened(gram_b * gram_c, point, "A"))
    weights = xp.solve(gram, stack_rows(products).mT).mT.reshape(products.shape)
    explained = (weights * products).sum(-1)  # (n, 1 + t, K)

    # The margin comes after the subtraction, or a fused multiply-add could round it away.
    margins = ROUNDING * explained * xp.eye(turns.shape[1], A)[:, :1]
    choice = strongest((explained - explained[:, :1] + margins).mT).mT
    A = finite_or((choice[..., None] * weights).sum(1), A)
    return Factors(A, B, C, factors.turned((choice[..., None, None] * turns).sum(1)))


def _trial_weights(A: Array, gram_b: Array, gram_c: Array) -> Array:
    """(n, t, K, R): first |A|, and then A with each of a slice's weakest weights negated."""
    R = A.shape[-1]
    energies = A * A * (diagonal(gram_c) * diagonal(gram_b))[:, None]
    weakest = tl.argsort(energies, axis=-1)[..., : max(1, FLIPS // R)]
    signs = (1 - 2 * xp.eye(R, A))[weakest].swapaxes(1, 2)
    return tl.concatenate([abs(A[:, None]), A[:, None] * signs], axis=1)
