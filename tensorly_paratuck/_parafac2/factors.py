"""Batches of PARAFAC2 factors."""

import itertools
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, stack_rows
from .._storage.batches import by_batch


class Factors(NamedTuple):
    """A batch of n models, with TensorLy's names: (n, K, R), (n, R, R) and (n, J, R).

    Projections follow from the rest in closed form, unless entries are weighted. Then P has one
    item per batch of slices: an array (n, k, rows, R), or ``None`` where the closed form holds.
    Under a flexible coupling, or a constraint on them, N has the profiles as unknowns of their own.
    """

    A: Array
    B: Array
    C: Array
    P: tuple[Array, ...] = ()
    N: tuple[Array, ...] = ()

    def turned(self, turns: Array) -> tuple[Array, ...]:
        """Each slice's projection times its own matrix of ``turns`` (n, K, R, R)."""
        held = [P for P in self.P if P is not None]  # these stand last
        counts = [turns.shape[1] - sum(P.shape[1] for P in held), *(P.shape[1] for P in held)]
        ends = itertools.pairwise(itertools.accumulate(counts))
        parts = (P @ turns[:, first:end] for P, (first, end) in zip(held, ends, strict=True))
        return (*self.P[: len(self.P) - len(held)], *parts)


def cores(factors: Factors) -> Array:
    """B diag(a_k), as (n, K, R, R)."""
    return factors.B[:, None] * factors.A[:, :, None]


def projected_sides(factors: Factors) -> tuple[list[Array], Array]:
    """The scaled profiles of each batch, and C, of the first model. It must hold P, or N."""
    if factors.N:
        weights = by_batch(factors.A[:, :, None], [N[0] for N in factors.N])
        return [(N * a)[0] for N, a in zip(factors.N, weights, strict=True)], factors.C[0]
    return [L[0] for L in factors.turned(cores(factors))], factors.C[0]


@xp.stage
def in_basis(basis: Array, factors: Factors) -> Factors:
    """The factors with C in other coordinates, where their projections no longer hold."""
    return Factors(factors.A, factors.B, basis @ factors.C)


@xp.stage
def cancellation(factors: Factors) -> Array:
    """The energy of the first model's components, over that of their sum."""
    gram_a, gram_b, gram_c = (M[0].mT @ M[0] for M in factors[:3])
    gram: Array = gram_a * gram_b
    if factors.N:
        gram = sum(L.mT @ L for L in map(stack_rows, projected_sides(factors)[0]))
    products = gram * gram_c  # the inner products of the components
    return tl.trace(products) / (abs(products.sum()) + TINY)
