"""The inverses of the diagonal blocks of ParaTuck-2's Gauss-Newton matrix."""

from typing import NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, adjoint, diagonal, outer
from .._optimize.blocks import block_inverse, row_inverse
from .._optimize.normal_equations import RowInverse, stiffened
from .._optimize.objective import Named, Point
from . import weights
from .factors import Factors, Structure
from .gauss_newton import Grams, grams_of


class Kronecker(NamedTuple):
    """The inverse of F's block, as the Kronecker product of two small matrices."""

    left: Array  # (n, R, R)
    right: Array  # (n, S, S)
    scales: Array  # (n, R, S), which shorten the steps of the entries that a term stiffens

    def times(self, gradient: Array) -> Array:
        return self.scales * (self.left @ (self.scales * gradient) @ self.right.mT)


@xp.stage
def blocks(
    point: Point, entry_weights: Array | None, shares: Named, *, structure: Structure
) -> Factors:
    """An inverse in the place of each moving factor, and ``None`` in the others'."""
    factors = point.factors
    grams = grams_of(factors, shares, structure.tied_modes)
    found: dict[str, Kronecker | RowInverse] = {}
    for name in structure.moving:
        if name in "AB":
            found[name] = row_inverse(point, name, grams.rows[name], shares.get(name))
        elif name in "GH":
            target = weights.Target(None, entry_weights, grams.a, grams.b)
            gram = weights.gram(factors, name, target, structure.tied_weights)
            if structure.tied_weights:
                gram = gram + weights.residual_curvature(factors.F, point.residual)
            free = point.free.get(name, True)
            found[name] = RowInverse(block_inverse(stiffened(gram, point, name), free))
        else:
            found[name] = _interaction_block(point, grams)
    return Factors(*map(found.get, "ABFGH"))


def _interaction_block(point: Point, grams: Grams) -> Kronecker:
    """F's block is about (AᴴA ∘ GᴴG) ⊗ (BᴴB ∘ HᴴH) / K, if g and h vary independently."""
    G, H = point.factors.G, point.factors.H
    left = block_inverse(grams.a * (adjoint(G) @ G), True)
    right = block_inverse(grams.b * (adjoint(H) @ H), True)
    data = outer(diagonal(grams.a).real, diagonal(grams.b).real) * (abs2(G).mT @ abs2(H))
    scales = (1 + point.curvatures.get("F", 0.0) / (data + TINY)) ** -0.5
    return Kronecker(G.shape[1] * left, right, scales)
