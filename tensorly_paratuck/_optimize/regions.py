"""The vectors that a factor's constraints and known entries allow, and the nearest among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TIE, TINY
from .._probes import generic
from .terms import Bound, Constraint

CORRECTED_ROUNDS = 30  # of Dykstra's method, which need not converge on sets that are not convex
PLAIN_ROUNDS = 500  # of projecting on each constraint in turn
AGREED = 1e-11  # the relative difference from which the projections agree, but for rounding
KNOWN_WEIGHT = 1e13  # times the others': a regression then moves a known entry by less than that


@dataclass(frozen=True)
class Region:
    """For vectors (..., rows, R) at the fit's scale."""

    terms: tuple[Constraint, ...]  # those that do not act on each entry alone
    present: Array  # (..., rows, 1): 0 for the rows that are only padding
    units: Array | float  # from the fit's scale to the user's, for each row or for all
    bounded: Array | None  # true for the entries that cannot be negative
    known: Array | None  # true for those that cannot move
    joined: bool = False  # whether a term that depends on the scale also joins the columns

    @classmethod
    def of(
        cls,
        constraints: Sequence[Constraint],
        rank: int,
        present: Array,
        units: Array | float = 1.0,
        movable: Array | None = None,
    ) -> Self:
        bounded = np.zeros(rank, bool)
        for term in constraints:
            bounded |= term.chosen(rank) & isinstance(term, Bound)
        terms = [term.beside(constraints) for term in constraints if not term.entrywise]
        for term in terms:
            bounded &= ~(term.chosen(rank) & term.bounded)
        marks = (xp.asarray(bounded, present) * present > 0) if bounded.any() else None
        known = None if movable is None else movable == 0
        joined = any(_joins_columns(term, present, rank) for term in terms if not term.scale_free)
        return cls(tuple(terms), present, units, marks, known, joined)

    @property
    def is_everything(self) -> bool:
        return not self.terms and self.bounded is None and self.known is None

    def metric(self, curvature: Array) -> Array:
        """The least curvature above this one (..., rows, R) under which ``nearest`` is exact."""
        if all(term.takes_weights for term in self.terms):
            return curvature
        level = xp.largest((curvature / self.units**2).mT).mT
        return (xp.largest(level) if self.joined else level) * self.units**2

    def nearest(self, target: Array, current: Array, metric: Array, kinks: Array | None) -> Array:
        """The allowed M with the least Σ metric |M − target|² + 2 Σ kinks |M|.

        ``current`` holds the known entries, and is nearly allowed itself.
        """
        thresholds = None if kinks is None else kinks / metric
        if self.known is not None:
            target = tl.where(self.known, current, target)
        steps = [self._projection(term, metric, current) for term in self.terms]
        if not all(part is None for part in (self.bounded, self.known, kinks)):
            steps.append(lambda M: entrywise(M, current, self.bounded, self.known, thresholds))
        found, agreed = _alternated(steps, target, CORRECTED_ROUNDS, corrected=True)
        return found if agreed else self.projected(found, kinks is not None)[0]

    def projected(self, vectors: Array, keep_zeros: bool = False) -> tuple[Array, bool]:
        """Nearby vectors that meet all the constraints at once, and whether such were found."""
        known = self.known
        if keep_zeros:
            known = vectors == 0 if known is None else known | (vectors == 0)
        region = replace(self, known=known)
        steps = [region._projection(term, self.units**2, None) for term in self.terms]
        if self.bounded is not None or known is not None or not steps:
            steps.append(lambda M: entrywise(M, vectors, self.bounded, known, None))
        return _alternated(steps, vectors, PLAIN_ROUNDS, corrected=False)

    def _projection(
        self, term: Constraint, metric: Array, near: Array | None
    ) -> Callable[[Array], Array]:
        scale, weights = self.units, self.present
        if term.takes_weights:
            weights = weights * metric / scale**2
            if self.known is not None:
                weights = tl.where(self.known, KNOWN_WEIGHT * weights.max(), weights)
        elif term.scale_free:  # so that its own distance is the metric's
            scale = metric**0.5
        near = None if near is None else near * scale

        def project(vectors: Array) -> Array:
            found = term.projection(vectors * scale, weights, near) / scale
            return tl.where(self.present > 0, found, vectors)

        return project


def _joins_columns(term: Constraint, present: Array, rank: int) -> bool:
    """Whether a column's projection depends on others. Only a trial shows that of a user's."""
    first, second = generic((2, *present.shape[:-1], rank), present)
    odd = xp.asarray(np.arange(rank) % 2 == 1, first, "bool")
    found = term.projection(first, present)
    for changed in (odd, ~odd):
        other = term.projection(tl.where(changed, second, first), present)
        if float(abs(tl.where(changed, 0.0, other - found)).max()) > TIE:
            return True
    return False


def entrywise(
    vectors: Array,
    current: Array,
    bounded: Array | None,
    known: Array | None,
    thresholds: Array | None,
) -> Array:
    """Shrink the entries by their thresholds, and put them within their bounds."""
    if thresholds is not None:
        vectors = tl.sign(vectors) * (abs(vectors) - thresholds).clip(0.0, None)
    if bounded is not None:
        vectors = tl.where(bounded & (vectors < 0), 0.0, vectors)
    return vectors if known is None else tl.where(known, current, vectors)


def _alternated(
    steps: Sequence[Callable[[Array], Array]], vectors: Array, rounds: int, corrected: bool
) -> tuple[Array, bool]:
    """Apply projections in turn, and say whether they came to agree.

    With Dykstra's corrections, the limit is the nearest point of convex sets, not just any point.
    """
    if len(steps) == 1:
        return steps[0](vectors), True
    corrections: list[Array] = [0.0] * len(steps)
    for _ in range(rounds):
        points = [vectors]
        for at, step in enumerate(steps):
            shifted = points[-1] + corrections[at]
            points.append(step(shifted))
            corrections[at] = shifted - points[-1] if corrected else 0.0
        vectors = points[-1]
        moved, *gaps = xp.on_host(_distances(points))
        if max(gaps) <= AGREED or (moved <= AGREED**1.25 and not corrected):
            break
    return vectors, bool(max(gaps) <= AGREED)


@xp.stage
def _distances(points: list[Array]) -> Array:
    """Of each point from the last, relative to that one's size."""
    *others, last = points
    return tl.stack([abs(M - last).max() for M in others]) / (abs(last).max() + TINY)
