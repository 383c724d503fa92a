"""The loss: a model's squared error, plus its terms, within its bounds."""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, flatten, phase
from .objective import Bounds, Factors, Named, Objective, Point
from .regions import Region
from .structure import Structure
from .terms import Constraint, Frame, Kinked, Penalty
from .trees import each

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
    ranks: dict[str, int] = field(default_factory=dict)  # how many columns each factor has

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
        plain = {name: Frame((xp.zeros((shapes[name][0], 1), like.real) + 1,)) for name in signs}
        ranks = {name: columns for name, (_, columns) in shapes.items()}
        return cls(structure, Bounds(movable or {}, signs), frames or plain, energy, ranks)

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
        if structure.only_fixes:
            return point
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

    def penalties(self, factors: Factors) -> tuple[Point, Named]:
        """The penalties alone, and the slope at zero of those that have a kink."""
        return _penalties(factors, self.frames, self.energy, structure=self.structure)

    @cached_property
    def regions(self) -> dict[str, list[Region]]:
        """What is allowed for each factor that moves, and for each batch of its view."""
        structure, found = self.structure, {}
        for name in [*structure.moving, *self.frames.keys() & structure.DERIVED]:
            constraints = [term for other, term in structure.of_kind(Constraint) if other == name]
            batches, rows, unit = self.frames.get(name, Frame((1.0,)))
            movable = self.bounds.movable.get(name)
            found[name] = [
                Region.of(constraints, self.ranks[name], present, rows * unit, movable)
                for present in batches
            ]
        return found

    def projected(self, factors: Factors) -> tuple[Factors, bool]:
        """The factors moved onto their constraints, and whether they then meet all at once."""
        structure, met = self.structure, True
        for name in dict(structure.projections):
            kinked = name in dict(structure.of_kind(Kinked))
            pairs = zip(self.regions[name], structure.view(factors, name).vectors, strict=True)
            vectors, exact = zip(*(region.projected(M, kinked) for region, M in pairs), strict=True)
            factors, met = structure.replaced(factors, name, vectors), met and all(exact)
        return factors, met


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
    point, kinks = _with_penalties(point, frames, energy, structure)
    if structure.projections:  # whose step needs no active set
        return point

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


@xp.stage
def _penalties(
    factors: Factors, frames: dict[str, Frame], energy: float, *, structure: Structure
) -> tuple[Point, Named]:
    zeros = each(lambda M: 0 * M, factors)
    return _with_penalties(Point(factors, 0.0, zeros, None), frames, energy, structure)


def _with_penalties(
    point: Point, frames: dict[str, Frame], energy: float, structure: Structure
) -> tuple[Point, Named]:
    kinks: Named = {}
    for name, term in structure.of_kind(Penalty):
        point, kink = _penalised(point, name, term, frames[name], energy, structure)
        kinks = _summed(kinks, kink, structure)
    return point, kinks


def _penalised(
    point: Point, name: str, term: Penalty, frame: Frame, energy: float, structure: Structure
) -> tuple[Point, Named]:
    """The point with one penalty, and the slope at zero if that has a kink."""
    view = structure.view(point.factors, name)
    # A column-wise step must not overshoot in any direction.
    curvature = term.most_curvature() if structure.projections else term.curvature()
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
        curvatures.append(energy * curvature * scale**2)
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
