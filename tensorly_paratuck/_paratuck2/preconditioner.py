"""The inverses of the diagonal blocks of ParaTuck-2's Gauss-Newton matrix."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Point
from .._fitting.steps.blocks import RowInverse, block_inverse, row_inverse
from .._linalg import TINY, abs2, adjoint, outer, stack_rows, times_right
from . import weights
from .factors import Factors, Structure, cores


class Kronecker(NamedTuple):
    """F's block: the Kronecker product of two small matrices, rescaled to the true diagonal."""

    left: Array
    right: Array
    scales: Array

    def times(self, pull: Array) -> Array:
        return self.scales * (self.left @ (self.scales * pull) @ self.right.mT)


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
    A, B, F, G, H = factors
    gram_a = adjoint(A if rows is None else rows * A) @ A
    gram_b = adjoint(B if columns is None else columns * B) @ B
    M = cores(factors)
    found: dict[str, Kronecker | RowInverse] = {}
    by_row = adjoint(stack_rows(M.mT)) @ stack_rows(times_right(M, gram_b.mT).mT)
    by_column = adjoint(stack_rows(M)) @ stack_rows(gram_a[:, None] @ M)
    grams = {"A": by_row + by_column if structure.tied_modes else by_row, "B": by_column}
    for name in structure.moving:
        free = structure.free(name, getattr(factors, name), getattr(point.downhill, name))
        if name in "AB":
            found[name] = row_inverse(grams[name], free, ridge, rows if name == "A" else columns)
        elif name in "GH":
            goal = weights.Target(None, entries, gram_a, gram_b)
            gram = weights.gram(factors, name, goal, structure.tied_weights)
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


def apply(blocks: Factors, pulls: Factors) -> Factors:
    return Factors(
        *(block and block.times(pull) for block, pull in zip(blocks, pulls, strict=True))
    )
