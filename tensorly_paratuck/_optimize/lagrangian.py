"""Constraints by an augmented Lagrangian: each round penalises the distance from what is allowed.

V holds the vectors, at the sizes that their components had when the first round began, and U holds
the multipliers over the weight. A round adds weight ‖E‖² to the loss, where the excess E is V + U
less its projection, and the next round takes E for U. For PARAFAC2's profiles this follows Roald et
al., SIAM J. Math. Data Sci. 4 (2022), but the projection moves with the vectors within a round.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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


class Round(NamedTuple):
    """One batch of a constraint's view during one round."""

    size: Array  # of each vector in V
    scale: Array  # from the vectors to V, when the round began
    shift: Array  # U
    project: Callable[[Array], Array]


@dataclass(frozen=True)
class Multipliers:
    name: str
    term: Constraint
    frame: Frame
    rounds: Sequence[Round] = ()
    weight: float = tuning.FIRST_WEIGHT
    distance: float = math.inf  # from the allowed vectors, when the round began

    def _vectors(self, view: View) -> list[Array]:
        pairs = zip(view.vectors, self.frame.present, strict=True)
        return [M * (self.frame.rows * present) for M, present in pairs]

    def _scale(self, vectors: Array, size: Array) -> Array:
        """A set that is no cone needs one scale for all the vectors."""
        if self.term.scale_free:
            return _ratio(size, vectors)
        return (abs2(size).sum() / (abs2(vectors).sum() + TINY)) ** 0.5

    def _excess(self, view: View) -> list[tuple[Array, Array, Array]]:
        """E, V and the scale for each batch. V keeps its size, or shrinking would hide E."""
        found = []
        for M, own, present in zip(
            self._vectors(view), self.rounds, self.frame.present, strict=True
        ):
            scale = self._scale(M, own.size) if self.term.scale_free else own.scale
            shifted = M * scale + own.shift
            found.append(((shifted - own.project(shifted)) * present, M * scale, scale))
        return found

    def penalty(self, view: View) -> tuple[Array, list[Array], list[Array]]:
        """The cost (n,), and half of its gradient and curvature by the view's vectors."""
        return _penalty(self._excess(view), self.frame.rows, self.weight, cone=self.term.scale_free)

    def gaps(self, view: View) -> tuple[float, float]:
        """How far the vectors are from allowed ones: as a cost, and the farthest by its length."""
        pairs = zip(self._excess(view), self.rounds, strict=True)
        gaps = [_gaps(E - own.shift, own.size) for (E, _, _), own in pairs]
        return self.weight * sum(float(own[0]) for own in gaps), max(float(own[1]) for own in gaps)

    def following(self, view: View) -> "Multipliers":
        """Those of the next round, or of the first."""
        vectors, weight, distance = self._vectors(view), self.weight, self.distance
        if self.rounds:
            _, distance = self.gaps(view)
            if distance > max(tuning.FEASIBLE, tuning.SLOW_APPROACH * self.distance):
                weight = min(weight * tuning.WEIGHT_GROWTH, tuning.MOST_WEIGHT)
            sizes = [own.size for own in self.rounds]
            shifts = [E * (self.weight / weight) for E, _, _ in self._excess(view)]
        else:
            sizes = _sizes(vectors, list(view.rests))
            shifts = [0 * M for M in vectors]
        rounds = map(self._round, vectors, sizes, shifts, self.frame.present)
        return replace(self, rounds=list(rounds), weight=weight, distance=distance)

    def _round(self, vectors: Array, size: Array, shift: Array, present: Array) -> Round:
        scale = self._scale(vectors, size)
        unit = 1.0 if self.term.scale_free else self.frame.unit / scale  # from V to the user's
        project = self.term.projection((vectors * scale + shift) * unit, present)
        return Round(size, scale, shift, lambda near: project(near * unit) / unit)


@xp.stage
def _ratio(size: Array, vectors: Array) -> Array:
    """What brings each vector to a size. One that has vanished stays so."""
    norms = abs2(vectors).sum(-2, keepdims=True)
    return size / (norms + tuning.FEASIBLE**4 * norms.mean() + TINY) ** 0.5


@xp.stage
def _sizes(vectors: list[Array], rests: list[Array]) -> list[Array]:
    """Of each vector's component."""
    energies = [
        abs2(M).sum(-2, keepdims=True) * rest for M, rest in zip(vectors, rests, strict=True)
    ]
    mean = sum(own.sum() for own in energies) / sum(math.prod(own.shape) for own in energies)
    return [(own + tuning.FAINT * mean + TINY) ** 0.5 for own in energies]


@xp.stage
def _gaps(gap: Array, size: Array) -> tuple[Array, Array]:
    squares = abs2(gap).sum(-2, keepdims=True)
    return squares.sum(), (squares**0.5 / size).max()


@xp.stage
def _penalty(
    parts: list[tuple[Array, Array, Array]], rows: Array, weight: float, *, cone: bool
) -> tuple[Array, list[Array], list[Array]]:
    cost: Array = 0.0
    gradients, curvatures = [], []
    for E, V, scale in parts:
        cost = cost + weight * energy(E, E.ndim - 1)
        # There is no curvature where an entry is allowed, so take the mean over each vector.
        # Without a floor, a step would be endless where the data has no curvature either.
        active = xp.asarray(E != 0, E.real).mean(-2)[..., None, :] + tuning.LEAST_ACTIVE
        curvatures.append(weight * active * (scale * rows) ** 2)
        if cone:  # where the length of a vector does not count
            along = (V.conj() * E).real.sum(-2, keepdims=True)
            E = E - V * along / (abs2(V).sum(-2, keepdims=True) + TINY)
        gradients.append(weight * scale * rows * E)
    return cost, gradients, curvatures
