"""From a fit with free profiles to a start near the smooth or one-signed ones that terms ask for."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TIE, TINY, phase, polar, stack_rows
from .._optimize.loss import Terms
from .._optimize.objective import Bounds
from .._storage.batches import Batch, Dense, by_batch
from .factors import Factors
from .objective import Objective
from .structure import Structure

SWEEPS = 20  # merely cutting off the negative parts often leads to a poor minimum


def profile_start(objective: Objective, terms: Terms, factors: Factors) -> Factors:
    """``factors`` holds one model with all its projections."""
    structure, like = objective.structure, factors.A
    if not terms.is_near(factors):
        signed = [term for name, term in structure.terms if name == "P" and term.signed]
        chosen = sum(term.chosen(like.shape[-1]) for term in signed if term.scale_free) > 0
        signs = tuple(xp.asarray(chosen, like) * present for present in terms.frames["P"].present)
        factors = _one_signed(objective.batches, factors, signs, terms.bounds, structure=structure)
    if "P" not in terms.smoothers:
        return factors
    # Rough profiles can cost more than they explain, and a descent from them zeroes their weights.
    B = factors.B[:, None]
    pairs = zip(terms.smoothers["P"], factors.P, strict=True)
    smoothed = (P if own is None else polar(own.times(own.times(P @ B)) @ B.mT) for own, P in pairs)
    trials = factors, factors._replace(P=tuple(smoothed))
    return min(trials, key=lambda trial: float(terms.evaluate(objective, trial).cost[0]))


@xp.stage
def _one_signed(
    batches: tuple[Batch, ...],
    factors: Factors,
    signs: tuple[Array, ...],
    bounds: Bounds,
    *,
    structure: Structure,
) -> Factors:
    """Turn the profiles to the positive, refit them freely within that bound, and find P and B.

    For each batch, ``signs`` (k, rows, R) is 1 for the entries that are to be positive.
    """
    A, B, C = (M[0] for M in factors[:3])
    profiles = [P[0] @ B for P in factors.P]
    pairs = zip(profiles, signs, strict=True)
    signed_energies = tl.concatenate([(N * abs(N) * own).sum(1) for N, own in pairs])
    flips = 1 + 0 * A
    if not structure.restricts("A"):
        flips = phase(signed_energies)
        A = A * flips
    elif not structure.restricts("C"):
        flips = flips * phase((signed_energies * A * A).sum(0))
        C = C * flips[0]
    profiles = [N * own for N, own in zip(profiles, _by_batch(flips, signs), strict=True)]

    if not {"A", "B"} & (structure.fixed | structure.partly_known):
        # Each L_k, the profiles times their weights, keeps the signs of those weights.
        weights = _by_batch(A, signs)
        lefts = [N * a for N, a in zip(profiles, weights, strict=True)]
        wanted = [phase(a) * own for a, own in zip(weights, signs, strict=True)]
        lefts, C = _factorised(batches, lefts, wanted, C, bounds, "C" in structure.fixed)
        lengths = tl.concatenate([(L * L).sum(1) for L in lefts]) ** 0.5
        A = phase(A) * (lengths + TIE * lengths.max())
        profiles = [L / a for L, a in zip(lefts, _by_batch(A, signs), strict=True)]
        if not structure.restricts("B"):
            B = _mean_angles(
                [N * abs(a) for N, a in zip(profiles, _by_batch(A, signs), strict=True)], abs(A)
            )
    projections = tuple(polar(N @ B.mT)[None] for N in profiles)
    return Factors(A[None], B[None], C[None], projections)


def _by_batch(weights: Array, batches: tuple[Array, ...]) -> list[Array]:
    """(K, R) to (k, 1, R) for each batch."""
    return [part[0][:, None] for part in by_batch(weights[None], batches)]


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
    bounds: Bounds,
    fixed: bool,
) -> tuple[list[Array], Array]:
    """X_k ≈ L_k Cᵀ, with the entries of L_k of the given signs, by hierarchical least squares."""
    filled = [_filled(batch, L, C) for batch, L in zip(batches, lefts, strict=True)]

    def sweep(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        lefts, C = state
        lefts = [
            _swept(L, X.times(C[None])[0], C.mT @ C, Bounds({}, {"L": own}), "L")
            for L, X, own in zip(lefts, filled, signs, strict=True)
        ]
        gram: Array = sum(stack_rows(L).mT @ stack_rows(L) for L in lefts)
        pairs = zip(filled, lefts, strict=True)
        products: Array = sum(X.transposed_times(L[None])[0] for X, L in pairs)
        return lefts, C if fixed else _swept(C, products, gram, bounds, "C")

    return xp.repeat(SWEEPS, sweep, (lefts, C))


def _filled(batch: Batch, L: Array, C: Array) -> Batch:
    """With the model in its gaps. The rows that short sparse slices lack stay zero."""
    if not isinstance(batch, Dense) or batch.weights is None:
        return batch
    return Dense(batch.values + (1 - batch.weights.clip(0, 1)) * (L @ C.mT - batch.values))


def _swept(factor: Array, products: Array, gram: Array, bounds: Bounds, name: str) -> Array:
    """Least squares for one column of (..., R) after another, within the bounds."""
    for r, e_r in enumerate(xp.eye(len(gram), gram)):
        step = (products[..., r] - factor @ gram[r]) / (gram[r, r] + TINY)
        factor = bounds.moved(name, factor, step[..., None] * e_r)  # JAX cannot assign to a column
    return factor
