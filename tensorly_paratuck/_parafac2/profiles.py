"""Smooth, non-negative and unimodal profiles P_k B.

Smoothness is a penalty. A constraint is met by an augmented Lagrangian, after Roald et al., SIAM
J. Math. Data Sci. 4 (2022): each round penalises the profiles' distance from the allowed ones.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Descend, Outcome, Point, Size, Subproblem
from .._linalg import TINY, unit
from .._storage.batches import by_batch
from . import preconditioner
from .factors import Factors, cores
from .non_negative_start import non_negative_start
from .objective import Objective, tangent
from .projections import completed
from .unimodal import Unimodal

KINDS = ("non_negative", "unimodal")
MET = 5e-4  # the relative distance of a slice's profiles from allowed ones, at which they count
SETTLED = 1e-5  # the change of the cost in a round, as a share, under which the rounds end
ROUNDS = 300
# A round that finds its minimum raises the cost. While all have, only the multipliers lag, and the
# second figure of each pair below applies.
ROUND = 2, 1  # iterations; the multipliers need no exact minimum
FIRST_STIFFNESS, STIFFENING, MOST_STIFFNESS = 0.05, 1.5, 1e3  # against the component's own energy
PROGRESS = 0.8, 0.5  # a round that shrinks the distance less than this makes the penalty stiffer
FAINT = 0.02  # of the mean energy: added to each component's, so that faint ones comply too
SMOOTHED_ROWS = 512  # up to which the preconditioner inverts the roughness, a dense matrix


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
    smoothers: tuple[Array | None, ...]
    stiffness: tuple[Array, ...] = ()  # (1, k, 1, R); empty without a constraint
    shifts: tuple[Array, ...] = ()  # the multipliers over the stiffness
    peaks: tuple[Unimodal, ...] = ()

    @property
    def constraints(self) -> Constraints:
        return self.base.constraints

    @cached_property
    def size(self) -> Size:
        size, held = self.base.size, sum(math.prod(rows.shape) for rows in self.rows)
        unknowns = size.unknowns + held * self.base.rank
        return size._replace(
            gauss_newton=math.inf, gauss_newton_numbers=math.inf, unknowns=unknowns
        )

    def excess(self, factors: Factors) -> list[Array]:
        """How far the shifted profiles lie from the nearest allowed ones."""
        shifted = _shifted(factors, self.rows, self.shifts)
        if self.peaks:
            return [N - peaks.nearest(N) for N, peaks in zip(shifted, self.peaks, strict=True)]
        return [N.clip(None, 0.0) for N in shifted]

    def evaluate(self, factors: Factors) -> Point:
        point = self.base.evaluate_as_given(factors)
        if self.smoothness:
            point = _smoothed(point, self.rows, self.smoothness)
        return _constrained(point, self.excess(factors), self.stiffness) if self.shifts else point

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return self.base.moved(factors, step)

    def update_slices(self, factors: Factors, restart: bool) -> Point:
        return self.evaluate(factors)

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        raise NotImplementedError("Its size keeps a descent from asking for this step.")

    def preconditioner(self, point: Point) -> tuple[Any, preconditioner.Blocks]:
        active = [E != 0 for E in self.excess(point.factors)] if self.shifts else []
        penalty = preconditioner.Penalty(self.rows, self.smoothers, self.stiffness, tuple(active))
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
    if shape.kind is None:
        return descend(Subproblem(objective), factors, None)
    factors = non_negative_start(
        base.batches, factors, objective.rows, constraints=base.constraints
    )
    objective = replace(objective, shifts=tuple(0 * P for P in factors.P))
    stiffness, distance, cost, rising = FIRST_STIFFNESS, math.inf, math.inf, True
    objective = replace(objective, stiffness=_energies(factors, stiffness))
    for number in range(ROUNDS):
        if shape.kind == "unimodal":
            shifted = _shifted(factors, objective.rows, objective.shifts)
            objective = replace(objective, peaks=tuple(map(Unimodal.of, shifted)))
        level = Subproblem(objective, -float(_penalty(objective.shifts, objective.stiffness)[0]))
        easy = rising and number > 1
        outcome = descend(level, factors, ROUND[easy])
        factors, excess = outcome.factors, objective.excess(outcome.factors)
        before, distance = distance, float(_distance(excess, objective.shifts))
        rising = rising and (not number or outcome.cost > cost)
        settled, cost = abs(outcome.cost - cost) <= SETTLED * outcome.cost, outcome.cost
        if outcome.exhausted or (distance < MET and (settled or outcome.converged)):
            return outcome._replace(converged=distance < MET)
        stiffer = distance > max(PROGRESS[easy] * before, MET) and stiffness < MOST_STIFFNESS
        stiffness *= STIFFENING if stiffer else 1.0
        new = _energies(factors, stiffness)
        parts = zip(excess, objective.stiffness, new, strict=True)
        objective = replace(objective, stiffness=new, shifts=tuple(E * a / b for E, a, b in parts))
    return outcome._replace(converged=False)


def allowed(profiles: Array, kind: str) -> Array:
    """The nearest profiles (n, k, rows, R) that meet a constraint exactly."""
    return (
        Unimodal.of(profiles).nearest(profiles) if kind == "unimodal" else profiles.clip(0.0, None)
    )


def _smoother(smoothness: float, rows: Array) -> Array | None:
    """The inverse square root of the cost's curvature along the rows."""
    size = rows.shape[1]
    if not smoothness or size > SMOOTHED_ROWS:
        return None
    differences = np.diff(np.eye(size), 2, axis=0)
    values, vectors = xp.eigh(xp.asarray(differences.T @ differences, rows))
    return vectors * (1 + smoothness * abs(values)) ** -0.5 @ vectors.mT


@xp.stage
def _shifted(factors: Factors, rows: tuple[Array, ...], shifts: tuple[Array, ...]) -> list[Array]:
    B = unit(factors.B, -2)[:, None]
    return [P @ B * own + U for P, own, U in zip(factors.P, rows, shifts, strict=True)]


@xp.stage
def _energies(factors: Factors, stiffness: float) -> tuple[Array, ...]:
    A, B, C = (M * M for M in factors[:3])
    energies = A * (B.sum(1) * C.sum(1))[:, None]
    scaled = stiffness * (energies + FAINT * energies.mean() + TINY)[:, :, None]
    return tuple(by_batch(scaled, [P[0] for P in factors.P]))


@xp.stage
def _penalty(excess: Any, stiffness: tuple[Array, ...]) -> Array:
    return sum((E * E * own).sum((1, 2, 3)) for E, own in zip(excess, stiffness, strict=True))


@xp.stage
def _distance(excess: list[Array], shifts: tuple[Array, ...]) -> Array:
    """The largest of any profile, each of which has length one."""
    moves = [((E - U) ** 2).sum(-2).max() for E, U in zip(excess, shifts, strict=True)]
    return tl.stack(moves).max() ** 0.5


def _with_term(point: Point, cost: Array, on_p: list[Array], **rhs_of: Array) -> Point:
    """The point with a further cost, and its negative gradients by P and the named factors."""
    old = point.negative_gradient._asdict()
    new = {name: old[name] + rhs for name, rhs in rhs_of.items() if old[name] is not None}
    parts = zip(old["P"], point.factors.P, on_p, strict=True)
    new["P"] = tuple(rhs + tangent(P, more) for rhs, P, more in parts)
    return point._replace(
        cost=point.cost + cost, negative_gradient=point.negative_gradient._replace(**new)
    )


@xp.stage
def _constrained(point: Point, excess: list[Array], stiffness: tuple[Array, ...]) -> Point:
    B, rhs_of = point.factors.B, [-E * own for E, own in zip(excess, stiffness, strict=True)]
    lengths = (B * B).sum(-2, keepdims=True) ** 0.5 + TINY
    on_b = sum((P.mT @ rhs).sum(1) for P, rhs in zip(point.factors.P, rhs_of, strict=True))
    on_b = (on_b - B * (B * on_b).sum(-2, keepdims=True) / lengths**2) / lengths
    on_p = [rhs @ (B / lengths).mT[:, None] for rhs in rhs_of]
    return _with_term(point, _penalty(excess, stiffness), on_p, B=on_b)


@xp.stage
def _smoothed(point: Point, rows: tuple[Array, ...], smoothness: float) -> Point:
    """Add the energy of the components' second differences along the rows."""
    A, B, C, held = point.factors
    sizes, on_p, on_cores = smoothness * (C * C).sum(1), [], []
    rough: Array = 0
    for P, own, M in zip(held, rows, by_batch(cores(point.factors), rows), strict=True):
        edge = xp.zeros((*P.shape[:2], 2, P.shape[3]), P)
        bends = _differences(P @ M) * own[:, 2:]
        rhs = -_differences(tl.concatenate([edge, bends, edge], axis=2)) * sizes[:, None, None]
        rhs, rough = rhs[:, :, : P.shape[2]], rough + (bends * bends).sum((1, 2))
        on_p.append(rhs @ M.mT)
        on_cores.append(P.mT @ rhs)
    on_m = tl.concatenate(on_cores, axis=1)
    on_a, on_b = (on_m * B[:, None]).sum(2), (on_m * A[:, :, None]).sum(1)
    on_c = -smoothness * rough[:, None] * C
    return _with_term(point, (rough * sizes).sum(-1), on_p, A=on_a, B=on_b, C=on_c)


def _differences(profiles: Array) -> Array:
    return profiles[:, :, 2:] - 2 * profiles[:, :, 1:-1] + profiles[:, :, :-2]
