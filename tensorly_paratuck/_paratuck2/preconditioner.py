"""The inverses of the diagonal blocks of ParaTuck-2's Gauss-Newton matrix."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Point
from .._fitting.steps.blocks import RowInverse, block_inverse, row_inverse
from .._linalg import TINY, abs2, adjoint, outer
from . import weights
from .factors import Factors, Structure
from .gauss_newton import grams_of


class Kronecker(NamedTuple):
    """F's block: the Kronecker product of two small matrices, rescaled to the true diagonal."""

    left: Array
    right: Array
    scales: Array

    def times(self, rhs: Array) -> Array:
        return self.scales * (self.left @ (self.scales * rhs) @ self.right.mT)


@xp.stage
def blocks(
    point: Point,
    entries: Array | None,
    shares: tuple[Array, Array] | None,
    ridge: float,
    *,
    structure: Structure,
) -> Factors:
    factors, (rows, columns) = point.factors, shares or (None, None)
    _, _, F, G, H = factors
    gram_a, gram_b, *_, grams = grams_of(factors, shares, structure.tied_modes)
    found: dict[str, Kronecker | RowInverse] = {}
    for name in structure.moving:
        free = structure.free(name, getattr(factors, name), getattr(point.negative_gradient, name))
        if name in "AB":
            found[name] = row_inverse(grams[name], free, ridge, rows if name == "A" else columns)
        elif name in "GH":
            target = weights.Target(None, entries, gram_a, gram_b)
            gram = weights.gram(factors, name, target, structure.tied_weights)
            gram = gram + weights.bending(F, point.residual) if structure.tied_weights else gram
            found[name] = RowInverse(block_inverse(gram, free, ridge))
        else:
            left, right = gram_a * (adjoint(G) @ G), gram_b * (adjoint(H) @ H)
            rough = outer(abs2(G).sum(1), abs2(H).sum(1))
            scales = tl.sqrt((rough + TINY) / (abs2(G).mT @ abs2(H) + TINY))
            found[name] = Kronecker(
                block_inverse(left, True, ridge), block_inverse(right, True, ridge), scales
            )
    return Factors(*map(found.get, "ABFGH"))


def apply(blocks: Factors, rhs_of: Factors) -> Factors:
    pairs = zip(blocks, rhs_of, strict=True)
    return Factors(*(block and block.times(rhs) for block, rhs in pairs))
