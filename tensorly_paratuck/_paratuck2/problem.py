"""One ParaTuck-2 fit: its data at each level, and the way back to the user's terms."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.completion import both_modes, completed
from .._data.compression import Compressed, Known, compress, outside, total, truncated
from .._data.in_memory import InMemory
from .._data.slices import Slices
from .._fitting.model import Bounds, Descend, Doubt, Level, Outcome, Start, WarmUp
from .._fitting.options import Options
from .._fitting.rounds import in_rounds
from .._fitting.scaling import Scaling
from .._fitting.steps.gauss_newton import NEAR_DAMPING
from .._fitting.stopping import LARGE_RESIDUAL, noise_bounds
from .._formats.report import Report
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._linalg import adjoint, energy, orthonormal, stack_rows
from .._warnings import ConvergenceWarning, UniquenessWarning
from .canonical import canonical, made_non_negative
from .factors import Factors, Structure, cancellation, cores
from .objective import Objective
from .starts import Starts
from .uniqueness import ambiguity

NOISE_BIAS = 0.05  # by which the count of the noise's degrees of freedom may be off
WHITE = 0.1  # a larger share of the energy outside the core is seldom white noise
NOISE_EDGE = 1.5  # times the Marchenko-Pastur edge, since the compression picks the loudest noise
MISSED = 1e-3  # an error on exact data that is more than ill conditioning explains


@dataclass
class Problem:
    data: Slices
    ranks: tuple[int, int]
    requested: Structure
    fixed: dict[str, Array]
    init: dict[str, Array]
    detect_symmetry: bool
    options: Options

    @property
    def exact(self) -> float:
        return self.data.stack.exact

    @cached_property
    def structure(self) -> Structure:
        found = self.requested.symmetric or (self.detect_symmetry and self._symmetric_data)
        return replace(self.requested, symmetric=found and "F" not in self.fixed)

    @cached_property
    def coarse(self) -> Level:
        if not self._compresses:
            return self._full
        if self.options.warm and not self._spans_all:
            return self._full if self.data.resident else self._around([self._warm_start])
        return self._level(self._wide)

    @cached_property
    def bounds(self) -> Bounds:
        (K, I, J), (R, S) = self.data.stack.shape, self._narrow.core.shape[1:]
        if self._symmetric_data:
            entries, inside, bases = I * (I + 1) // 2, R * (R + 1) // 2, R * (I - R)
        else:
            entries, inside, bases = I * J, R * S, R * (I - R) + S * (J - S)
        within = K * inside - self.structure.unknowns(*self.ranks, K)
        beyond = K * (entries - inside) - bases
        bounds = noise_bounds(self._rest * total(self.data), within, beyond, NOISE_BIAS)
        known = self._rest < WHITE and not self.data.weighted
        return Bounds(bounds.least, bounds.noise if known else (0.0, 0.0), self._white, rugged=True)

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        if self.options.warm:
            return [Start("init", lambda _: self._warm_start)]
        structure, options, narrow = self.structure, self.options, self._narrow
        route = structure.route(self.ranks, structure.symmetric or self._symmetric_data)
        if options.algebraic:
            route.check(len(narrow.core), narrow.core.itemsize, options.memory_limit, noisy=False)
        known, rest = self._scaling.known, math.sqrt(self._rest)
        starts = Starts(
            narrow, self._wide, structure, known, route, rest, self._white, options, warm_up
        )
        return options.chosen(starts)

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        if self.coarse is self._full or self._spans_all:
            return None
        if self.data.resident:
            return descend(self._full, factors, None)
        return in_rounds(self._around, factors, descend)

    def cancellation(self, factors: Factors) -> float:
        return float(cancellation(factors))

    def suspect(self, factors: Factors) -> bool:
        return False

    def canonical(self, factors: Factors) -> Factors:
        return canonical(factors, structure=self.structure)

    def result(self, factors: Factors) -> tuple[Any, float]:
        parts = self._scaling.outward({name: M[0] for name, M in factors._asdict().items()})
        A, B, F, G, H = (
            xp.cast(xp.contiguous(M.mT) if name in "GH" else M, self.data.stack.dtype)
            for name, M in parts.items()
        )
        model: Any = ParaTuck2Tensor((A, B, F, G, H))
        if self.structure.tied_modes:
            model = DedicomTensor((A, (F + F.mT) / 2 if self.structure.symmetric else F, G))
        # The error is that of the factors as they are returned, rounding included.
        rounded = (xp.asarray(M, factors.A) for M in model._five())
        factors = self._inward(dict(zip("ABFGH", rounded, strict=True)))
        costs = self.data.summary(factors.A, cores(factors), factors.B).costs
        return model, math.sqrt(float(costs.sum()) / total(self.data))

    def doubts(self, factors: Factors, report: Report, warm_up: WarmUp) -> Iterator[Doubt]:
        unrefined = self.options.algebraic and not self.options.limits.n_iter_max
        noiseless = self.ranks != self.data.stack.shape[1:] and unrefined and not self._rest
        if noiseless and report.relative_error > MISSED:
            message = (
                f"The data looks exact, but the algebraic method left an error of "
                f"{report.relative_error:.2g}, as it does when F has entries near zero or the "
                'model does not hold. Use init="auto", or raise n_iter_max.'
            )
            yield message, ConvergenceWarning
        if reason := ambiguity(factors.F[0], self._narrow.core, self.structure, self.exact):
            yield f"Other factors fit equally well: {reason}", UniquenessWarning

    @cached_property
    def _known(self) -> Known:
        return Known(self.fixed.get("A"), self.fixed.get("B"), self.requested.tied_modes)

    @cached_property
    def _complete(self) -> Slices:
        low_rank = partial(both_modes, self.ranks, self._known)
        return completed(self.data, low_rank) if self.data.weighted else self.data

    @cached_property
    def _wide(self) -> Compressed:
        """The core with spare directions."""
        return compress(self._complete, self.ranks, self._known)

    @cached_property
    def _narrow(self) -> Compressed:
        """The R×S core."""
        return truncated(self._wide, ranks=self.ranks, tied=self.requested.tied_modes)

    @cached_property
    def _rest(self) -> float:
        """The share of the energy outside that core."""
        core, whole = self._narrow.core, total(self._complete)
        return outside(whole, core) / whole

    @cached_property
    def _white(self) -> bool:
        """Whether the spare directions hold no more than white noise would."""
        (K, I, J), (_, R, S), core = self.data.stack.shape, self._narrow.core.shape, self._wide.core
        if not LARGE_RESIDUAL < self._rest < WHITE:
            return self._rest < WHITE
        variance = self._rest * total(self._complete) / (K * (I * J - R * S))
        sides = [(core, R, I, core.shape[2]), (core.mT, S, J, core.shape[1])]
        return all(
            float(_spectrum(X)[-1 - rank])
            < NOISE_EDGE * variance * (size**0.5 + (K * other) ** 0.5) ** 2
            for X, rank, size, other in sides
            if rank < X.shape[1]
        )

    @cached_property
    def _symmetric_data(self) -> bool:
        if not self.requested.tied_modes:
            return False
        X = self._wide.core
        if self.data.weighted:
            X = self.data.buckets[0].values * self.data.observed[0].mT
        return float(energy(X - X.mT, 3) / energy(X, 3)) <= (10 * self.exact) ** 2

    @cached_property
    def _compresses(self) -> bool:
        """Whether the starts can compete on a core: masks and signs belong to the data's bases."""
        if self.data.weighted or self.structure.non_negative & {"A", "B"}:
            return False
        return self._wide.core.shape != self.data.stack.shape or not self.data.resident

    @property
    def _spans_all(self) -> bool:
        bases = zip("AB", self._wide[1:], strict=True)
        return all(U.shape[0] == U.shape[1] or name in self.fixed for name, U in bases)

    @cached_property
    def _full(self) -> Level:
        return Level(Objective(self.data, self.ranks, self.structure, self._rest < LARGE_RESIDUAL))

    def _level(self, data: Compressed) -> Level:
        """The problem for A and B inside the bases of a core."""
        expand = partial(_rotated, data.left, data.right)
        reduce = partial(_rotated, adjoint(data.left), adjoint(data.right))
        objective = replace(self._full.objective, data=InMemory.of(data.core))
        return Level(objective, outside(total(self.data), data.core), expand, reduce)

    def _around(self, nearby: list[Factors]) -> Level:
        """A level that spans the given A and B, and where a step on the data would take them."""
        objective = self._full.objective
        point = objective.evaluate(nearby[0])
        nearby = [*nearby, objective.gauss_newton(point, 0 * point.cost + NEAR_DAMPING)[0]]
        bases = {}
        for name in "AB":
            parts = [M[0] for factors in nearby if (M := getattr(factors, name)) is not None]
            bases[name] = orthonormal(parts[0] if name in self.fixed else tl.concatenate(parts, 1))
        U, V = bases["A"], bases["A" if self.structure.tied_modes else "B"]
        return self._level(Compressed(self.data.core(U[None], V[None])[0], U, V))

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self.data.scale, _by_slice(self.fixed), ("F", "GH", "AB"))

    def _inward(self, factors: dict[str, Array]) -> Factors:
        return Factors(**{n: M[None] for n, M in self._scaling.inward(_by_slice(factors)).items()})

    @cached_property
    def _warm_start(self) -> Factors:
        factors, structure = self.structure.tied(self._inward(self.init)), self.structure
        return (
            made_non_negative(factors, structure=structure) if structure.non_negative else factors
        )


def _by_slice(factors: dict[str, Array]) -> dict[str, Array]:
    return {name: M.mT if name in "GH" else M for name, M in factors.items()}


@xp.stage
def _spectrum(core: Array) -> Array:
    rows = stack_rows(core.mT)
    return xp.eigh(adjoint(rows) @ rows)[0]


@xp.stage
def _rotated(left: Array, right: Array, factors: Factors) -> Factors:
    return factors._replace(A=left @ factors.A, B=right @ factors.B)
