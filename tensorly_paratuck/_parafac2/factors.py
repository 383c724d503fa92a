"""Batches of PARAFAC2 factors."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.trees import each
from .._linalg import TINY
from .._storage.batches import Batch, by_batch


class Factors(NamedTuple):
    """A batch of n models, with TensorLy's names: (n, K, R), (n, R, R) and (n, J, R).

    Projections follow from the rest in closed form, unless entries are weighted. Then P has one
    item per batch of slices: an array (n, k, rows, R), or ``None`` where the closed form holds.
    """

    A: Array
    B: Array
    C: Array
    P: tuple[Array, ...] = ()

    def turned(self, turns: Array, batches: Sequence[Batch | Array]) -> tuple[Array, ...]:
        """Each slice's projection times its own matrix of ``turns`` (n, K, R, R)."""
        if not self.P:
            return ()
        return each(lambda P, T: P @ T, self.P, tuple(by_batch(turns, batches)))


def cores(factors: Factors) -> Array:
    """B diag(a_k), as (n, K, R, R)."""
    return factors.B[:, None] * factors.A[:, :, None]


def projected_sides(factors: Factors) -> tuple[list[Array], Array]:
    """P_k B diag(a_k) for each batch, and C, of the first model. It must hold all projections."""
    lefts = factors.turned(cores(factors), [P[0] for P in factors.P])
    return [L[0] for L in lefts], factors.C[0]


@xp.stage
def in_basis(basis: Array, factors: Factors) -> Factors:
    """The factors with C in other coordinates, where their projections no longer hold."""
    return Factors(factors.A, factors.B, basis @ factors.C)


@xp.stage
def cancellation(factors: Factors) -> Array:
    """The energy of the first model's components, over that of their sum."""
    gram_a, gram_b, gram_c = (M[0].mT @ M[0] for M in factors[:3])
    products = gram_a * gram_b * gram_c  # the inner products of the components
    return tl.trace(products) / (abs(products.sum()) + TINY)
