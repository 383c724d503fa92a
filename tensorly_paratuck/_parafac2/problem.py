"""One PARAFAC2 fit: its data at each level, and the way back to the user's terms."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Bounds, Descend, Doubt, Outcome, Start, Subproblem, WarmUp
from .._fitting.options import Options
from .._fitting.rounds import in_rounds
from .._fitting.scaling import Scaling
from .._fitting.stopping import BATCH_WORK, LARGE_RESIDUAL, UNRESOLVED, noise_bounds
from .._formats.report import Report
from .._input.stack import Stack
from .._linalg import TINY, orthonormal, polar
from .._storage.batches import Batch, Dense, dense, entries
from .._storage.in_memory import padded, sketched
from .._storage.slices import Slices, in_groups
from .._subspaces.completion import Smoother, completed, shared_columns
from .._subspaces.compression import outside, total, width
from .._subspaces.ranks import rank_deficit
from .._warnings import ConvergenceWarning, UniquenessWarning
from . import profiles, projections
from .canonical import canonical, constrained
from .compression import first_batches, leading_columns, scores
from .factors import Factors, cancellation, in_basis
from .objective import Objective
from .results import decomposition
from .starts import Starts

SMALL = 2**15  # entries under which compressing the columns saves no time
SKETCHED_EXACT = 1e-10  # the relative error that a square root of cross-products may cause
NOISE_BIAS = 0.25  # by which the count of the noise's degrees of freedom may be off
CLEAR = 5  # times the next direction's energy, from which the R-th stands clear of the noise
CLEAR_OF_PLATEAU, PLATEAU = 2, 1.5  # the same, if the spare ones are as level as white noise's
CHEAP = 1.5e6  # the work of a gradient under which the longest search takes under a second
# Negative weights buy little if this share of them is negative, yet positive ones give an error
# under LITTLE times as large.
NEGATIVE, LITTLE = 0.15, 1.05
FEWEST_SLICES = 3  # that can make the factors unique


@dataclass
class Problem:
    data: Slices
    rank: int
    constraints: Constraints
    fixed: dict[str, Array]
    init: dict[str, Array]
    init_projections: Stack | None
    normalise: bool
    shape: profiles.Shape
    options: Options

    def __post_init__(self) -> None:
        self._width = min(width(self.rank), self.data.stack.shape[2])
        self._batches, self._whole = first_batches(self.data, self._width)

    @property
    def exact(self) -> float:
        return max(self.data.stack.exact, 0.0 if self.data.resident else SKETCHED_EXACT)

    @cached_property
    def coarse(self) -> Subproblem:
        return self._coarse._replace(final=False) if any(self.shape) else self._coarse

    @cached_property
    def _coarse(self) -> Subproblem:
        if self.options.warm:
            return self._full if self._whole else self._around([self._warm_start])
        if not self._compresses:
            return self._full
        if "C" in self.constraints.fixed | self.constraints.non_negative:  # it needs its own basis
            return self._level(sketched(self._batches, self._basis))
        # Spare directions let C leave the leading ones, which it need not if they stand clear.
        basis = self._narrow if self._clear else self._basis
        core = self._scores if self._clear else self._core
        expand, reduce = partial(in_basis, basis), partial(in_basis, basis.mT)
        return self._level((Dense(core),))._replace(expand=expand, reduce=reduce)

    @cached_property
    def bounds(self) -> Bounds:
        (K, _, J), R, rest = self.data.stack.shape, self.rank, self._rest * total(self.data)
        within = (K - FEWEST_SLICES) * math.comb(R, 2)
        beyond = (sum(self.data.stack.heights) - R) * (J - R)
        bounds = noise_bounds(rest, within, beyond, NOISE_BIAS)
        # Unless the components stand clear, local minima lie too close for the floor to tell.
        noise = bounds.noise if self._clear and not self._weighted else (0.0, 0.0)
        # A component that is lost in white noise takes many starts to find, if they are cheap.
        gap, slope = self._gaps
        white = gap > CLEAR or (slope < PLATEAU and self.coarse.objective.size.gradient < CHEAP)
        # Constrained profiles start afresh from the fit, so a long search for it would be wasted.
        return Bounds(bounds.least, noise, white=white and self.shape.kind is None)

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        if self.options.warm:
            return [Start("init", lambda _: self._warm_start)]
        return self.options.chosen(self._starts(warm_up))

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        if any(self.shape):
            pairs = zip(self.data.groups, self.data.rows, strict=True)
            rows = [self.data.stack.real_rows(*pair)[..., None] for pair in pairs]
            base = self._objective(self.data.batches)
            return profiles.refined(base, rows, self.shape, factors, descend)
        if not self._whole:
            return in_rounds(self._around, factors, descend)
        return None if self.coarse is self._full else descend(self._full, factors, None)

    def cancellation(self, factors: Factors) -> float:
        return float(cancellation(factors))

    def suspect(self, factors: Factors) -> bool:
        # One small weight of the wrong sign can cost less than the noise, yet be a local minimum.
        return "A" not in self.fixed and bool(factors.A.min() < 0)

    def canonical(self, factors: Factors) -> Factors:
        """With positive weights wherever their signs do not matter."""
        # With B fixed, C's signs go to A.
        signed, upright = self.suspect(factors) or "B" in self.fixed, self.shape.kind is not None
        plain = factors._replace(**self._scaling.gained({"A": factors.A}, -1))
        plain = canonical(
            plain, self._batches, constraints=self.constraints, signed=signed, upright=upright
        )
        factors = plain._replace(**self._scaling.gained({"A": plain.A}, 1))
        if any(self.shape) or not signed or not self.suspect(factors):
            return factors
        return projections.unsigned(self._batches, factors, self.exact**2 * total(self.data))

    def result(self, factors: Factors) -> tuple[Any, float]:
        given = self._scaling, self.normalise, self.shape.kind
        return decomposition(self.data, self._batches, factors, *given)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return projections.sides(self.data.batches, factors)

    def low_rank(self, data: Slices) -> tuple[Smoother, Array]:
        return shared_columns, leading_columns(data.batches, count=self.rank)

    def on(self, data: Slices) -> "Problem":
        return replace(self, data=data)

    def doubts(self, factors: Factors, report: Report, warm_up: WarmUp) -> Iterator[Doubt]:
        if self.fixed:
            return
        K, spectrum = len(self._scores), (self._scores**2).sum((0, 1))
        reason = rank_deficit(spectrum, "columns", self.exact)
        if K < FEWEST_SLICES and self.rank > 1 and not self.constraints.non_negative:
            reason = reason or f"{K} slices are too few for PARAFAC2."
        if reason:
            yield f"Other factors fit equally well: {reason}", UniquenessWarning
        elif self.options.limits.n_iter_max and self._signs_buy_little(factors, warm_up):
            message = (
                "Many of the slices' weights in A are negative, yet positive ones fit almost as "
                "well, and are easier to read. If they cannot be negative, set nn_modes=[0]."
            )
            yield message, ConvergenceWarning

    def _signs_buy_little(self, factors: Factors, warm_up: WarmUp) -> bool:
        if any(self.shape) or not self.suspect(factors) or float(_negative(factors.A)) < NEGATIVE:
            return False
        level = self.coarse if self._whole else self._level(self._batches)
        positive = replace(self.constraints, non_negative=self.constraints.non_negative | {"A"})
        objective: Any = level.objective
        objective, factors = replace(objective, constraints=positive), level.reduce(factors)
        starts = [factors._replace(A=abs(factors.A))]
        if not self.options.warm:
            fresh = replace(self._starts(warm_up), constraints=positive)
            starts.append(level.reduce(fresh.rotation(1)))
        fits = [objective.settle(warm_up(objective, warm_up(objective, f)), False) for f in starts]
        ours = float(level.objective.evaluate(factors).cost[0]) + level.outside
        return min(float(fit.cost[0]) for fit in fits) + level.outside < LITTLE**2 * ours

    @property
    def _weighted(self) -> bool:
        return any(batch.weights is not None for batch in self._batches)

    @cached_property
    def _complete(self) -> tuple[Batch, ...]:
        if not self.data.weighted:
            return tuple(b if b.weights is None else Dense(dense(b).values) for b in self._batches)
        return completed(self.data, self.low_rank).batches

    @cached_property
    def _basis(self) -> Array:
        """The leading columns, with spare ones."""
        return leading_columns(self._complete, count=self._width)

    @cached_property
    def _core(self) -> Array:
        return scores(self._complete, self._basis)

    @cached_property
    def _narrow(self) -> Array:
        C = self.fixed.get("C")
        return self._basis[:, : self.rank] if C is None else orthonormal(C)

    @cached_property
    def _scores(self) -> Array:
        return scores(self._complete, self._narrow)

    @cached_property
    def _rest(self) -> float:
        """The share of the energy outside the R leading columns."""
        whole = total(self.data)
        if self.data.weighted:
            whole = sum(float(batch.energies().sum()) for batch in self._complete)
        return outside(whole, self._scores) / whole

    @cached_property
    def _gaps(self) -> tuple[float, float]:
        """The energy's ratio from the R-th direction to the next, and on to the last spare one."""
        if self._rest < UNRESOLVED**2 or self._width == self.rank:
            return math.inf, 1.0
        columns = xp.asarray([self.rank - 1, self.rank, self._width - 1], self._basis, "int64")
        weakest, following, last = xp.scalars(_energies(self._complete, self._basis, columns))
        return weakest / (following + TINY), following / (last + TINY)

    @property
    def _clear(self) -> bool:
        gap, slope = self._gaps
        return gap > CLEAR or (gap > CLEAR_OF_PLATEAU and slope < PLATEAU)

    @property
    def _compresses(self) -> bool:
        count, J = self.rank if self._clear else self._width, self.data.stack.shape[2]
        worthwhile = entries(self._batches) > SMALL or not self._rest  # no descent follows then
        return 2 * count <= J and worthwhile and not self._weighted

    @cached_property
    def _full(self) -> Subproblem:
        return self._level(self._batches)

    def _objective(self, batches: tuple[Batch, ...]) -> Objective:
        precise = self._weighted or self._rest < LARGE_RESIDUAL
        return Objective(batches, self.rank, self.constraints, precise, self.options.loss.ridge)

    def _level(self, batches: tuple[Batch, ...]) -> Subproblem:
        if batches is self._batches and self.data.resident:
            return Subproblem(self._objective(batches))
        rest = outside(total(self.data), *(dense(batch).values for batch in batches))
        return Subproblem(self._objective(batches), rest)

    def _around(self, nearby: list[Factors]) -> Subproblem:
        """The next sketch: it spans the given C, or at first the leading columns too."""
        parts = [factors.C[0] for factors in nearby] + [self._basis] * (len(nearby) == 1)
        self._batches = self.data.sketch(orthonormal(tl.concatenate(parts, axis=1)))
        return self._level(self._batches)

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(
            self.data.scale, self._by_group(self.fixed), ("A", "B", "C"), self.data.gains, "A"
        )

    def _by_group(self, factors: dict[str, Array]) -> dict[str, Array]:
        return {name: in_groups(self.data, M) if name == "A" else M for name, M in factors.items()}

    def _starts(self, warm_up: WarmUp) -> Starts:
        known, rest = self._scaling.known, math.sqrt(self._rest)
        data = self._scores, self._narrow, self.constraints, known, rest, self._clear
        finish = partial(self._prepared, warm_up) if self._weighted else self._ready
        return Starts(*data, self.options, warm_up, finish)

    def _ready(self, factors: Factors) -> Factors:
        """A start that meets the constraints."""
        if self.fixed or self.constraints.non_negative:
            factors = constrained(factors, self._scaling.known, constraints=self.constraints)
        return self._projected(factors)

    def _prepared(self, warm_up: WarmUp, factors: Factors) -> Factors:
        """The same for weighted slices. If steps on them are dear, the completed ones go first."""
        if self._full.objective.size.gradient > BATCH_WORK:
            objective = Objective((Dense(self._core),), self.rank, Constraints(), False)
            inside = in_basis(self._basis.mT, factors)
            factors = in_basis(self._basis, warm_up(objective, warm_up(objective, inside)))
        return self._ready(factors)

    def _projected(self, factors: Factors) -> Factors:
        if not self._weighted:
            return factors
        return projections.first(self._batches, self._complete, factors)

    @cached_property
    def _warm_start(self) -> Factors:
        parts, given = self._scaling.inward(self._by_group(self.init)), self.init_projections
        factors = Factors(*(parts[name][None] for name in "ABC"))
        if self.fixed or any(bool(parts[n].min() < 0) for n in self.constraints.non_negative):
            factors = constrained(factors, self._scaling.known, constraints=self.constraints)
        if given is None or not self._weighted:
            return self._projected(factors)
        held = (
            None
            if X.weights is None
            else polar(padded(given, group, X.shape[1], X.like, "init"))[None]
            for group, X in zip(self.data.groups, self._batches, strict=True)
        )
        return factors._replace(P=tuple(held))


@xp.stage
def _energies(batches: tuple[Batch, ...], basis: Array, columns: Array) -> Array:
    return sum((batch.times(basis[None][..., columns])[0] ** 2).sum((0, 1)) for batch in batches)


@xp.stage
def _negative(A: Array) -> Array:
    return xp.asarray(A < 0, A).mean()
