"""Guesses at C from the slices' cross-products, and whole models built from such guesses.

The scores (K, rows, R) are the slices in a basis of their R leading directions. Their
cross-products are C diag(a_k) BᵀB diag(a_k) Cᵀ, with a square C in that basis.
"""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import Whitened, whitener
from .._algebraic.diagonalisation import orthogonal_factor
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    finite_or,
    inverse,
    phase,
    regularised,
    stack_rows,
    strongest,
    unit,
)
from .factors import Factors


@xp.stage
def whitened_products(scores: Array) -> Whitened:
    """The cross-products (K, R, R), in a basis in which their sum is a multiple of the identity."""
    forward, back = whitener(stack_rows(scores))
    whitened = scores @ forward
    return Whitened(whitened.mT @ whitened, back, back)


@xp.stage
def white_slices(scores: Array, products: Whitened) -> Array:
    """The scores in the basis of the whitened cross-products."""
    return scores @ inverse(products.left).mT


@xp.stage
def rotation(products: Whitened) -> Array:
    """C (1, R, R), orthogonal after whitening, that jointly diagonalises the cross-products."""
    return (products.left @ orthogonal_factor(products.core))[None]


@xp.stage
def resampled_rotation(products: Whitened, weights: Array, draw: Array) -> Array:
    """The same with the slices weighted (K, 1, 1), and from the turn that a draw (R, R) gives."""
    turn = xp.orthonormal(draw)
    left = products.left @ turn
    return rotation(Whitened(weights * (turn.mT @ products.core @ turn), left, left))


@xp.stage
def completed(scores: Array, C: Array, B: Array | None, *, signed: bool | None) -> Factors:
    """A and B for square C (n, R, R): the lengths of the profiles, and their mean angles.

    With ``signed`` the weights may be negative, and a known B tells where. With ``signed=None``
    they are positive, and the profiles are taken to be orthogonal.
    """
    C = unit(C, -2)
    profiles = finite_or(scores @ inverse(C).mT[:, None], 0.0)  # P_k B diag(a_k)
    A = tl.sqrt(abs2(profiles).sum(-2))
    if signed is None:
        identities = xp.eye(A.shape[-1], A) + 0 * A[:, :1]
        return Factors(A, identities, C)
    if signed:
        A = A * _signs(profiles.mT @ profiles, A, B)
    return Factors(A, _mean_angles(profiles, A), C)


def _mean_angles(profiles: Array, A: Array) -> Array:
    """B such that BᵀB is a weighted mean of the cosines between each slice's profiles."""
    # Slices with a weight near zero say little about the angles, hence a harmonic mean.
    relative = abs2(A) / (abs2(A).mean(1)[:, None] + TINY)
    weights = 1 / (1 / (relative + TINY)).sum(-1)
    scales = tl.sqrt(weights)[..., None] * A / (abs2(A) + TINY)
    rows = stack_rows(profiles * scales[:, :, None])
    return xp.cholesky(regularised(rows.mT @ rows) / weights.sum(-1)[:, None, None]).mT


def _signs(products: Array, lengths: Array, B: Array | None) -> Array:
    """The signs s_k of each slice's weights, from its profiles' cross-products (n, K, R, R).

    Times BᵀB, entry by entry, those have the signs of s_k s_kᵀ, which a power iteration finds.
    Without a known B, the best-determined slice stands for it.
    """
    if B is None:
        best = strongest(-(1 / (lengths + TINY)).sum(-1))[..., None, None]
        reference = (products * best).sum(1)[:, None]
    else:
        reference = B.mT @ B
    agreement = products * reference
    pivot = strongest(abs(agreement).sum(-1))[..., None]
    return phase((agreement @ (agreement @ (agreement @ pivot)))[..., 0])
