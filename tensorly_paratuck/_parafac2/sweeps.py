"""PARAFAC2's squared error as a quadratic in each factor, for the column-wise step.

Slice k is L_k Cᵀ with L_k = N_k diag(a_k), for profiles N_k that are P_k B or unknowns of their
own. A sweep takes two products with the data: X_k C for the profiles, B and A, and X_kᵀ L_k for C.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import flatten, outer, stack_rows, times_rows
from .._optimize.objective import Update
from .._storage.batches import Batch, Dense, by_batch, dense, weighs_entries
from .factors import Factors
from .structure import Structure


class Rows(NamedTuple):
    """The normal equations of the rows of one batch's L_k, for a given C."""

    gram: Array  # (n, k, rows, R, R), or (n, 1, 1, R, R) without weights
    products: Array  # (n, k, rows, R)

    def gradient(self, L: Array) -> Array:
        """The negative gradient by L."""
        return self.products - times_rows(self.gram, L)


def exact(
    batches: tuple[Batch, ...], factors: Factors, update: Update, structure: Structure
) -> Factors:
    """A sweep over B, A and C, for factors that hold all their projections."""
    systems = row_systems(batches, factors.C)
    if "B" in structure.moving:
        factors = update(factors, "B", *_b_quadratic(systems, factors))
    profiles = [P @ factors.B[:, None] for P in factors.P]
    if "A" in structure.moving:
        factors = update(factors, "A", *a_quadratic(systems, profiles, factors.A))
    if "C" in structure.moving:
        factors = update(factors, "C", *c_quadratic(batches, profiles, factors.A, factors.C))
    return factors


def slice_weights(A: Array, profiles: Sequence[Array]) -> list[Array]:
    """The rows of A for each batch, as (n, k, 1, R)."""
    return by_batch(A[:, :, None], [N[0] for N in profiles])


def _weighted(batch: Batch) -> Batch:
    """With each entry times its weight. A missing row is zero already."""
    return Dense(dense(batch).values * batch.weights) if weighs_entries(batch) else batch


@xp.stage
def row_systems(batches: tuple[Batch, ...], C: Array) -> list[Rows]:
    def gram(batch: Batch) -> Array:
        if weighs_entries(batch):
            sums = batch.weights @ flatten(outer(C, C))[:, None]
            return sums.reshape((*sums.shape[:-1], C.shape[-1], -1))
        plain = (C.mT @ C)[:, None, None]
        return plain if batch.weights is None else batch.weights[..., None] * plain

    return [Rows(gram(batch), _weighted(batch).times(C)) for batch in batches]


@xp.stage
def _b_quadratic(systems: list[Rows], factors: Factors) -> tuple[Array, Array]:
    """Under weights, the rows of each slice count with their mean Gram matrix."""
    gram: Array = 0.0
    gradient: Array = 0.0
    for rows, P, a in zip(systems, factors.P, slice_weights(factors.A, factors.P), strict=True):
        gram = gram + (outer(a, a) * rows.gram.mean(2)[:, :, None]).sum(1)
        gradient = gradient + (P.mT @ rows.gradient(P @ factors.B[:, None] * a) * a).sum(1)
    return gram, gradient


@xp.stage
def a_quadratic(systems: list[Rows], profiles: Sequence[Array], A: Array) -> tuple[Array, Array]:
    grams, gradients = [], []
    for rows, N, a in zip(systems, profiles, slice_weights(A, profiles), strict=True):
        shared = rows.gram.shape[2] == 1
        grams.append(N.mT @ N * rows.gram[:, :, 0] if shared else (outer(N, N) * rows.gram).sum(2))
        gradients.append(xp.dot(N.mT, rows.gradient(N * a).mT))
    return tl.concatenate(grams, axis=1), tl.concatenate(gradients, axis=1)


@xp.stage
def c_quadratic(
    batches: tuple[Batch, ...], profiles: Sequence[Array], A: Array, C: Array
) -> tuple[Array, Array]:
    n, _, R = C.shape
    gram: Array = 0.0
    products: Array = 0.0
    for batch, N, a in zip(batches, profiles, slice_weights(A, profiles), strict=True):
        L = stack_rows(N * a)
        products = products + _weighted(batch).transposed_times(L.reshape(N.shape))
        if batch.weights is None:
            gram = gram + (L.mT @ L)[:, None]
        else:
            gram = gram + (stack_rows(batch.weights).mT @ flatten(outer(L, L))).reshape(n, -1, R, R)
    return gram, products - times_rows(gram, C)
