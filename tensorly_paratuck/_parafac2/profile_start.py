"""From a fit with free profiles to a start with the signs and shapes that terms ask for."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, length, phase, polar
from .._optimize.loss import Terms
from . import coupling
from .factors import Factors
from .objective import Objective
from .sweeps import slice_weights

ABSENT = 0.1  # of a component's mean energy: a profile under this starts nearer the mean profile


def profile_start(objective: Objective, terms: Terms, factors: Factors) -> Factors:
    """``factors`` holds one model with all its projections."""
    if not terms.structure.projections:
        return _smoothed(objective, terms, factors)
    start = _with_profiles(factors, terms)
    if float(coupling.gap(start)) >= 2 * coupling.CLOSED:
        start = _reshaped(factors, terms)
    return coupling.normalised(start) if coupling.keeps_lengths(objective.structure) else start


def _reshaped(factors: Factors, terms: Terms) -> Factors:
    """For free profiles that are far from their constraints."""
    factors = _mostly_positive(factors, terms)
    profiles = terms.structure.view(factors, "P").vectors
    parts = zip(
        profiles, slice_weights(factors.A, profiles), terms.frames["P"].present, strict=True
    )
    return terms.projected(factors._replace(N=tuple(_pooled(*part) for part in parts)))[0]


def _with_profiles(factors: Factors, terms: Terms) -> Factors:
    profiles = tuple(terms.structure.view(factors, "P").vectors)
    return terms.projected(factors._replace(N=profiles))[0]


@xp.stage
def _pooled(profiles: Array, weights: Array, present: Array) -> Array:
    """Faint profiles drawn towards their component's mean over a batch (n, k, rows, R).

    Where a compound is absent, its free profile is noise, and projecting that leaves a spike from
    which no descent can reach the overlap that the other slices have.
    """
    energies = abs2(weights)
    mean = (energies * profiles).sum(1, keepdims=True) * present
    mean = mean * (length(profiles.mT) / length(mean.mT))[:, :, None]
    share = energies / (energies + ABSENT * energies.mean(1)[:, None] + TINY)
    return tl.where(present > 0, share * profiles + (1 - share) * mean, profiles)


def _smoothed(objective: Objective, terms: Terms, factors: Factors) -> Factors:
    """Rough profiles can cost more than they explain, and a descent would zero their weights."""
    if "P" not in terms.smoothers:
        return factors
    B = factors.B[:, None]
    pairs = zip(terms.smoothers["P"], factors.P, strict=True)
    smoothed = (P if own is None else polar(own.times(own.times(P @ B)) @ B.mT) for own, P in pairs)
    trials = factors, factors._replace(P=tuple(smoothed))
    return min(trials, key=lambda trial: float(terms.evaluate(objective, trial).cost[0]))


def _mostly_positive(factors: Factors, terms: Terms) -> Factors:
    """Negate each profile that is mostly negative, and its weight too if that may change sign.

    That changes the model, so it goes beyond placing the start. But a projection would leave such a
    profile at zero, where nothing pulls on it.
    """
    structure, (A, B, C) = terms.structure, factors[:3]
    signed = [(name, term) for name, term in structure.terms if term.signed]
    held = "A" in {*dict(signed), *structure.fixed, *structure.partly_known}
    acting = (term.chosen(len(B[0])) for name, term in signed if name == "P" and term.scale_free)
    chosen = xp.asarray(sum(acting) > 0, A)
    profiles = structure.view(factors, "P").vectors
    flips = phase(chosen * tl.concatenate([(N * abs(N)).sum(2) for N in profiles], axis=1))
    flipped = [N * signs for N, signs in zip(profiles, slice_weights(flips, profiles), strict=True)]
    if not structure.restricts("B"):
        values, vectors = xp.eigh(sum((N.mT @ N).sum(1) for N in flipped) / A.shape[1])
        B = vectors * abs(values[:, None]) ** 0.5 @ vectors.mT
    return Factors(A if held else A * flips, B, C, tuple(polar(N @ B.mT[:, None]) for N in flipped))
