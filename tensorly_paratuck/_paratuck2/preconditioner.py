"""The inverses of the diagonal blocks of ParaTuck-2's Gauss-Newton matrix."""

from typing import NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Point
from .._fitting.steps.blocks import RowInverse, block_inverse, row_inverse
from .._linalg import adjoint
from . import weights
from .factors import Factors, Structure
from .gauss_newton import Grams, Shares, grams_of, row_shares


class Kronecker(NamedTuple):
    """The inverse of F's block, as the Kronecker product of two small matrices."""

    left: Array  # (n, R, R)
    right: Array  # (n, S, S)

    def times(self, gradient: Array) -> Array:
        return self.left @ gradient @ self.right.mT


@xp.stage
def blocks(
    point: Point, entry_weights: Array | None, shares: Shares, ridge: float, *, structure: Structure
) -> Factors:
    """An inverse in the place of each moving factor, and ``None`` in the others'."""
    factors = point.factors
    grams = grams_of(factors, shares, structure.tied_modes)
    found: dict[str, Kronecker | RowInverse] = {}
    for name in structure.moving:
        free = structure.free(name, getattr(factors, name), getattr(point.negative_gradient, name))
        if name in "AB":
            found[name] = row_inverse(grams.rows[name], free, ridge, row_shares(shares, name))
        elif name in "GH":
            target = weights.Target(None, entry_weights, grams.a, grams.b)
            gram = weights.gram(factors, name, target, structure.tied_weights)
            if structure.tied_weights:
                gram = gram + weights.residual_curvature(factors.F, point.residual)
            found[name] = RowInverse(block_inverse(gram, free, ridge))
        else:
            found[name] = _interaction_block(factors.G, factors.H, grams, ridge)
    return Factors(*map(found.get, "ABFGH"))


def _interaction_block(G: Array, H: Array, grams: Grams, ridge: float) -> Kronecker:
    """F's block is about (AᴴA ∘ GᴴG) ⊗ (BᴴB ∘ HᴴH) / K, if g and h vary independently."""
    left = block_inverse(grams.a * (adjoint(G) @ G), True, ridge)
    right = block_inverse(grams.b * (adjoint(H) @ H), True, ridge)
    K = G.shape[1]
    return Kronecker(K * left, right)


def apply(blocks: Factors, negative_gradient: Factors) -> Factors:
    """The step that the blocks make of a negative gradient."""
    return Factors._make(
        None if block is None else block.times(gradient)
        for block, gradient in zip(blocks, negative_gradient, strict=True)
    )
