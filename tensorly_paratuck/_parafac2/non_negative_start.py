"""A start with non-negative profiles, from a fit whose profiles were free."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._linalg import TIE, TINY, phase, polar, regularised, stack_rows
from .._storage.batches import Batch, Dense, by_batch
from .factors import Factors

SWEEPS = 20  # merely cutting off the negative parts often leads to a poor minimum


@xp.stage
def non_negative_start(
    batches: tuple[Batch, ...],
    factors: Factors,
    rows: tuple[Array, ...],
    *,
    constraints: Constraints,
) -> Factors:
    """Turn the profiles to the positive, refit them freely within that bound, and find P and B.

    ``factors`` holds one model with all its projections. For each batch, ``rows`` (k, rows, 1) is
    1 for a slice's own rows, and the profiles are (k, rows, R).
    """
    A, B, C = (M[0] for M in factors[:3])
    profiles = [P[0] @ B for P in factors.P]
    A, profiles, C = _mostly_positive(A, profiles, C, rows, constraints)
    if not {"A", "B"} & constraints.fixed:
        # Each L_k, the profiles times their weights, keeps the signs of those weights.
        weights = _by_batch(A, rows)
        lefts = [N * a for N, a in zip(profiles, weights, strict=True)]
        signs = [phase(a) * own for a, own in zip(weights, rows, strict=True)]
        lefts, C = _factorised(batches, lefts, signs, C, constraints)
        lengths = tl.concatenate([(L * L).sum(1) for L in lefts]) ** 0.5
        A = phase(A) * (lengths + TIE * lengths.max())
        profiles = [L / a for L, a in zip(lefts, _by_batch(A, rows), strict=True)]
        if "B" not in constraints.non_negative:
            B = _mean_angles([L * own for L, own in zip(lefts, signs, strict=True)], abs(A))
    projections = tuple(polar(N @ B.mT)[None] for N in profiles)
    return Factors(A[None], B[None], C[None], projections)


def _by_batch(weights: Array, rows: tuple[Array, ...]) -> list[Array]:
    """(K, R) to (k, 1, R) for each batch."""
    return [part[0][:, None] for part in by_batch(weights[None], rows)]


def _mostly_positive(
    A: Array, profiles: list[Array], C: Array, rows: tuple[Array, ...], constraints: Constraints
) -> tuple[Array, list[Array], Array]:
    """Negate the profiles that are mostly negative, as far as A or else C can take the sign."""
    pairs = zip(profiles, rows, strict=True)
    signed_energies = tl.concatenate([(N * abs(N) * own).sum(1) for N, own in pairs])
    constrained = constraints.fixed | constraints.non_negative
    if "A" not in constrained:
        signs = phase(signed_energies)
        return A * signs, [N * s for N, s in zip(profiles, _by_batch(signs, rows), strict=True)], C
    if "C" not in constrained:
        signs = phase((signed_energies * A * A).sum(0))
        return A, [N * signs for N in profiles], C * signs
    return A, profiles, C


def _mean_angles(lefts: list[Array], lengths: Array) -> Array:
    """The symmetric B whose BᵀB is a weighted mean of the cosines between each L_k's columns."""
    stacked = tl.concatenate([stack_rows(L) for L in lefts])
    values, vectors = xp.eigh(stacked.mT @ stacked / (lengths.mT @ lengths))
    return vectors * values.clip(TIE, None) ** 0.5 @ vectors.mT


def _factorised(
    batches: tuple[Batch, ...],
    lefts: list[Array],
    signs: list[Array],
    C: Array,
    constraints: Constraints,
) -> tuple[list[Array], Array]:
    """X_k ≈ L_k Cᵀ, with each entry of L_k of the given sign, by hierarchical least squares."""
    filled = [_filled(batch, L, C) for batch, L in zip(batches, lefts, strict=True)]

    def sweep(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        lefts, C = state
        lefts = [
            _bounded(L, X.times(C[None])[0], C.mT @ C, s)
            for L, X, s in zip(lefts, filled, signs, strict=True)
        ]
        if "C" in constraints.fixed:
            return lefts, C
        gram: Array = sum(stack_rows(L).mT @ stack_rows(L) for L in lefts)
        products: Array = sum(
            X.transposed_times(L[None])[0] for X, L in zip(filled, lefts, strict=True)
        )
        if "C" in constraints.non_negative:
            return lefts, _bounded(C, products, gram, 1.0)
        return lefts, xp.solve(regularised(gram), products.mT).mT

    return xp.repeat(SWEEPS, sweep, (lefts, C))


def _filled(batch: Batch, L: Array, C: Array) -> Batch:
    """With the model in its gaps. The rows that short sparse slices lack stay zero."""
    if not isinstance(batch, Dense) or batch.weights is None:
        return batch
    return Dense(batch.values + (1 - batch.weights.clip(0, 1)) * (L @ C.mT - batch.values))


def _bounded(factor: Array, products: Array, gram: Array, signs: Array) -> Array:
    """Least squares for one column of (..., R) after another, each entry with its given sign."""
    signs = signs + 0 * factor  # in the factor's shape
    for r, e_r in enumerate(xp.eye(len(gram), gram)):
        column = factor[..., r] + (products[..., r] - factor @ gram[r]) / (gram[r, r] + TINY)
        column = (column * signs[..., r]).clip(0.0, None) * signs[..., r]
        factor = factor + (column - factor[..., r])[..., None] * e_r  # JAX cannot assign to it
    return (factor * signs).clip(0.0, None) * signs  # the updates may round across the bound
