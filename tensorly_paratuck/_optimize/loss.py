"""The loss: a model's squared error, plus its terms, within its bounds."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, flatten, phase
from . import tuning
from .lagrangian import Frame, Multipliers
from .objective import Bounds, Factors, Named, Objective, Point
from .structure import Structure
from .terms import Constraint, Kinked, Penalty
from .trees import each

ALTERNATIONS = 500  # between the constraints on one factor, until all hold
EXACT = 1e-13  # the relative change in such a round from which they do
UNBOUNDED = Bounds({}, {})


class Smoother(NamedTuple):
    """A penalty's preconditioner, for the rows that are present."""

    matrix: Array
    present: Array

    def times(self, vectors: Array) -> Array:
        return tl.where(
            self.present > 0, xp.asarray(self.matrix, vectors) @ (vectors * self.present), vectors
        )


@dataclass(frozen=True)
class Terms:
    """The terms of a ``Structure``, with the arrays that they need on one set of data."""

    structure: Structure
    bounds: Bounds = UNBOUNDED
    frames: dict[str, Frame] = field(default_factory=dict)  # for each factor that has a term
    energy: float = 1.0  # of the data
    multipliers: tuple[Multipliers, ...] = ()  # without them, only the bounds constrain

    @classmethod
    def of(
        cls,
        structure: Structure,
        shapes: dict[str, tuple[int, int]],
        like: Array,
        movable: Named | None = None,
        frames: dict[str, Frame] | None = None,
        energy: float = 1.0,
    ) -> "Terms":
        """Bounds alone need no ``frames``."""
        signs: Named = {}
        for name, bound in structure.bounds:
            chosen = xp.asarray(bound.chosen(shapes[name][1]), like)
            signs[name] = (signs.get(name, 0) + chosen).clip(0, 1)
        return cls(structure, Bounds(movable or {}, signs), frames or {}, energy)

    @property
    def relaxed(self) -> "Terms":
        return replace(self, structure=self.structure.relaxed)

    @property
    def second_order(self) -> bool:
        """Whether Gauss-Newton steps apply."""
        pairs = self.structure.terms
        return all(term.second_order and name in self.structure.NAMES for name, term in pairs)

    def evaluate(self, objective: Objective, factors: Factors) -> Point:
        point = objective.evaluate(factors)
        structure = self.structure
        if not structure.terms and not structure.partly_known:
            return point
        for multipliers in self.multipliers:
            view = structure.view(point.factors, multipliers.name)
            cost, gradients, curvatures = multipliers.penalty(view)
            point = _added(
                point,
                cost,
                view.gradients(gradients),
                view.curvatures(curvatures),
                structure=structure,
            )
        return _completed(point, self.bounds, self.frames, self.energy, structure=structure)

    def moved(self, point: Point, step: Factors) -> Factors:
        bounds = Bounds(self.bounds.movable, point.signs)
        return _moved(point.factors, step, bounds, structure=self.structure)

    @cached_property
    def smoothers(self) -> dict[str, list[Smoother | None]]:
        """For each factor with a penalty that couples its rows, and each batch of its view."""

        def smoother(term: Penalty, present: Array) -> Smoother | None:
            matrix = term.preconditioner(present.shape[-2])
            if matrix is None:
                return None
            return Smoother(
                term.in_order(term.in_order(xp.asarray(matrix, present), True).mT, True), present
            )

        return {
            name: [smoother(term, present) for present in self.frames[name].present]
            for name, term in self.structure.of_kind(Penalty)
            if term.preconditioner(1) is not None
        }

    def following(self, factors: Factors) -> "Terms":
        """With the multipliers of the next round, or of the first."""
        pairs = self.structure.projections
        last = self.multipliers or [Multipliers(n, term, self.frames[n]) for n, term in pairs]
        found = (own.following(self.structure.view(factors, own.name)) for own in last)
        return replace(self, multipliers=tuple(found))

    def ascent(self, factors: Factors) -> float:
        """About how much an update of the multipliers would raise the loss."""
        return sum(own.gaps(self.structure.view(factors, own.name))[0] for own in self.multipliers)

    @property
    def constant(self) -> float:
        """By how much the penalties of the multipliers exceed the Lagrangian's own terms."""
        return sum(
            own.weight * float(abs2(part.shift).sum())
            for own in self.multipliers
            for part in own.rounds
        )

    @property
    def is_feasible(self) -> bool:
        """Whether the last round ended near enough to what the constraints allow."""
        return all(own.distance < tuning.FEASIBLE for own in self.multipliers)

    def is_near(self, factors: Factors) -> bool:
        """Whether factors nearly meet their constraints."""
        return all(self._is_near(factors, *pair) for pair in self.structure.projections)

    def _is_near(self, factors: Factors, name: str, term: Constraint) -> bool:
        view = self.structure.view(factors, name)
        first = Multipliers(name, term, self.frames[name]).following(view)
        return first.gaps(view)[1] < 2 * tuning.FEASIBLE

    def projected(self, factors: Factors) -> tuple[Factors, bool]:
        """The factors moved onto their constraints, and whether they then meet all at once."""
        pairs = self.structure.projections
        # What is derived from several factors cannot be moved, so it must be near already.
        met = all(
            self._is_near(factors, *pair) for pair in pairs if pair[0] in self.structure.DERIVED
        )
        for name in sorted({name for name, _ in pairs}.intersection(self.structure.moving)):
            (present,), rows, unit = self.frames[name]
            M = getattr(factors, name)
            kinked = any(own == name for own, _ in self.structure.of_kind(Kinked))
            bounds = self.bounds
            if kinked:  # which keeps its zeros
                bounds = bounds._replace(movable={name: (M != 0) * bounds.movable.get(name, 1.0)})
            terms = [term for own, term in pairs if own == name]
            found, exact = allowed(terms, M * (rows * unit), present, bounds, name)
            factors = self.structure.tied(factors._replace(**{name: found / (rows * unit)}))
            met = met and exact
        return factors, met


def allowed(
    terms: Sequence[Constraint],
    vectors: Array,
    present: Array,
    bounds: Bounds = UNBOUNDED,
    name: str = "",
) -> tuple[Array, bool]:
    """Nearby vectors that meet several constraints, by projecting on each in turn."""
    movable = bounds.movable.get(name, 1.0)
    known = vectors * (1 - movable)
    for _ in range(ALTERNATIONS):
        steps = []
        for term in terms:
            vectors = term.projection(vectors, present)(vectors)
            steps.append(vectors)
        vectors = bounds.moved(name, known, vectors)
        if float(abs(steps[0] - vectors).max()) <= EXACT * float(abs(vectors).max()):
            return vectors, True
    return vectors, False


@xp.stage
def _moved(factors: Factors, step: Factors, bounds: Bounds, *, structure: Structure) -> Factors:
    return structure.moved(factors, step, bounds)


@xp.stage
def _added(
    point: Point,
    cost: Array,
    gradients: dict[str, Any],
    curvatures: dict[str, Any],
    *,
    structure: Structure,
) -> Point:
    """The point with a further cost, and half of its gradient and curvature by some factors."""
    downhill = each(operator.neg, gradients)
    negative_gradient = _summed(point.negative_gradient._asdict(), downhill, structure)
    return point._replace(
        cost=point.cost + cost,
        negative_gradient=point.negative_gradient._replace(**negative_gradient),
        curvatures=_summed(point.curvatures, curvatures, structure),
    )


def _summed(sums: Named, parts: Named, structure: Structure) -> Named:
    """The sums with further parts. That of a twin goes to the factor which it repeats."""
    sums = dict(sums)
    for name, part in parts.items():
        name = structure.twins.get(name, name)
        sums[name] = each(operator.add, sums[name], part) if name in sums else part
    return sums


@xp.stage
def _completed(
    point: Point, bounds: Bounds, frames: dict[str, Frame], energy: float, *, structure: Structure
) -> Point:
    """The point with its penalties, and with the active set of its bounds and kinks."""
    kinks: Named = {}
    for name, term in structure.of_kind(Penalty):
        point, kink = _penalised(point, name, term, frames[name], energy, structure)
        kinks = _summed(kinks, kink, structure)

    gradients, signs, free = {}, {}, {}
    for name in set(structure.moving) & {*bounds.signs, *bounds.movable, *kinks}:
        value, gradient = getattr(point.factors, name), getattr(point.negative_gradient, name)
        if name in bounds.signs or name in kinks:
            signs[name] = bounds.signs.get(name, 0.0) + 0 * value
        if name in kinks:
            # An entry keeps its sign during a step, and one at zero may leave downhill.
            downhill = phase(tl.where(value == 0, gradient, value))
            signs[name] = tl.where((signs[name] == 0) & (kinks[name] > 0), downhill, signs[name])
            gradient = gradients[name] = gradient - (value == 0) * signs[name] * kinks[name]
        free[name] = Bounds(bounds.movable, signs).free(name, value, gradient)
    negative_gradient = point.negative_gradient._replace(**gradients)
    return point._replace(negative_gradient=negative_gradient, signs=signs, free=free)


def _penalised(
    point: Point, name: str, term: Penalty, frame: Frame, energy: float, structure: Structure
) -> tuple[Point, Named]:
    """The point with one penalty, and the slope at zero if that has a kink."""
    view = structure.view(point.factors, name)
    cost: Array = 0.0
    gradients, curvatures, by_rests = [], [], []
    for M, rest, present in zip(view.vectors, view.rests, frame.present, strict=True):
        chosen = xp.asarray(term.chosen(M.shape[-1]), rest)
        scale = chosen * frame.rows * ((rest + TINY) / energy) ** 0.5
        V = M * scale
        seen = term.in_order(V)
        gradient = energy * term.in_order(term.gradient(seen, present), back=True)
        cost = cost + energy * flatten(term.value(seen, present), V.ndim - 1).sum(-1)
        gradients.append(scale * gradient)
        curvatures.append(energy * term.curvature() * scale**2)
        by_rests.append(structure.per_vector((gradient.conj() * V).real, name) / (rest + TINY))
    by_factor, stiffness = view.gradients(gradients), view.curvatures(curvatures)

    # The rest of each component grows with the other factors.
    slopes = dict(point.slopes)
    for other, slope in view.slopes(by_rests).items():
        M = getattr(point.factors, other)
        stiffness[other] = slope
        if other in structure.PAIRED:
            quartic = slope / (2 * (abs2(M) ** 2).sum(-2, keepdims=True) ** 0.5 + TINY)
            slopes[other] = slopes.get(other, 0.0) + quartic
            slope = 2 * quartic * abs2(M)
            stiffness[other] = 3 * slope
        by_factor[other] = slope * M
    point = _added(point._replace(slopes=slopes), cost, by_factor, stiffness, structure=structure)
    return point, {name: energy * term.slope(V) * scale} if isinstance(term, Kinked) else {}
