"""Guesses at C from the slices' cross-products, and whole models built from such guesses."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import Whitened, whitener
from .._algebraic.diagonalisation import congruence_factor, orthogonal_factor
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    energy,
    finite_or,
    inverse,
    lifted,
    phase,
    stack_rows,
    strongest,
    unit,
)
from .factors import Factors


@xp.stage
def whitened_products(scores: Array) -> Whitened:
    forward, back = whitener(stack_rows(scores))
    white = scores @ forward
    return Whitened(white.mT @ white, back, back)


@xp.stage
def white_slices(scores: Array, white: Whitened) -> Array:
    return scores @ inverse(white.left).mT


@xp.stage
def diagonaliser(products: Array) -> Array:
    return congruence_factor(products / (tl.sqrt(energy(products))[:, None, None] + TINY))[None]


@xp.stage
def rotation(white: Whitened) -> Array:
    return (white.left @ orthogonal_factor(white.core))[None]


@xp.stage
def resampled_rotation(white: Whitened, weights: Array, draw: Array) -> Array:
    """``weights`` (K, 1, 1) are the slices', and ``draw`` (R, R) gives the first turn."""
    turn = xp.orthonormal(draw)
    left = white.left @ turn
    return rotation(Whitened(weights * (turn.mT @ white.core @ turn), left, left))


@xp.stage
def completed(scores: Array, C: Array, B: Array | None, *, signed: bool | None) -> Factors:
    """A and B for a batch of square C: the lengths of the profiles, and their mean angles."""
    C = unit(C, -2)
    found = finite_or(scores @ inverse(C).mT[:, None], 0.0)
    A = tl.sqrt(abs2(found).sum(-2))
    if signed is None:
        return Factors(A, xp.eye(A.shape[-1], A) + 0 * A[:, :1], C)
    if signed:
        A = A * _signs(found.mT @ found, A, B)
    # Slices with a weight near zero say little about the angles.
    trust = 1 / (1 / (abs2(A) / (abs2(A).mean(1)[:, None] + TINY) + TINY)).sum(-1)
    directions = found * (tl.sqrt(trust)[..., None] * A / (abs2(A) + TINY))[:, :, None]
    rows = stack_rows(directions)
    B = xp.cholesky(lifted(rows.mT @ rows) / trust.sum(-1)[:, None, None]).mT
    return Factors(A, B, C)


def _signs(products: Array, lengths: Array, B: Array | None) -> Array:
    """The signs of each slice's weights, under a known B or else the best-determined slice's."""
    reference = strongest(-(1 / (lengths + TINY)).sum(-1))[..., None, None]
    agreement = products * ((products * reference).sum(1)[:, None] if B is None else B.mT @ B)
    pivot = strongest(abs(agreement).sum(-1))[..., None]
    return phase((agreement @ (agreement @ (agreement @ pivot)))[..., 0])
