"""Smooth, non-negative and unimodal profiles P_k B.

Smoothness is a penalty. A constraint is met by an augmented Lagrangian, after Roald et al., SIAM
J. Math. Data Sci. 4 (2022): each round penalises the profiles' distance from the allowed ones.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Descend, Outcome, Point, Size, Subproblem
from .._linalg import TINY, polar, unit
from .._storage.batches import by_batch
from . import preconditioner
from .factors import Factors, cores
from .non_negative_start import non_negative_start
from .objective import Objective, tangent
from .projections import completed
from .unimodal import Unimodal

KINDS = ("non_negative", "unimodal")
FEASIBLE = 5e-4  # the relative distance from an allowed profile at which a profile counts as one
COST_TOLERANCE = 1e-5  # the relative change of the cost in a round, under which the rounds may end
ROUNDS = 300
# The penalty's weight, as a multiple of each component's own energy.
FIRST_WEIGHT = 0.05
WEIGHT_GROWTH = 1.5
MOST_WEIGHT = 1e3
FAINT = 0.02  # of the mean energy: added to each component's, so that faint ones comply too
SMOOTHED_ROWS = 512  # up to which the preconditioner inverts the roughness, a dense matrix
STIFFEST = 16  # the bound on the eigenvalues of DᵀD, for second differences D
MOST_DIFFUSION_STEPS = 200


class Pace(NamedTuple):
    """How the rounds of the augmented Lagrangian go."""

    iterations: int  # in a round; the multipliers need no exact minimum
    progress: float  # a round that shrinks the distance by less than this raises the weight


CAREFUL = Pace(iterations=2, progress=0.8)
# A round that finds its minimum raises the cost. While all have, only the multipliers lag.
QUICK = Pace(iterations=1, progress=0.5)


class Shape(NamedTuple):
    """What the user asked of the profiles."""

    kind: str | None = None
    smoothness: float = 0.0


@dataclass(frozen=True)
class Penalised:
    """The objective plus the penalties. Tuples have one item for each batch."""

    base: Objective
    rows: tuple[Array, ...]  # (k, rows, 1): 1 for a slice's own rows, and 0 for padding
    smoothness: float
    smoothers: tuple[Array | None, ...]  # for the preconditioner
    # These are empty without a constraint.
    penalty_weights: tuple[Array, ...] = ()  # (1, k, 1, R)
    multipliers: tuple[Array, ...] = ()  # divided by those weights, (1, k, rows, R)
    peaks: tuple[Unimodal, ...] = ()

    @property
    def constraints(self) -> Constraints:
        return self.base.constraints

    @cached_property
    def size(self) -> Size:
        size = self.base.size
        all_rows = sum(math.prod(rows.shape) for rows in self.rows)
        unknowns = size.unknowns + all_rows * self.base.rank
        return size._replace(
            gauss_newton=math.inf, gauss_newton_numbers=math.inf, unknowns=unknowns
        )

    def excess(self, factors: Factors) -> list[Array]:
        """The profiles plus their multipliers, less the nearest allowed ones."""
        shifted = _shifted(factors, self.rows, self.multipliers)
        if self.peaks:
            return [N - peaks.nearest(N) for N, peaks in zip(shifted, self.peaks, strict=True)]
        return [N.clip(None, 0.0) for N in shifted]

    def evaluate(self, factors: Factors) -> Point:
        point = self.base.evaluate_as_given(factors)
        if self.smoothness:
            point = _smoothed(point, self.rows, self.smoothness)
        if self.multipliers:
            point = _constrained(point, self.excess(factors), self.penalty_weights)
        return point

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return self.base.moved(factors, step)

    def update_slices(self, factors: Factors) -> Point:
        return self.evaluate(factors)

    def restart_slices(self, point: Point, attempt: int) -> Point:
        return point

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        raise NotImplementedError("Its size keeps a descent from asking for this step.")

    def preconditioner(self, point: Point) -> tuple[Callable[..., Factors], preconditioner.Blocks]:
        excess = self.excess(point.factors) if self.multipliers else []
        curvatures = _curvatures(excess, self.penalty_weights)
        penalty = preconditioner.Penalty(self.rows, self.smoothers, curvatures)
        blocks = preconditioner.blocks(
            point, self.base.batches, self.base.ridge, penalty, constraints=self.constraints
        )
        return preconditioner.apply, blocks


def refined(
    base: Objective, rows: list[Array], shape: Shape, factors: Factors, descend: Descend
) -> Outcome:
    """From a fit with free profiles to one with profiles of the given shape."""
    factors = completed(base.batches, factors)
    smoothers = tuple(_smoother(shape.smoothness, own) for own in rows)
    objective = Penalised(base, tuple(rows), shape.smoothness, smoothers)
    if shape.kind is not None:
        factors = non_negative_start(
            base.batches, factors, objective.rows, constraints=base.constraints
        )
    if shape.smoothness:
        factors = _smooth_start(objective, factors)
    if shape.kind is None:
        return descend(Subproblem(objective), factors, None)
    return _augmented_lagrangian(objective, factors, descend, unimodal=shape.kind == "unimodal")


def _smooth_start(objective: Penalised, factors: Factors) -> Factors:
    """Smoothed profiles, if they cost less.

    Rough ones can cost more than they explain, and a descent from them zeroes their weights.
    """
    steps = min(math.ceil(STIFFEST * objective.smoothness), MOST_DIFFUSION_STEPS)
    trial = _diffused(factors, objective.rows, steps=steps)
    before, after = (float(objective.evaluate(start).cost[0]) for start in (factors, trial))
    return trial if after < before else factors


@xp.stage
def _diffused(factors: Factors, rows: tuple[Array, ...], *, steps: int) -> Factors:
    """The projections nearest to P_k B diag(a_k) after gradient steps on its roughness."""

    def step(own: Array, left: Array) -> Array:
        differences = _differences(left) * own[:, 2:]
        return left - _transposed_differences(differences, left.shape[2]) / STIFFEST

    projections = []
    for P, own, M in zip(factors.P, rows, by_batch(cores(factors), rows), strict=True):
        left = xp.repeat(steps, partial(step, own), P @ M)
        projections.append(polar(left @ M.mT))
    return factors._replace(P=tuple(projections))


def _augmented_lagrangian(
    objective: Penalised, factors: Factors, descend: Descend, unimodal: bool
) -> Outcome:
    """Alternate between a short descent and an update of the multipliers."""
    weight = FIRST_WEIGHT
    objective = replace(
        objective,
        penalty_weights=_penalty_weights(factors, weight),
        multipliers=tuple(0 * P for P in factors.P),
    )
    last_distance = math.inf
    costs: list[float] = []
    for _ in range(ROUNDS):
        if unimodal:
            shifted = _shifted(factors, objective.rows, objective.multipliers)
            objective = replace(objective, peaks=tuple(map(Unimodal.of, shifted)))
        pace = QUICK if _has_always_risen(costs) else CAREFUL
        # The penalty exceeds the Lagrangian's terms by this constant.
        constant = float(_penalty(objective.multipliers, objective.penalty_weights)[0])
        outcome = descend(Subproblem(objective, outside=-constant), factors, pace.iterations)
        factors = outcome.factors
        excess = objective.excess(factors)
        distance = float(_distance(excess, objective.multipliers))
        feasible = distance < FEASIBLE
        steady = bool(costs) and abs(outcome.cost - costs[-1]) <= COST_TOLERANCE * outcome.cost
        if outcome.exhausted or (feasible and (steady or outcome.converged)):
            return outcome._replace(converged=feasible)
        if not feasible and distance > pace.progress * last_distance and weight < MOST_WEIGHT:
            weight *= WEIGHT_GROWTH
        objective = _with_new_multipliers(objective, excess, _penalty_weights(factors, weight))
        last_distance = distance
        costs.append(outcome.cost)
    return outcome._replace(converged=False)


def _has_always_risen(costs: list[float]) -> bool:
    return len(costs) > 1 and all(before < after for before, after in itertools.pairwise(costs))


def _with_new_multipliers(
    objective: Penalised, excess: list[Array], weights: tuple[Array, ...]
) -> Penalised:
    """The new multipliers are the excess times the old weights. They are held over the new ones."""
    parts = zip(excess, objective.penalty_weights, weights, strict=True)
    multipliers = tuple(E * old / new for E, old, new in parts)
    return replace(objective, penalty_weights=weights, multipliers=multipliers)


def allowed(profiles: Array, kind: str) -> Array:
    """The nearest profiles (n, k, rows, R) that meet a constraint exactly."""
    if kind == "unimodal":
        return Unimodal.of(profiles).nearest(profiles)
    return profiles.clip(0.0, None)


def _smoother(smoothness: float, rows: Array) -> Array | None:
    """(I + smoothness DᵀD)^(−1/2) for the second differences D along the rows."""
    size = rows.shape[1]
    if not smoothness or size > SMOOTHED_ROWS:
        return None
    differences = np.diff(np.eye(size), 2, axis=0)
    values, vectors = xp.eigh(xp.asarray(differences.T @ differences, rows))
    return vectors * (1 + smoothness * abs(values)) ** -0.5 @ vectors.mT


@xp.stage
def _shifted(
    factors: Factors, rows: tuple[Array, ...], multipliers: tuple[Array, ...]
) -> list[Array]:
    """The profiles at length one, plus their multipliers."""
    B = unit(factors.B, -2)[:, None]
    return [P @ B * own + U for P, own, U in zip(factors.P, rows, multipliers, strict=True)]


@xp.stage
def _penalty_weights(factors: Factors, weight: float) -> tuple[Array, ...]:
    """``weight`` times each component's energy in each slice, as (1, k, 1, R) for each batch."""
    A, B, C, _ = factors
    energies = A * A * ((B * B).sum(1) * (C * C).sum(1))[:, None]
    weights = weight * (energies + FAINT * energies.mean() + TINY)[:, :, None]
    return tuple(by_batch(weights, [P[0] for P in factors.P]))


@xp.stage
def _penalty(excess: Sequence[Array], weights: tuple[Array, ...]) -> Array:
    """The weighted sum of squares, (n,)."""
    return sum((E * E * own).sum((1, 2, 3)) for E, own in zip(excess, weights, strict=True))


@xp.stage
def _curvatures(excess: list[Array], weights: tuple[Array, ...]) -> tuple[Array, ...]:
    """The penalty's, averaged over each profile. It is zero on entries that are allowed."""
    pairs = zip(excess, weights, strict=True)
    return tuple(tl.where(E != 0, own, 0.0).mean(-2)[..., None, :] for E, own in pairs)


@xp.stage
def _distance(excess: list[Array], multipliers: tuple[Array, ...]) -> Array:
    """The largest distance of a profile of length one from its allowed counterpart."""
    squares = [((E - U) ** 2).sum(-2).max() for E, U in zip(excess, multipliers, strict=True)]
    return tl.stack(squares).max() ** 0.5


def _with_term(point: Point, cost: Array, by_p: list[Array], by_factor: dict[str, Array]) -> Point:
    """The point with a further cost, and its negative gradients by P and by the named factors."""
    gradients = point.negative_gradient._asdict()
    for name, gradient in by_factor.items():
        if gradients[name] is not None:
            gradients[name] = gradients[name] + gradient
    parts = zip(gradients["P"], point.factors.P, by_p, strict=True)
    gradients["P"] = tuple(old + tangent(P, new) for old, P, new in parts)
    return point._replace(cost=point.cost + cost, negative_gradient=Factors(**gradients))


@xp.stage
def _constrained(point: Point, excess: list[Array], weights: tuple[Array, ...]) -> Point:
    """Add the weighted squares of the excess, which depends on P and on B's unit columns."""
    B = point.factors.B
    lengths = (B * B).sum(-2, keepdims=True) ** 0.5 + TINY
    by_profiles = [-E * own for E, own in zip(excess, weights, strict=True)]
    by_p = [own @ (B / lengths).mT[:, None] for own in by_profiles]
    pairs = zip(point.factors.P, by_profiles, strict=True)
    by_unit_b = sum((P.mT @ own).sum(1) for P, own in pairs)
    by_b = (by_unit_b - B * (B * by_unit_b).sum(-2, keepdims=True) / lengths**2) / lengths
    return _with_term(point, _penalty(excess, weights), by_p, {"B": by_b})


@xp.stage
def _smoothed(point: Point, rows: tuple[Array, ...], smoothness: float) -> Point:
    """Add smoothness Σ ‖D l_kr‖² ‖c_r‖², with L_k = P_k B diag(a_k) and second differences D."""
    A, B, C, projections = point.factors
    weights = smoothness * (C * C).sum(1)
    roughness: Array = 0  # of each component, (n, R)
    by_p = []
    by_cores = []
    for P, own, M in zip(projections, rows, by_batch(cores(point.factors), rows), strict=True):
        differences = _differences(P @ M) * own[:, 2:]
        roughness = roughness + (differences * differences).sum((1, 2))
        by_left = -_transposed_differences(differences, P.shape[2]) * weights[:, None, None]
        by_p.append(by_left @ M.mT)
        by_cores.append(P.mT @ by_left)
    by_core = tl.concatenate(by_cores, axis=1)
    by_factor = {
        "A": (by_core * B[:, None]).sum(2),
        "B": (by_core * A[:, :, None]).sum(1),
        "C": -smoothness * roughness[:, None] * C,
    }
    return _with_term(point, (roughness * weights).sum(-1), by_p, by_factor)


def _differences(profiles: Array) -> Array:
    """D times (n, k, rows, R), which has two rows less."""
    return profiles[:, :, 2:] - 2 * profiles[:, :, 1:-1] + profiles[:, :, :-2]


def _transposed_differences(differences: Array, rows: int) -> Array:
    """Dᵀ times second differences, which is D again once they are padded with zeros."""
    n, k, _, R = differences.shape
    zeros = xp.zeros((n, k, 2, R), differences)
    return _differences(tl.concatenate([zeros, differences, zeros], axis=2))[:, :, :rows]
