"""Constrained profiles by flexible coupling (Cohen and Bro, LVA/ICA 2018).

A projection cannot meet a constraint and keep P_kᵀ P_k = I at once. So the profiles N_k become
unknowns of their own, which always meet their constraints, and the cost is

    Σ_k ‖X_k − N_k diag(a_k) Cᵀ‖² + coupling Σ_k,r (a_kr² ‖c_r‖² + f_r) ‖n_kr − P_k b_r‖².

The floors f make the profiles of absent compounds comply too. They and the coupling are constant
during a stage, and the coupling grows from one stage to the next until the gap has closed.

With the option ``coupling`` it grows only to that strength, and there are no floors. Each n_kr then
keeps the length of b_r, so that A holds the sizes of the profiles however weak the coupling is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, diagonal_matrix, length, outer, times_right, unit
from .._optimize.objective import Point, Update
from .._storage.batches import Batch, dense, inner, weighs_entries
from . import sweeps
from .factors import Factors
from .objective import Objective
from .projections import polar_near
from .structure import Structure

FIRST, GROWTH, MOST = 1.0, 5, 1e9  # the coupling, as a multiple of the data's own curvature
# A weaker one at first finds lower minima. But components that can cancel would then do so, since
# growing costs them less than meeting their constraints.
FIRST_IF_NON_NEGATIVE = 0.02
LEAST = 1e-20  # stands for zero, so that the projections and B still follow the profiles
CLOSED = 5e-4  # the gap at which it stops growing. A result may have up to twice that
FAINT = 0.05  # the floor, as a share of the mean energy of a component in a slice


class Coupling(NamedTuple):
    strength: float
    floors: Array | float  # (n, 1, R)
    lengths: Array | None  # that B's columns keep, or shrinking them would hide the gap

    def weights(self, factors: Factors) -> Array:
        """Of each profile's squared gap, (n, K, R)."""
        return self.strength * (abs2(factors.A) * _squares(factors.C) + self.floors)


@dataclass(frozen=True)
class Coupled(Objective):
    """The cost above. Only the column-wise step applies to it."""

    coupling: Coupling

    @classmethod
    def around(cls, plain: Objective, factors: Factors, strength: float) -> "Coupled":
        structure = plain.structure
        # A scale that is set cannot shrink, and may have to change.
        held = structure.restricts("B") or structure.has_scale("B")
        held = held or all(map(structure.has_scale, "AC"))
        lengths = None if held else _squares(factors.B) ** 0.5
        floors = _floors(factors) if structure.coupling is None else TINY
        return cls(**vars(plain), coupling=Coupling(max(strength, LEAST), floors, lengths))

    def evaluate(self, factors: Factors) -> Point:
        """Without a gradient, which a sweep does not need."""
        cost = _cost(self.batches, self.energies, factors, self.coupling)
        none = (None,) * len(self.batches)
        return Point(factors, cost, Factors(None, None, None, none, none), None)

    def sweep(self, factors: Factors, update: Update) -> Factors:
        moving, coupling = self.structure.moving, self.coupling
        factors, gram, gradient = _aligned(factors, coupling)
        if "B" in moving and coupling.lengths is None:
            factors = update(factors, "B", gram, gradient)
        systems = sweeps.row_systems(self.batches, factors.C)
        if "A" in moving:
            factors = update(factors, "A", *_a_quadratic(systems, factors, coupling))
        grams, gradients = _n_quadratic(systems, factors, coupling)
        if keeps_lengths(self.structure):
            factors = normalised(update(factors, "N", grams, _tangents(factors.N, gradients)))
        else:
            factors = update(factors, "N", grams, gradients)
        if "C" in moving:
            factors = update(factors, "C", *_c_quadratic(self.batches, factors, coupling))
        return factors


def keeps_lengths(structure: Structure) -> bool:
    """Whether each profile has the length of its column of B. A user's projection sets its own."""
    scaled = any(name == "P" and not term.scale_free for name, term in structure.terms)
    return structure.coupling is not None and not scaled


@xp.stage
def normalised(factors: Factors) -> Factors:
    """With profiles of the lengths of B's columns. One that has vanished stays zero."""
    lengths = length(factors.B.mT)[:, None, None]
    return factors._replace(N=tuple(N * lengths / length(N.mT)[:, :, None] for N in factors.N))


@xp.stage
def _tangents(profiles: tuple[Array, ...], gradients: tuple[Array, ...]) -> tuple[Array, ...]:
    """The gradients without their parts along the profiles."""
    pairs = zip((unit(N, -2) for N in profiles), gradients, strict=True)
    return tuple(G - N * xp.dot(N.mT, G.mT)[:, :, None] for N, G in pairs)


@xp.stage
def relative_gap(factors: Factors) -> Array:
    """The distance of all the components from those of the exact model, relative to their size."""
    sizes = abs2(factors.A) * _squares(factors.C)
    return (
        (sizes * _squared_gaps(factors)).sum() / (sizes * _squares(factors.B) + TINY).sum()
    ) ** 0.5


@xp.stage
def gap(factors: Factors) -> Array:
    """The largest relative distance of a profile from that of the exact model."""
    return (_squared_gaps(factors) ** 0.5 / length(factors.B.mT)[:, None]).max()


def _squared_gaps(factors: Factors) -> Array:
    """(n, K, R)."""
    gaps = [(N - P @ factors.B[:, None]).mT for N, P in zip(factors.N, factors.P, strict=True)]
    return tl.concatenate([xp.dot(E, E) for E in gaps], axis=1)


def _squares(M: Array) -> Array:
    """The squared lengths of the columns, (n, 1, R)."""
    return xp.dot(M.mT, M.mT)[:, None]


@xp.stage
def _floors(factors: Factors) -> Array:
    squares = _squares(factors.B) + TINY
    return (FAINT * (abs2(factors.A) * squares * _squares(factors.C)).mean() + TINY) / squares


@xp.stage
def _aligned(factors: Factors, coupling: Coupling) -> tuple[Factors, Array, Array]:
    """The factors with the best projections, and then the quadratic in B.

    If B's columns keep their lengths, it takes the minimum of that quadratic too.
    """
    B, weights = factors.B, coupling.weights(factors) / coupling.strength
    pulls = [
        N * w for N, w in zip(factors.N, sweeps.slice_weights(weights, factors.N), strict=True)
    ]
    P = tuple(map(polar_near, (pull @ B.mT[:, None] for pull in pulls), factors.P))
    products: Array = sum(
        (projection.mT @ pull).sum(1) for projection, pull in zip(P, pulls, strict=True)
    )
    totals = weights.sum(1, keepdims=True)
    if coupling.lengths is not None:
        B = products * coupling.lengths / length(products.mT)[:, None]
    gram, gradient = diagonal_matrix(totals), products - B * totals
    return factors._replace(B=B, P=P), coupling.strength * gram, coupling.strength * gradient


@xp.stage
def _a_quadratic(
    systems: list[sweeps.Rows], factors: Factors, coupling: Coupling
) -> tuple[Array, Array]:
    gram, gradient = sweeps.a_quadratic(systems, factors.N, factors.A)
    ridge = coupling.strength * _squares(factors.C) * _squared_gaps(factors)
    return gram + diagonal_matrix(ridge), gradient - ridge * factors.A


@xp.stage
def _c_quadratic(
    batches: tuple[Batch, ...], factors: Factors, coupling: Coupling
) -> tuple[Array, Array]:
    gram, gradient = sweeps.c_quadratic(batches, factors.N, factors.A, factors.C)
    ridge = coupling.strength * (abs2(factors.A) * _squared_gaps(factors)).sum(1, keepdims=True)
    return gram + diagonal_matrix(ridge), gradient - ridge * factors.C


@xp.stage
def _n_quadratic(
    systems: list[sweeps.Rows], factors: Factors, coupling: Coupling
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    grams, gradients = [], []
    per_slice = (sweeps.slice_weights(M, factors.N) for M in (factors.A, coupling.weights(factors)))
    for rows, N, P, a, w in zip(systems, factors.N, factors.P, *per_slice, strict=True):
        grams.append(rows.gram * outer(a, a) + diagonal_matrix(w))
        gradients.append(a * rows.gradient(N * a) + w * (P @ factors.B[:, None] - N))
    return tuple(grams), tuple(gradients)


@xp.stage
def _cost(
    batches: tuple[Batch, ...], energies: list[Array] | None, factors: Factors, coupling: Coupling
) -> Array:
    """With the slices' ``energies`` the error is found by subtraction, which is quicker."""
    C, weights = factors.C, sweeps.slice_weights(factors.A, factors.N)
    cost = inner(coupling.weights(factors), _squared_gaps(factors))
    for at, (X, N, a) in enumerate(zip(batches, factors.N, weights, strict=True)):
        L, seen = N * a, 1.0 if X.weights is None else X.weights
        if energies is None or weighs_entries(X):
            residual = dense(X).values - times_right(L, C.mT)
            errors = inner(seen * residual, residual)
        else:
            errors = abs(energies[at] - inner(seen * L, 2 * X.times(C) - times_right(L, C.mT @ C)))
        cost = cost + errors.sum(1)
    return cost
