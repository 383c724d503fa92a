"""From a fit with free profiles to a start with the signs and smoothness that terms ask for."""

import tensorly as tl

from .. import _backend as xp
from .._linalg import phase, polar
from .._optimize.loss import Terms
from .._optimize.objective import Objective
from .._storage.batches import by_batch
from .factors import Factors


def profile_start(objective: Objective, terms: Terms, factors: Factors) -> Factors:
    """``factors`` holds one model with all its projections."""
    if not terms.is_near(factors):
        factors = _mostly_positive(factors, terms)
    if "P" not in terms.smoothers:
        return factors
    # Rough profiles can cost more than they explain, and a descent from them zeroes their weights.
    B = factors.B[:, None]
    pairs = zip(terms.smoothers["P"], factors.P, strict=True)
    smoothed = (P if own is None else polar(own.times(own.times(P @ B)) @ B.mT) for own, P in pairs)
    trials = factors, factors._replace(P=tuple(smoothed))
    return min(trials, key=lambda trial: float(terms.evaluate(objective, trial).cost[0]))


def _mostly_positive(factors: Factors, terms: Terms) -> Factors:
    """Negate the profiles that are mostly negative, as far as A or else C can take the sign."""
    structure, (A, B, C, _) = terms.structure, factors
    signed = [term for name, term in structure.terms if name == "P" and term.signed]
    chosen = xp.asarray(sum(term.chosen(len(B[0])) for term in signed if term.scale_free) > 0, A)
    profiles = structure.view(factors, "P").vectors
    signed_energies = chosen * tl.concatenate([(N * abs(N)).sum(2) for N in profiles], axis=1)
    if not structure.restricts("A"):
        flips = phase(signed_energies)
        A = A * flips
    elif not structure.restricts("C"):
        flips = phase((signed_energies * A * A).sum(1, keepdims=True)) + 0 * A
        C = C * flips[:, :1]
    else:
        return factors
    pairs = zip(profiles, by_batch(flips[:, :, None], [N[0] for N in profiles]), strict=True)
    flipped = [N * own for N, own in pairs]
    if not structure.restricts("B"):  # whose angles change with the signs
        values, vectors = xp.eigh(sum((N.mT @ N).sum(1) for N in flipped) / A.shape[1])
        B = vectors * abs(values[:, None]) ** 0.5 @ vectors.mT
    return Factors(A, B, C, tuple(polar(N @ B.mT[:, None]) for N in flipped))
