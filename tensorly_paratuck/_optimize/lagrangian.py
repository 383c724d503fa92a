"""Constraints by an augmented Lagrangian: each round penalises the distance from what is allowed.

With V the vectors, scaled to the sizes of their components, and U the multipliers over the weight,
a round adds weight ‖E‖² to the loss, where the excess E is V + U less its projection. The next
round takes E for U. For PARAFAC2's profiles this follows Roald et al., SIAM J. Math. Data Sci. 4
(2022), but the projection moves with the vectors within a round.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, energy
from . import tuning
from .structure import View
from .terms import Constraint


class Frame(NamedTuple):
    """How a factor's vectors relate to those that the user gets."""

    present: tuple[Array, ...]  # for each batch, (..., rows, 1): 0 for rows that are only padding
    rows: Array | float = 1.0  # multiplies the rows, with a mean of one
    unit: float = 1.0  # and then all the entries


@dataclass(frozen=True)
class Multipliers:
    """One constraint during one round. The sequences run over the batches of its view."""

    name: str
    term: Constraint
    frame: Frame
    weight: float = tuning.FIRST_WEIGHT
    distance: float = math.inf  # from the allowed vectors, when the round began
    scales: Sequence[Array] = ()  # from the factor to V
    shifts: Sequence[Array] = ()  # U
    projections: Sequence[Callable[[Array], Array]] = ()

    def excess(self, view: View) -> list[Array]:
        parts = zip(self._shifted(view), self.projections, self.frame.present, strict=True)
        return [(W - project(W)) * present for W, project, present in parts]

    def _shifted(self, view: View) -> list[Array]:
        parts = zip(view.vectors, self.scales, self.shifts, self.frame.present, strict=True)
        return [M * (scale * present) + U for M, scale, U, present in parts]

    def distance_of(self, view: View, excess: list[Array]) -> float:
        return float(_distance(view.vectors, self.scales, excess, self.shifts))

    def ascent(self, view: View) -> float:
        pairs = zip(self.excess(view), self.shifts, strict=True)
        return self.weight * sum(float(abs2(E - U).sum()) for E, U in pairs)

    def following(self, view: View) -> "Multipliers":
        """Those of the next round, or of the first."""
        sizes = _sizes(view, self.term.scale_free)
        scales = [self.frame.rows * size for size in sizes]
        new = replace(self, scales=scales, shifts=[0 * M for M in view.vectors])
        if self.shifts:
            excess = self.excess(view)
            distance = self.distance_of(view, excess)
            weight = self.weight
            if distance > max(tuning.FEASIBLE, tuning.SLOW_APPROACH * self.distance):
                weight = min(weight * tuning.WEIGHT_GROWTH, tuning.MOST_WEIGHT)
            parts = zip(excess, self.scales, scales, strict=True)
            shifts = [E * (self.weight * before / (weight * after)) for E, before, after in parts]
            new = replace(new, weight=weight, distance=distance, shifts=shifts)
        projections = map(new._projection, new._shifted(view), sizes, self.frame.present)
        return replace(new, projections=list(projections))

    def _projection(self, vectors: Array, size: Array, present: Array) -> Callable[[Array], Array]:
        if self.term.scale_free:
            return self.term.projection(vectors, present)
        unit = self.frame.unit / size
        project = self.term.projection(vectors * unit, present)
        return lambda near: project(near * unit) / unit

    def penalty(self, view: View) -> tuple[Array, list[Array], list[Array]]:
        """The cost (n,), and half of its gradient and curvature by the view's vectors."""
        return _penalty(self.excess(view), self.scales, self.weight)

    @property
    def constant(self) -> float:
        """By how much the penalty exceeds the Lagrangian's own terms."""
        return self.weight * sum(float(abs2(U).sum()) for U in self.shifts)


def _sizes(view: View, each_its_own: bool) -> list[Array]:
    """Of the rest of each vector's component. A set that is no cone needs one size for all."""
    norms = [abs2(M).sum(-2, keepdims=True) for M in view.vectors]
    whole = sum((norm * rest).sum() for norm, rest in zip(norms, view.rests, strict=True))
    mean = whole / (sum(norm.sum() for norm in norms) + TINY) + TINY
    return [(rest + tuning.FAINT * mean if each_its_own else mean) ** 0.5 for rest in view.rests]


@xp.stage
def _penalty(
    excess: list[Array], scales: list[Array], weight: float
) -> tuple[Array, list[Array], list[Array]]:
    pairs = list(zip(excess, scales, strict=True))
    cost = weight * sum(energy(E, E.ndim - 1) for E in excess)
    gradients = [weight * scale * E for E, scale in pairs]
    # There is no curvature where an entry is allowed, so take the mean over each vector. Without a
    # floor, a step would be endless where the data has no curvature either.
    active = [
        (xp.asarray(E != 0, E.real).mean(-2)[..., None, :] + tuning.LEAST_ACTIVE) * scale**2
        for E, scale in pairs
    ]
    return cost, gradients, [weight * share for share in active]


@xp.stage
def _distance(
    vectors: Sequence[Array], scales: list[Array], excess: list[Array], shifts: list[Array]
) -> Array:
    """The largest distance of a vector from its allowed counterpart, relative to its length."""
    shares = []
    for M, scale, E, U in zip(vectors, scales, excess, shifts, strict=True):
        norms = abs2(M * scale).sum(-2)
        shares.append((abs2(E - U).sum(-2) / (norms + tuning.FEASIBLE * norms.mean() + TINY)).max())
    return tl.stack(shares).max() ** 0.5
