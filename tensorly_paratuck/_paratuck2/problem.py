"""One ParaTuck-2 fit: its data at each level, and the way back to the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Bounds, Descend, Doubt, Outcome, Start, Subproblem, WarmUp
from .._fitting.options import Options
from .._fitting.rounds import in_rounds
from .._fitting.scaling import Scaling
from .._fitting.stopping import LARGE_RESIDUAL, noise_bounds
from .._formats.report import Report
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._linalg import adjoint, orthonormal, stack_rows
from .._storage.in_memory import InMemory
from .._storage.slices import Slices, relative_error
from .._subspaces.completion import Smoother, both_modes, completed
from .._subspaces.compression import (
    Compressed,
    Known,
    compress,
    is_symmetric,
    outside,
    total,
    truncated,
)
from .._warnings import ConvergenceWarning, UniquenessWarning
from . import codes
from .canonical import canonical, made_non_negative
from .factors import Factors, Structure, cancellation, cores, sides
from .objective import Objective
from .starts import Starts
from .uniqueness import ambiguity, coded_ambiguity

NOISE_BIAS = 0.05  # by which the count of the noise's degrees of freedom may be off
WHITE = 0.1  # a larger share of the energy outside the core is seldom white noise
NOISE_EDGE = 1.5  # times the Marchenko-Pastur edge, since the compression picks the loudest noise
SMALL = 2**13  # entries under which a receiver's fit takes less time than compressing would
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
    def coarse(self) -> Subproblem:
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
        within = K * inside - self.structure.unknowns(*self.ranks, K, (R, S))
        beyond = K * (entries - inside) - bases
        bounds = noise_bounds(self._rest * total(self.data), within, beyond, NOISE_BIAS)
        known = self._rest < WHITE and not self.data.weighted
        return Bounds(bounds.least, bounds.noise if known else (0.0, 0.0), self._white, rugged=True)

    def starts(self, warm_up: WarmUp) -> Iterator[Start]:
        if self.options.warm:
            yield Start("init", lambda _: self._warm_start)
            return
        if self._coded and self.options.init == "auto":
            yield self._from_codes()
        structure, options, narrow = self.structure, self.options, self._narrow
        route = structure.route(self.ranks, structure.symmetric or self._symmetric_data)
        if options.algebraic:
            route.check(len(narrow.core), narrow.core.itemsize, options.memory_limit, noisy=False)
        data = narrow, self._wide, structure, self._scaling.known, route, math.sqrt(self._rest)
        yield from options.chosen(Starts(*data, self._white, options, warm_up))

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
        plain = Factors(**self._scaling.gained(factors._asdict(), -1))
        plain = canonical(plain, structure=self.structure)
        return Factors(**self._scaling.gained(plain._asdict(), 1))

    def result(self, factors: Factors) -> tuple[Any, float]:
        scaling, stack, structure = self._scaling, self.data.stack, self.structure
        parts = Factors(**scaling.outward(factors._asdict()))
        returned, rounded = _returned(parts, dtype=stack.dtype, symmetric=structure.symmetric)
        A, _, F, G, _ = returned
        model = DedicomTensor((A, F, G)) if structure.tied_modes else ParaTuck2Tensor(returned)
        model.labels = stack.kept_labels
        if stack.dtype != xp.dtype_name(stack.like):  # the error includes the rounding
            inner = scaling.inward(rounded)
            factors = Factors(**{name: M[None] for name, M in inner.items()})
        costs = self.data.plain.summary(factors.A, cores(factors), factors.B).costs
        return model, relative_error(self.data, costs)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return sides(factors)

    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        return both_modes(self.ranks, self._known, data)

    def on(self, data: Slices) -> "Problem":
        return replace(self, data=data, requested=self.structure, detect_symmetry=False)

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
        if self._coded:
            reason = coded_ambiguity(factors, self.structure)
        else:
            reason = ambiguity(factors.F, self._narrow.core, self.structure, self.exact)
        if reason:
            yield f"Other factors fit equally well: {reason}", UniquenessWarning

    @property
    def _coded(self) -> bool:
        """Whether G and H are known, and A and B are two factors."""
        return {"G", "H"} <= self.fixed.keys() and not self.requested.tied_modes

    def _from_codes(self) -> Start:
        (core, U, V), known = self._wide, self._scaling.known
        bases = {"A": U, "B": V}
        inside = {name: adjoint(bases[name]) @ known[name] for name in "AB" if name in known}
        factors, conclusive, settled = codes.start(core, known | inside, self.options.limits.tol)
        factors = _rotated(U, V, factors)._replace(**{name: known[name][None] for name in inside})
        if self.structure.non_negative:
            factors = made_non_negative(factors, structure=self.structure)
        plain = not (self.structure.non_negative or self.data.weighted)
        settled = settled and plain and not self.options.loss.ridge
        return Start("regression", lambda _: factors, False, conclusive and plain, settled)

    @property
    def _small(self) -> bool:
        return not self.data.stack.streamed and self.data.stack.entries <= SMALL

    @cached_property
    def _known(self) -> Known:
        return Known(self.fixed.get("A"), self.fixed.get("B"), self.requested.tied_modes)

    @cached_property
    def _complete(self) -> Slices:
        return completed(self.data, self.low_rank) if self.data.weighted else self.data

    @cached_property
    def _wide(self) -> Compressed:
        """The core with spare directions."""
        if self._coded and self._small and not {"A", "B"} & self.fixed.keys():  # no start needs one
            values = self._complete.batches[0].values
            return Compressed(values, *(xp.eye(size, values) for size in values.shape[1:]))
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
        variance = self._rest * total(self._complete) / (K * max(1, I * J - R * S))
        sides = [(1, R, I, core.shape[2]), (2, S, J, core.shape[1])]
        return all(
            float(_next_energy(core, mode=mode, rank=rank))
            < NOISE_EDGE * variance * (size**0.5 + (K * other) ** 0.5) ** 2
            for mode, rank, size, other in sides
            if rank < core.shape[mode]
        )

    @cached_property
    def _symmetric_data(self) -> bool:
        return self.requested.tied_modes and is_symmetric(self.data, self._wide.core)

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
    def _full(self) -> Subproblem:
        return Subproblem(self._objective(self.data))

    def _objective(self, data: Slices) -> Objective:
        precise = data.weighted or (self._coded and self._small) or self._rest < LARGE_RESIDUAL
        return Objective(data, self.ranks, self.structure, precise, self.options.loss.ridge)

    def _level(self, data: Compressed) -> Subproblem:
        """The problem for A and B inside the bases of a core."""
        expand = partial(_rotated, data.left, data.right)
        reduce = partial(_rotated, adjoint(data.left), adjoint(data.right))
        objective = self._objective(InMemory.of(data.core))
        return Subproblem(objective, outside(total(self.data), data.core), expand, reduce)

    def _around(self, nearby: list[Factors]) -> Subproblem:
        """A level that spans the given A and B, and the pull of the data on them."""
        nearby = [*nearby, self._full.objective.evaluate(nearby[0]).negative_gradient]
        bases = {}
        for name in "AB":
            parts = [M[0] for factors in nearby if (M := getattr(factors, name)) is not None]
            bases[name] = orthonormal(parts[0] if name in self.fixed else tl.concatenate(parts, 1))
        U, V = bases["A"], bases["A" if self.structure.tied_modes else "B"]
        return self._level(Compressed(self.data.core(U[None], V[None])[0], U, V))

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(
            self.data.scale, _by_slice(self.fixed), ("F", "GH", "AB"), self.data.gains, "GH"
        )

    @cached_property
    def _warm_start(self) -> Factors:
        parts, structure = self._scaling.inward(_by_slice(self.init)), self.structure
        factors = structure.tied(Factors(**{name: M[None] for name, M in parts.items()}))
        return (
            made_non_negative(factors, structure=structure) if structure.non_negative else factors
        )


def _by_slice(factors: dict[str, Array]) -> dict[str, Array]:
    return {name: M.mT if name in "GH" else M for name, M in factors.items()}


@xp.stage
def _returned(
    factors: Factors, *, dtype: str, symmetric: bool
) -> tuple[list[Array], dict[str, Array]]:
    """The factors as the user gets them, and with that rounding in the working precision."""
    parts = {n: xp.cast(M if M.ndim == 2 else M[0], dtype) for n, M in factors._asdict().items()}
    parts["F"] = (parts["F"] + parts["F"].mT) / 2 if symmetric else parts["F"]
    returned = [xp.contiguous(M) for M in _by_slice(parts).values()]
    return returned, {name: xp.asarray(M, factors.A) for name, M in parts.items()}


@xp.stage
def _next_energy(core: Array, *, mode: int, rank: int) -> Array:
    """That of the strongest direction beyond the rank."""
    rows = stack_rows(core.mT if mode == 1 else core)
    return xp.eigh(adjoint(rows) @ rows)[0][-1 - rank]


@xp.stage
def _rotated(left: Array, right: Array, factors: Factors) -> Factors:
    return factors._replace(A=left @ factors.A, B=right @ factors.B)
