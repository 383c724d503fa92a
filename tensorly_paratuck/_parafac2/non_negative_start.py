"""A start with non-negative profiles, from a fit whose profiles were free."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._linalg import TIE, TINY, lifted, phase, polar, stack_rows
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
    """Turn the profiles to the positive, refit them freely within that bound, and find P and B."""
    A, B, C = (M[0] for M in factors[:3])
    profiles = [P[0] @ B for P in factors.P]
    leanings = tl.concatenate(
        [(N * abs(N) * own).sum(1) for N, own in zip(profiles, rows, strict=True)]
    )
    pinned, signs = constraints.fixed | constraints.non_negative, 0 * A + 1
    if "A" not in pinned:
        signs = phase(leanings)
        A = A * signs
    elif "C" not in pinned:
        signs = signs * phase((leanings * A * A).sum(0))
        C = C * signs[0]

    def split(values: Array) -> list[Array]:
        return [part[0][:, None] for part in by_batch(values[None], rows)]

    profiles = [N * own for N, own in zip(profiles, split(signs), strict=True)]
    if not {"A", "B"} & constraints.fixed:
        lefts = [N * a for N, a in zip(profiles, split(A), strict=True)]
        bounds = [phase(a) * own for a, own in zip(split(A), rows, strict=True)]
        lefts, C = _factorised(batches, lefts, bounds, C, constraints)
        lengths = tl.concatenate([(L * L).sum(1) for L in lefts]) ** 0.5
        A = phase(A) * (lengths + TIE * lengths.max())
        profiles = [L / a for L, a in zip(lefts, split(A), strict=True)]
        if "B" not in pinned:
            every = tl.concatenate([stack_rows(L * s) for L, s in zip(lefts, bounds, strict=True)])
            gram = every.mT @ every / (abs(A).mT @ abs(A))
            values, vectors = xp.eigh(gram)
            B = vectors * values.clip(TIE, None) ** 0.5 @ vectors.mT
    return Factors(A[None], B[None], C[None], tuple(polar(N @ B.mT)[None] for N in profiles))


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
        rhs: Array = sum(X.transposed_times(L[None])[0] for X, L in zip(filled, lefts, strict=True))
        if "C" in constraints.non_negative:
            return lefts, _bounded(C, rhs, gram, 1.0)
        return lefts, xp.solve(lifted(gram), rhs.mT).mT

    return xp.repeat(SWEEPS, sweep, (lefts, C))


def _filled(batch: Batch, L: Array, C: Array) -> Batch:
    """With the model in its gaps. The rows that short sparse slices lack stay zero."""
    if not isinstance(batch, Dense) or batch.weights is None:
        return batch
    return Dense(batch.values + (1 - batch.weights.clip(0, 1)) * (L @ C.mT - batch.values))


def _bounded(factor: Array, rhs: Array, gram: Array, signs: Array) -> Array:
    """Solve for one column after another, within its bound."""
    signs = signs + 0 * factor
    for r, unit in enumerate(xp.eye(len(gram), gram)):
        column = factor[..., r] + (rhs[..., r] - factor @ gram[r]) / (gram[r, r] + TINY)
        column = (column * signs[..., r]).clip(0.0, None) * signs[..., r]
        factor = factor + (column - factor[..., r])[..., None] * unit
    return (factor * signs).clip(0.0, None) * signs  # the updates may round across the bound
