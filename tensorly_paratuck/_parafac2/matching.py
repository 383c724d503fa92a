"""The factor match score of two PARAFAC2 fits to the same slices."""

import math

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.matching import best_order, column_cosines, match_score
from .._linalg import abs2, diagonal, stack_rows
from .._storage.batches import Batch
from .factors import Factors, projected_sides
from .projections import completed


def match(batches: tuple[Batch, ...], first: Factors, second: Factors) -> float:
    cosines, norms = _components(batches, first, second)
    return min(1.0, float(_score(cosines, norms, best_order(cosines))))


def resemblance(first: Factors, second: Factors) -> float:
    """The same as if the profiles had the same shapes, which needs no pass over the data."""
    cosines, norms = _weights_and_loadings(first, second)
    return min(1.0, float(_score(cosines, norms, best_order(cosines))))


@xp.stage
def _weights_and_loadings(first: Factors, second: Factors) -> tuple[Array, Array]:
    energies = (math.prod(abs2(M[0]).sum(0) for M in fit[:3]) for fit in (first, second))
    of_weights = column_cosines(abs(first.A[0]), abs(second.A[0]))
    return of_weights * column_cosines(first.C[0], second.C[0]), tl.sqrt(tl.stack(list(energies)))


@xp.stage
def _components(batches: tuple[Batch, ...], first: Factors, second: Factors) -> tuple[Array, Array]:
    """The cosines (R, R) between the two fits' rank-one components, and their norms (2, R)."""
    profiles = [_profiles(batches, factors) for factors in (first, second)]
    loadings = [first.C[0], second.C[0]]
    pairs = zip(profiles, loadings, strict=True)
    norms = tl.stack([tl.sqrt(abs2(L).sum(0) * abs2(C).sum(0)) for L, C in pairs])
    return column_cosines(*profiles) * column_cosines(*loadings), norms


def _profiles(batches: tuple[Batch, ...], factors: Factors) -> Array:
    """P_k B diag(a_k) under one another, without the rows that the data lacks."""
    pairs = zip(batches, projected_sides(completed(batches, factors, False))[0], strict=True)
    seen = (L if X.weights is None else L * (xp.largest(X.weights) > 0) for X, L in pairs)
    return tl.concatenate([stack_rows(L) for L in seen])


@xp.stage
def _score(cosines: Array, norms: Array, order: Array) -> Array:
    return match_score(diagonal(cosines[:, order]), norms[0], norms[1][order])
