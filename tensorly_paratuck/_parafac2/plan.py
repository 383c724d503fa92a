"""How to search for a PARAFAC2 fit: the compressed data, the starts, and the refinement."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Caveat, Descend, Outcome, Start, Subproblem, WarmUp
from .._fitting.rounds import in_rounds
from .._fitting.stopping import LARGE_RESIDUAL, UNRESOLVED, noise_floor
from .._linalg import orthonormal, polar
from .._storage.batches import Batch, Dense, entries
from .._storage.in_memory import padded, sketched
from .._subspaces.completion import completed, gaussian_rows
from .._subspaces.compression import outside, total, width
from .._warnings import ConvergenceWarning, UniquenessWarning
from . import projections
from .canonical import constrained
from .compression import leading_columns, scores
from .factors import Factors, in_basis
from .matching import match
from .objective import Objective
from .starts import Starts
from .subproblems import Subproblems
from .uniqueness import FEWEST_SLICES, ambiguity

if TYPE_CHECKING:
    from .problem import Problem

SMALL = 2**15  # entries under which compressing the columns saves no time
NOISE_BIAS = 0.25  # by which the count of the noise's degrees of freedom may be off
NOISE_EDGE = 1.5  # times the Marchenko-Pastur edge: up to here a direction may be white noise
# Negative weights buy little if this share of them is negative, yet positive ones give an error
# under LITTLE times as large.
NEGATIVE, LITTLE = 0.15, 1.05


class Columns(NamedTuple):
    """The leading subspace of the slices' columns, with any gaps filled in."""

    complete: tuple[Batch, ...]
    wide: Array  # a basis (J, w) with spare directions
    narrow: Array  # (J, R)
    scores: Array  # (K, R, R), with the cross-products of the slices times ``narrow``
    rest: float  # the share of the energy outside it
    white: bool  # whether the R directions stand above white noise, and no other does

    @property
    def spare(self) -> Array:
        return self.wide[:, self.narrow.shape[1] :]


@dataclass(frozen=True)
class Plan:
    problem: "Problem"
    columns: Columns
    smaller: Subproblems
    coarse: Subproblem
    noise_floor: tuple[float, float] | None

    @property
    def relaxed(self) -> bool:
        return any(self.problem.request.shape)

    @property
    def work(self) -> float:
        """On the data and not its core: PARAFAC2's minima lie closer, so more starts gain less."""
        return self.problem.objective(self.problem.batches, precise=False).size.iteration

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        if self.problem.options.warm:
            return [Start("init", lambda _: _given_start(self.problem, self.columns), random=False)]
        return self.problem.options.chosen(self._starts(warm_up))

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        problem = self.problem
        if not problem.lossless:
            return in_rounds(partial(self.smaller.around, self.columns.spare), factors, descend)
        if self._objective.batches is problem.batches and not self.relaxed:
            return None
        return problem.descend_on_data(factors, descend, self.smaller.precise)

    def match(self, first: Factors, second: Factors, coarse: bool) -> float:
        if coarse:
            return match(self._objective.batches, first, second)
        # Constrained profiles have all the data's rows.
        batches = self.problem.data.batches if self.relaxed else self.problem.batches
        return match(batches, first, second)

    def caveats(self, factors: Factors, error: float, warm_up: WarmUp) -> Iterator[Caveat]:
        problem = self.problem
        if problem.constraints.fixed:
            return
        heights = problem.data.stack.heights
        if reason := ambiguity(self.columns.scores, heights, problem.constraints, problem.exact):
            yield f"Other factors fit equally well: {reason}", UniquenessWarning
        elif problem.options.limits.n_iter_max and self._signs_buy_little(factors, warm_up):
            message = (
                "Many of the slices' weights in A are negative, yet positive ones fit almost as "
                "well, and are easier to read. If they cannot be negative, set nn_modes=[0]."
            )
            yield message, ConvergenceWarning

    @property
    def _objective(self) -> Objective:
        assert isinstance(self.coarse.objective, Objective)
        return self.coarse.objective

    def _signs_buy_little(self, factors: Factors, warm_up: WarmUp) -> bool:
        if self.relaxed or float(_negative_share(factors.A)) < NEGATIVE:
            return False
        coarse, objective = self.coarse, self._objective
        factors = coarse.reduce(projections.carried(factors, self.problem.batches))
        signed_cost = float(objective.evaluate(factors).cost[0]) + coarse.outside
        positive = Constraints(non_negative=objective.constraints.non_negative | {"A"})
        objective = replace(objective, constraints=positive)
        starts = [factors._replace(A=abs(factors.A))]
        if not self.problem.options.warm:
            fresh = replace(self._starts(warm_up), constraints=positive)
            starts.append(coarse.reduce(fresh.rotation(1)))
        fits = [warm_up(objective, warm_up(objective, start)) for start in starts]
        cost = min(float(objective.update_slices(fit).cost[0]) for fit in fits)
        return cost + coarse.outside < LITTLE**2 * signed_cost

    def _starts(self, warm_up: WarmUp) -> Starts:
        return Starts(
            scores=self.columns.scores,
            basis=self.columns.narrow,
            constraints=self.problem.constraints,
            known=self.problem.scaling.known,
            rest=math.sqrt(self.columns.rest),
            white=self.columns.white,
            options=self.problem.options,
            warm_up=warm_up,
            finish=partial(self._ready, warm_up),
        )

    def _ready(self, warm_up: WarmUp, factors: Factors) -> Factors:
        """A start that meets the constraints, with projections where they have no closed form."""
        problem, (complete, wide, *_) = self.problem, self.columns
        if problem.data.weighted:  # steps on the completed slices are far cheaper
            core = Dense(scores(complete, wide))
            objective = Objective.of((core,), problem.request.rank, Constraints(), precise=False)
            inside = in_basis(wide.mT, factors)
            factors = in_basis(wide, warm_up(objective, warm_up(objective, inside)))
        constraints = problem.constraints
        if constraints.fixed or constraints.non_negative:
            factors = constrained(factors, problem.scaling.known, constraints=constraints)
        return projections.first(problem.batches, complete, factors)


def planned(problem: "Problem") -> Plan:
    columns = _columns(problem)
    smaller = Subproblems(problem, problem.data.weighted or columns.rest < LARGE_RESIDUAL)
    coarse = _coarse(problem, columns, smaller)
    return Plan(problem, columns, smaller, coarse, _noise_floor(problem, columns))


def _holds_projections(problem: "Problem") -> bool:
    return any(batch.weights is not None for batch in problem.batches)


def _given_start(problem: "Problem", columns: Columns) -> Factors:
    constraints = problem.constraints
    factors = problem.given_start()
    negative = any(bool(getattr(factors, name).min() < 0) for name in constraints.non_negative)
    if constraints.fixed or negative:
        factors = constrained(factors, problem.scaling.known, constraints=constraints)
    if not _holds_projections(problem):
        return factors
    if (given := problem.request.projections) is None:
        return projections.first(problem.batches, columns.complete, factors)
    held: list[Array | None] = [None] * len(problem.batches)
    for at in range(-1, -1 - len(held), -1):  # from the end, since a sketch merges the first groups
        if (batch := problem.batches[at]).weights is not None:
            P = padded(given, problem.data.groups[at], batch.shape[1], batch.like, "init")
            held[at] = polar(P)[None]
    return factors._replace(P=tuple(held))


def _columns(problem: "Problem") -> Columns:
    data, R = problem.data, problem.request.rank
    J = data.stack.shape[2]
    count = min(width(R), J)
    complete: tuple[Batch, ...]
    if data.weighted:
        complete = completed(data, partial(gaussian_rows, count)).batches
        whole = sum(float(batch.energies().sum()) for batch in complete)
    else:
        complete = tuple(batch._replace(weights=None) for batch in problem.batches)
        whole = total(data)
    wide = leading_columns(complete, count=count)
    fixed_c = problem.scaling.given.get("C")
    narrow = wide[:, :R] if fixed_c is None else orthonormal(fixed_c)
    inside = scores(complete, narrow)
    rest = outside(whole, inside)
    white = rest < UNRESOLVED**2 * whole
    if not white:
        rows = sum(data.stack.heights)
        variance = rest / (max(rows - R, 1) * max(J - R, 1))
        edge = NOISE_EDGE * variance * (rows**0.5 + J**0.5) ** 2
        energies = xp.scalars(_energies(complete, wide[:, R - 1 : R + 1]))
        white = energies[-1] < edge < energies[0]
    return Columns(complete, wide, narrow, inside, rest / whole, white)


def _coarse(problem: "Problem", columns: Columns, smaller: Subproblems) -> Subproblem:
    batches = problem.batches
    if problem.options.warm and not problem.lossless:
        return smaller.around(columns.spare, [_given_start(problem, columns)])
    if problem.options.warm or problem.data.weighted:
        return smaller.on(batches)
    # Spare directions let C leave the leading ones, which it need not if only noise lies there.
    basis = columns.narrow if columns.white else columns.wide
    J, count = basis.shape
    if 2 * count > J or (entries(batches) <= SMALL and columns.rest):
        return smaller.on(batches)
    if not problem.pins_columns:
        return smaller.inside(batches, basis)
    if problem.data.stack.storage == "sparse":  # whose sketch would be dense
        return smaller.on(batches)
    return smaller.on(sketched(batches, columns.wide))


def _noise_floor(problem: "Problem", columns: Columns) -> tuple[float, float] | None:
    # Unless the components stand above the noise, local minima lie too close for a floor to tell.
    if _holds_projections(problem) or not columns.white:
        return None
    stack, R = problem.data.stack, problem.request.rank
    K, _, J = stack.shape
    within = (K - FEWEST_SLICES) * math.comb(R, 2)
    beyond = (sum(stack.heights) - R) * (J - R)
    return noise_floor(columns.rest * total(problem.data), within, beyond, NOISE_BIAS)


@xp.stage
def _energies(batches: tuple[Batch, ...], basis: Array) -> Array:
    """Of the slices along each column of the basis."""
    return sum((batch.times(basis[None])[0] ** 2).sum((0, 1)) for batch in batches)


@xp.stage
def _negative_share(A: Array) -> Array:
    return xp.asarray(A < 0, A).mean()
