"""One PARAFAC2 fit: its data at each level, and the way back to the user's terms."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.buckets import Bucket, Dense, entries
from .._data.completion import completed, shared_columns
from .._data.compression import outside, total, width
from .._data.in_memory import padded, sketched
from .._data.ranks import rank_deficit
from .._data.slices import Slices
from .._data.stack import Stack
from .._fitting.constraints import Constraints
from .._fitting.model import Bounds, Descend, Doubt, Level, Outcome, Start, WarmUp
from .._fitting.options import Options
from .._fitting.rounds import in_rounds
from .._fitting.scaling import Scaling
from .._fitting.stopping import LARGE_RESIDUAL, UNRESOLVED, noise_bounds
from .._formats.report import Report
from .._linalg import energy, orthonormal, polar
from .._warnings import UniquenessWarning
from . import projections
from .canonical import canonical, constrained
from .compression import first_buckets, leading_columns, scores
from .factors import Factors, cancellation, in_basis
from .objective import Objective
from .results import decomposition
from .starts import Starts

SMALL = 2**15  # entries under which compressing the columns saves no time
SKETCHED_EXACT = 1e-10  # the relative error that a square root of cross-products may cause
NOISE_BIAS = 0.25  # by which the count of the noise's degrees of freedom may be off
CLEAR = 5  # times the next direction's energy, from which the R-th stands clear of the noise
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
    options: Options

    def __post_init__(self) -> None:
        self._width = min(width(self.rank), self.data.stack.shape[2])
        self._buckets, self._whole = first_buckets(self.data, self._width)

    @property
    def exact(self) -> float:
        return max(self.data.stack.exact, 0.0 if self.data.resident else SKETCHED_EXACT)

    @cached_property
    def coarse(self) -> Level:
        if self.options.warm:
            return self._full if self._whole else self._around([self._warm_start])
        if not self._compresses:
            return self._full
        if "C" in self.constraints.fixed | self.constraints.non_negative:  # it needs its own basis
            return self._level(sketched(self._buckets, self._basis))
        # Spare directions let C leave the leading ones, which it need not if they stand clear.
        basis = self._narrow if self._clear else self._basis
        core = self._scores if self._clear else scores(self._complete, basis)
        expand, reduce = partial(in_basis, basis), partial(in_basis, basis.mT)
        return self._level((Dense(core),))._replace(expand=expand, reduce=reduce)

    @cached_property
    def bounds(self) -> Bounds:
        (K, _, J), R, rest = self.data.stack.shape, self.rank, self._rest * total(self.data)
        within = (K - FEWEST_SLICES) * math.comb(R, 2)
        beyond = (sum(self.data.stack.heights) - R) * (J - R)
        bounds = noise_bounds(rest, within, beyond, NOISE_BIAS)
        # Under more noise than that, local minima lie too close together for the floor to tell.
        return Bounds(
            bounds.least,
            (0.0, 0.0) if self._weighted or not self._clear else bounds.noise,
            self._clear,
        )

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        if self.options.warm:
            return [Start("init", lambda _: self._warm_start)]
        known, rest = self._scaling.known, math.sqrt(self._rest)
        data = self._scores, self._narrow, self.constraints, known, rest, self._clear
        return self.options.chosen(Starts(*data, self.options, warm_up, self._ready))

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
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
        signed, buckets = self.suspect(factors), self._buckets
        factors = canonical(factors, buckets, constraints=self.constraints, signed=signed)
        if not signed or not self.suspect(factors):
            return factors
        return projections.unsigned(buckets, factors, self.exact**2 * total(self.data))

    def result(self, factors: Factors) -> tuple[Any, float]:
        return decomposition(self.data, self._buckets, factors, self._scaling, self.normalise)

    def doubts(self, factors: Factors, report: Report, warm_up: WarmUp) -> Iterator[Doubt]:
        if self.fixed:
            return
        K, spectrum = len(self._scores), (self._scores**2).sum((0, 1))
        reason = rank_deficit(spectrum, "columns", self.exact)
        if K < FEWEST_SLICES and self.rank > 1 and not self.constraints.non_negative:
            reason = reason or f"{K} slices are too few for PARAFAC2."
        if reason:
            yield f"Other factors fit equally well: {reason}", UniquenessWarning

    @property
    def _weighted(self) -> bool:
        return any(bucket.weights is not None for bucket in self._buckets)

    @cached_property
    def _complete(self) -> tuple[Bucket, ...]:
        if not self.data.weighted:
            return tuple(b if b.weights is None else Dense(b.values) for b in self._buckets)
        return completed(self.data, self._low_rank).buckets

    def _low_rank(self, data: Slices) -> tuple[Any, Array]:
        return shared_columns, leading_columns(data.buckets, count=self.rank)

    @cached_property
    def _basis(self) -> Array:
        """The leading columns, with spare ones."""
        return leading_columns(self._complete, count=self._width)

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
            whole = sum(float(energy(bucket.values, 3)) for bucket in self._complete)
        return outside(whole, self._scores) / whole

    @cached_property
    def _clear(self) -> bool:
        if self._rest < UNRESOLVED**2 or self._width == self.rank:
            return True
        R = self.rank
        weakest, following = xp.scalars(_energies(self._complete, self._basis[:, R - 1 : R + 1]))
        return weakest > CLEAR * following

    @property
    def _compresses(self) -> bool:
        count, J = self.rank if self._clear else self._width, self.data.stack.shape[2]
        worthwhile = entries(self._buckets) > SMALL or not self._rest  # no descent follows then
        return 2 * count <= J and worthwhile and not self._weighted

    @cached_property
    def _full(self) -> Level:
        return self._level(self._buckets)

    def _level(self, buckets: tuple[Bucket, ...]) -> Level:
        objective = Objective(buckets, self.rank, self.constraints, self._rest < LARGE_RESIDUAL)
        if buckets is self._buckets and self.data.resident:
            return Level(objective)
        return Level(objective, outside(total(self.data), *(bucket.values for bucket in buckets)))

    def _around(self, nearby: list[Factors]) -> Level:
        """The next sketch: it spans the given C, or at first the leading columns too."""
        parts = [factors.C[0] for factors in nearby] + [self._basis] * (len(nearby) == 1)
        self._buckets = self.data.sketch(orthonormal(tl.concatenate(parts, axis=1)))
        return self._level(self._buckets)

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self.data.scale, self._by_group(self.fixed), ("A", "B", "C"))

    def _by_group(self, factors: dict[str, Array]) -> dict[str, Array]:
        if "A" not in factors:
            return factors
        order = [k for group in self.data.groups for k in group]
        return factors | {"A": factors["A"][xp.asarray(order, factors["A"], "int64")]}

    def _ready(self, factors: Factors) -> Factors:
        """A start that meets the constraints."""
        if self.fixed or self.constraints.non_negative:
            factors = constrained(factors, self._scaling.known, constraints=self.constraints)
        return self._projected(factors)

    def _projected(self, factors: Factors) -> Factors:
        if not self._weighted:
            return factors
        return projections.first(self._buckets, self._complete, factors)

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
            for group, X in zip(self.data.groups, self._buckets, strict=True)
        )
        return factors._replace(P=tuple(held))


@xp.stage
def _energies(buckets: tuple[Bucket, ...], basis: Array) -> Array:
    return sum((bucket.times(basis[None])[0] ** 2).sum((0, 1)) for bucket in buckets)
