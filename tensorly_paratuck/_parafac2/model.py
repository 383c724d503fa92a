"""PARAFAC2 against one set of slices: its stages, and the way back to the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Doubt, Model, Stage, Start, WarmUp
from .._fitting.request import Request
from .._formats.tensors import FittedParafac2Tensor
from .._input.stack import Stack
from .._linalg import orthonormal, polar
from .._optimize import lbfgs, tuning
from .._optimize.loss import Terms
from .._optimize.objective import Size
from .._storage.batches import Batch, entries, sketched
from .._storage.in_memory import padded
from .._storage.memory import held_rows
from .._storage.slices import Slices
from .._subspaces.completion import Smoother, shared_columns
from .._subspaces.compression import noise_floor, unexplained, width
from .._warnings import ConvergenceWarning
from . import coupling, projections, request
from .canonical import canonical, symmetric
from .compression import (
    Columns,
    columns_of,
    first_batches,
    in_columns,
    leading_columns,
    with_row_weights,
)
from .factors import Factors, cancellation, in_basis
from .matching import match, resemblance
from .objective import Objective, size_of
from .profile_start import profile_start
from .results import decomposition, grouped
from .signs import unsigned
from .starts import POSITIVE_WEIGHTS, Starts
from .structure import Structure
from .uniqueness import FEWEST_SLICES, ambiguity, clearance

SMALL = 2**15  # entries under which compressing the columns saves no time
NOISE_BIAS = 0.25  # by which the count of the noise's degrees of freedom may be off
SKETCHED_EXACT = 1e-10  # the relative error that a square root of cross-products may cause
# Negative weights gain little if this share of them is negative, yet positive ones give an error
# under LITTLE times as large.
NEGATIVE, LITTLE = 0.15, 1.05


@dataclass(frozen=True)
class Parafac2Model(Model):
    """The rows of A follow the data's groups."""

    CARRIERS = ("A", "B", "C")
    SHARED = "C"

    checked = staticmethod(request.checked)

    @classmethod
    def numbers(cls, request: Request, stack: Stack) -> float:
        (K, _, J), R = stack.shape, request.rank
        rows = held_rows(stack, R, width(R))
        explicit = rows if stack.whole or request.structure.shapes_profiles else 0
        steps = lbfgs.numbers(size_of((K, rows, J), work=0, R=R, precise=False, held=explicit))
        return 2 * K * min(J, width(R)) ** 2 + 4 * R * sum(stack.heights) + steps

    @classmethod
    def of(cls, asked: Request, data: Slices) -> "Parafac2Model":
        return cls(request.completed(asked, data), data)

    @property
    def structure(self) -> Structure:
        return self.request.structure

    @property
    def is_flexible(self) -> bool:
        return self.structure.coupling is not None

    @property
    def exact(self) -> float:
        sketched = self.data.work == math.inf
        return max(self.data.stack.exact, sketched * SKETCHED_EXACT)

    @cached_property
    def _shortened(self) -> tuple[tuple[Batch, ...], bool]:
        """Batches with the slices' cross-products, and whether those are whole."""
        return first_batches(self.data, self.request.rank)

    @property
    def _needs_rows(self) -> bool:
        """Whether the final loss tells a slice's rows apart, so that they cannot be merged."""
        return self.structure.shapes_profiles or self.request.options.loss["robust"]

    @property
    def batches(self) -> tuple[Batch, ...]:
        """Those that the projections of a finished run belong to."""
        return self.data.batches if self._needs_rows else self._shortened[0]

    @cached_property
    def columns(self) -> Columns:
        fixed = self.request.known["C"] if "C" in self.structure.fixed else None
        return columns_of(self.data, self._shortened[0], self.request.rank, fixed)

    def present(self, name: str, rows: int) -> tuple[Array, ...]:
        if name != "P":
            return super().present(name, rows)
        pairs = zip(self.data.groups, self.data.rows, strict=True)
        return tuple(self.data.stack.real_rows(group, height)[..., None] for group, height in pairs)

    def low_rank(self, data: Slices) -> tuple[Smoother, Array]:
        return shared_columns, leading_columns(data.batches, count=self.request.rank)

    def starts(self, warm_up: WarmUp) -> Iterator[Start]:
        return self._starter(warm_up).portfolio()

    def _starter(self, warm_up: WarmUp) -> Starts:
        return Starts(self.columns, self, warm_up, self._ready)

    def _ready(self, factors: Factors, in_order: bool) -> Factors:
        """A start within its bounds, with projections where they have no closed form."""
        if any(name == "B" for name, _ in self.structure.bounds):
            factors = symmetric(factors)
        factors = self.placed(factors, in_order)
        return projections.first(self._shortened[0], self.columns.complete, factors)

    def given_start(self) -> Factors:
        parts = self.scaling.inward(self.request.init)
        factors = Factors(*(parts[name][None] for name in "ABC"))
        given = request.given_projections(self.request, self.data.stack)
        if given is None:
            return self._ready(factors, in_order=True)
        # A sketch may have merged the first groups, whose projections have a closed form.
        triples = zip(self.batches[::-1], self.data.groups[::-1], strict=False)
        held = [
            polar(padded(given, group, X.shape[1], X.like, "init"))[None]
            if self._needs_rows or X.weights is not None
            else None
            for X, group in triples
        ]
        explicit = any(P is not None for P in held)
        factors = factors._replace(P=tuple(held[::-1]) if explicit else ())
        profiles = getattr(self.request.options.init, "_flexible_profiles", None)
        if profiles and self.is_flexible:
            return coupling.normalised(factors._replace(N=grouped(profiles, self.data)))
        return self.placed(factors, in_order=True)

    def prepared(self, factors: Factors) -> Factors:
        if factors.N and self.is_flexible:  # a flexible fit that goes on
            return self.terms.projected(super().placed(factors, in_order=True))[0]
        across = [term for name, term in self.structure.projections if name == "A"]
        if (
            any(term.signed and not term.has_places for term in across)
            and not self.request.options.warm
        ):
            # The data hardly tells the weights' signs, but their shape across the slices does.
            factors = factors._replace(A=abs(factors.A))
        if self._needs_rows:
            factors = projections.completed(self.batches, factors._replace(N=()))
        factors = super().prepared(factors)._replace(N=())
        shaped = self.structure.shapes_profiles
        return profile_start(self._explicit, self.terms, factors) if shaped else factors

    @property
    def _precise(self) -> bool:
        return self.data.weighted or self.columns.rest < tuning.LARGE_RESIDUAL

    @property
    def _explicit(self) -> Objective:
        """That of the data's own rows, with all the projections as unknowns."""
        return Objective.of(self.batches, self.request.rank, self.structure, self._precise, True)

    def _on(self, batches: tuple[Batch, ...]) -> Stage:
        """The stage for batches with all the columns, which may lack some of the data's energy."""
        objective = Objective.of(batches, self.request.rank, self.structure, self._precise)
        shortened, whole = self._shortened
        final = batches is shortened and whole
        if final and self.data.work < math.inf:
            return Stage(objective)
        energies = tl.concatenate([batch.energies() for batch in batches])
        return Stage(
            objective,
            final=final,
            outside=unexplained(self.energy, energies),
            expand=partial(projections.carried, batches=shortened),
            reduce=partial(projections.carried, batches=batches),
        )

    def _inside(self, batches: tuple[Batch, ...], basis: Array) -> Stage:
        """The stage for C within the span of an orthonormal basis."""
        core = in_columns(batches, basis)
        return self._on(core)._replace(
            expand=partial(_rebased, basis, self._shortened[0]),
            reduce=partial(_rebased, basis.mT, core),
        )

    @cached_property
    def coarse(self) -> Stage:
        batches, columns = self._shortened[0], self.columns
        # Spare directions let C leave the leading ones, which it need not if only noise lies there.
        basis = columns.narrow if columns.white else columns.wide
        J, count = basis.shape
        if self.data.weighted or 2 * count > J or (entries(batches) <= SMALL and columns.rest):
            return self._on(batches)
        if self.structure.restricts("C"):  # which ties C to the data's own basis
            return self._on(sketched(batches, columns.wide))
        return self._inside(batches, basis)

    @property
    def work(self) -> Size:
        """On the data and not its core: PARAFAC2's minima lie closer, so more starts gain less."""
        return Objective.of(self._shortened[0], self.request.rank, self.structure, False).size

    def stage(self, factors: Factors, last: Stage | None) -> Stage:
        """The data itself, or where that is too large, a sketch along the last two C.

        The sketch has the data's own cost and gradient at the latest C, and elsewhere a higher
        cost, so whatever a descent gains on it holds on the data.
        """
        if self.structure.couples_profiles:
            return self._coupled(factors, last)
        if self.structure.shapes_profiles:
            return Stage(self._explicit)
        batches, whole = self._shortened
        if whole:
            stage = self._on(batches)
            return stage._replace(reduce=partial(projections.carried, batches=batches))
        C = factors.C[0]
        J, R = C.shape
        others = self.columns.wide[:, R:] if last is None else last.origin.C[0]
        span = orthonormal(tl.concatenate([C, others], axis=1))
        batches = with_row_weights(self.data.sketch(span))
        stage = self._on(batches)
        if self.structure.restricts("C") or 2 * (span.shape[1] + R) > J:
            return stage
        gradient = stage.objective.evaluate(stage.reduce(factors)).negative_gradient.C[0]
        return self._inside(batches, orthonormal(tl.concatenate([span, gradient], axis=1)))

    def _coupled(self, factors: Factors, last: Stage | None) -> Stage:
        """The coupling grows until the profiles are those of an exact model."""
        first = coupling.FIRST_IF_NON_NEGATIVE if self.structure.is_non_negative else coupling.FIRST
        if (asked := self.structure.coupling) is not None:
            return self._flexible(factors, last, first, asked)
        closed = last is not None and float(coupling.gap(factors)) < coupling.CLOSED
        strength = last.coupling * (1 if closed else coupling.GROWTH) if last else first
        objective = coupling.Coupled.around(self._explicit, factors, strength)
        final = closed or strength > coupling.MOST
        return Stage(objective, final, feasible=closed, coupling=strength)

    def _flexible(self, factors: Factors, last: Stage | None, first: float, asked: float) -> Stage:
        """The coupling grows to the strength that was asked for, since a strong one is slow."""
        strength = coupling.GROWTH * last.coupling if last else first
        continued = self.request.options.warm or (last is not None and last.feasible)
        if strength >= asked or continued:
            return Stage(coupling.Coupled.around(self._explicit, factors, asked))
        objective = coupling.Coupled.around(self._explicit, factors, strength)
        return Stage(objective, final=False, feasible=False, coupling=strength)

    def is_feasible(self, factors: Factors) -> bool:
        exact = bool(factors.N) and not self.is_flexible
        closed = not exact or float(coupling.gap(factors)) < 2 * coupling.CLOSED
        return closed and super().is_feasible(factors)

    @cached_property
    def noise_floor(self) -> tuple[float, float] | None:
        # Unless the components stand above the noise, local minima lie too close for a floor.
        if any(X.weights is not None for X in self._shortened[0]) or not self.columns.white:
            return None
        stack, R = self.data.stack, self.request.rank
        K, _, J = stack.shape
        within = (K - FEWEST_SLICES) * math.comb(R, 2)
        beyond = (sum(stack.heights) - R) * (J - R)
        return noise_floor(self.columns.rest, within, beyond, NOISE_BIAS)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return projections.sides(self.data.batches, factors)

    def match(self, first: Factors, second: Factors) -> float:
        return match(self.batches, first, second)

    def resemblance(self, first: Factors, second: Factors) -> float:
        # Missing rows and constraints leave the profiles more freedom than the factors show.
        shaped = self.structure.shapes_profiles and bool(first.P or second.P)
        plain = not self.data.weighted and not shaped
        return resemblance(first, second) if plain else self.match(first, second)

    def coupling_gap(self, factors: Factors) -> float | None:
        return float(coupling.relative_gap(factors)) if self.is_flexible else None

    def cancellation(self, factors: Factors) -> float:
        return float(cancellation(factors))

    def clearance(self, factors: Factors) -> float:
        if any(self.ambiguities(factors)):
            return 0.0
        return float(clearance(factors, known_c=self.is_regression))

    @property
    def is_regression(self) -> bool:
        return "C" in self.structure.fixed

    def ambiguities(self, factors: Factors) -> Iterator[str]:
        scores, heights = self.columns.scores, self.data.stack.heights
        reason = ambiguity(scores, heights, self.structure, self.exact)
        return iter([reason] if reason and not self.structure.fixed else [])

    @property
    def noise(self) -> float:
        J, R = self.columns.narrow.shape
        return math.sqrt(self.columns.rest / (1 - R / J)) if R < J else math.inf

    def doubts(self, factors: Factors, warm_up: WarmUp) -> Iterator[Doubt]:
        judged = self.request.options.n_iter_max and not self.structure.fixed
        if judged and self._signs_gain_little(factors, warm_up):
            message = (
                "Many of the slices' weights in A are negative, yet positive ones fit almost as "
                "well, and are easier to read. If they cannot be negative, set nn_modes=[0]."
            )
            yield message, ConvergenceWarning

    def _signs_gain_little(self, factors: Factors, warm_up: WarmUp) -> bool:
        if any(map(self.structure.restricts, "AP")):
            return False
        if float(xp.asarray(factors.A < 0, factors.A).mean()) < NEGATIVE:
            return False
        coarse = self.coarse
        factors = coarse.reduce(projections.carried(factors, self._shortened[0]))
        objective = replace(cast(Objective, coarse.objective), structure=POSITIVE_WEIGHTS)
        positive = Terms.of(POSITIVE_WEIGHTS, {"A": factors.A.shape[1:]}, factors.A)

        def cost(factors: Factors) -> float:
            return float(objective.evaluate(factors).cost[0])

        enough = LITTLE**2 * (cost(factors) + coarse.outside) - coarse.outside

        def comes_near(start: Factors) -> bool:
            for _ in range(2):
                start = warm_up(objective, positive, start, enough=enough)
            return cost(start) < enough

        if comes_near(factors._replace(A=abs(factors.A))):
            return True
        return comes_near(coarse.reduce(self._starter(warm_up).rotation(1)))

    def canonical(self, factors: Factors) -> Factors:
        """With positive weights wherever their signs do not matter."""
        profiles = factors.N if self.is_flexible else ()
        plain = factors._replace(**self.scaling.gained({"A": factors.A}, -1), N=profiles)
        signed = bool(factors.A.min() < 0)
        plain = canonical(plain, structure=self.structure, signed=signed)
        factors = plain._replace(**self.scaling.gained({"A": plain.A}, 1))
        if any(map(self.structure.restricts, "AP")) or not signed:
            return factors
        batches = self._shortened[0]
        return unsigned(batches, projections.carried(factors, batches), self.exact**2 * self.energy)

    def result(self, factors: Factors) -> tuple[FittedParafac2Tensor, float]:
        normalise = bool(self.request.options.arguments["normalize_factors"])
        return decomposition(self.data, factors, self.scaling, normalise, self.terms)


def _rebased(basis: Array, batches: tuple[Batch, ...], factors: Factors) -> Factors:
    return projections.carried(in_basis(basis, factors)._replace(P=factors.P), batches)
