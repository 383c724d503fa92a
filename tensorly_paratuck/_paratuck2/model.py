"""ParaTuck-2 against one set of slices: its stages, and the way back to the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Model, Stage, Start, WarmUp
from .._fitting.request import Request
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.stack import Stack
from .._linalg import adjoint, orthonormal
from .._optimize import lbfgs, tuning
from .._optimize.trees import only
from .._storage import memory
from .._storage.in_memory import InMemory
from .._storage.slices import Slices, relative_error
from .._subspaces.completion import Smoother, both_modes, completed
from .._subspaces.compression import (
    Compressed,
    Known,
    compress,
    is_symmetric,
    noise_floor,
    outside,
    total,
    width,
)
from . import codes, new_slices, request, uniqueness
from .canonical import canonical, degeneracies
from .factors import Factors, Structure, by_slice, cores, rotated, sides
from .matching import match
from .objective import Objective, size_of
from .starts import LITTLE_NOISE, Starts

SMALL = 2**13  # entries under which a regression on known codes is quicker than compressing
NOISE_BIAS = 0.05  # by which the count of the noise's degrees of freedom may be off


@dataclass(frozen=True)
class ParaTuck2Model(Model):
    """DEDICOM is ParaTuck-2 with ties."""

    CARRIERS = ("F", "GH", "AB")
    SHARED = "AB"

    checked = staticmethod(request.checked)

    @classmethod
    def numbers(cls, request: Request, stack: Stack) -> float:
        R, S = request.rank or (1, 1)
        K, I, J = stack.shape
        core = 4 * K * min(I, width(R)) * min(J, width(S))
        return core + lbfgs.numbers(size_of(stack, (R, S), request.structure, precise=False))

    @classmethod
    def of(cls, asked: Request, data: Slices) -> "ParaTuck2Model":
        asked = request.completed(asked, data)
        needed = cls.numbers(asked, data.stack) * data.stack.like.itemsize
        memory.check(needed, asked.options.memory_limit)
        return cls(asked, data)

    @property
    def structure(self) -> Structure:
        return self.request.structure

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether the slices are."""
        return self.structure.tied_modes and is_symmetric(self.data)

    @property
    def _subspaces(self) -> Known:
        fixed = {n: M for n, M in self.request.known.items() if n in self.structure.fixed}
        return Known(fixed.get("A"), fixed.get("B"), self.structure.tied_modes)

    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        return both_modes(self.request.rank, self._subspaces, data)

    @cached_property
    def starter(self) -> Starts:
        """It holds the data in the leading subspaces of its two modes, with any gaps filled in."""
        complete = completed(self.data, self.low_rank)
        ranks, structure = self.request.rank, self.structure
        small = structure.knows_codes and complete.work <= SMALL
        wide = compress(
            complete, ranks, self._subspaces, complete.stack.shape[1:] if small else None
        )
        route = structure.route(ranks, structure.symmetric or self._is_symmetric)
        return Starts(wide, total(complete), route, self)

    def starts(self, warm_up: WarmUp) -> Iterator[Start]:
        return self.starter.portfolio(warm_up)

    def perturbation(self, factors: Factors, warm_up: WarmUp) -> Start | None:
        if self.request.options.init != "auto" or not self.starter.is_square:
            return None
        return Start("perturbed", partial(self.starter.perturbed, warm_up, factors))

    def given_start(self) -> Factors:
        init = self.request.options.init
        if isinstance(init, new_slices.FittedWeights):
            factors = new_slices.start(init, self._objective(self.data), self.terms, self.scaling)
        else:
            factors = self.structure.tied(Factors.of(self.scaling.inward(self.request.init)))
        return self.placed(factors, in_order=True)

    def prepared(self, factors: Factors) -> Factors:
        if self.structure.projections and not self.request.options.warm:
            # Each slice has a sign and a scale of its own, which a term across them would see.
            factors = canonical(factors, structure=self.structure.relaxed)
        return super().prepared(factors)

    def _objective(self, data: Slices) -> Objective:
        precise = self.data.weighted or self.starter.rest**2 < tuning.LARGE_RESIDUAL
        return Objective(data, self.request.rank, self.structure, precise)

    @cached_property
    def _on_data(self) -> Stage:
        return Stage(self._objective(self.data))

    @cached_property
    def coarse(self) -> Stage:
        wide = self.starter.wide
        # Weights and restrictions belong to the data's own bases.
        own_bases = self.data.weighted or request.restricts_modes(self.structure)
        if own_bases or math.prod(wide.core.shape) == self.data.work:
            return self._on_data
        bases = {"A": wide.left, "B": wide.right}
        whole = all(len(U) == U.shape[1] or n in self.structure.fixed for n, U in bases.items())
        return self._inside(wide)._replace(final=whole)

    def stage(self, factors: Factors, last: Stage | None) -> Stage:
        """The data itself, or where a pass is expensive, its core around the factors.

        That spans the present A and B, their gradient and the previous ones, as in locally optimal
        conjugate gradients.
        """
        restricted = self.data.weighted or request.restricts_modes(self.structure)
        if restricted or self.data.work < tuning.EXPENSIVE_PASS:
            return self._on_data
        if self.coarse.final:
            return self.coarse
        gradient = self._on_data.objective.evaluate(factors).negative_gradient
        nearby = [factors, gradient] if last is None else [factors, last.origin, gradient]

        def basis(name: str) -> Array:
            parts = nearby[:1] if name in self.structure.fixed else nearby
            return orthonormal(tl.concatenate([getattr(own, name)[0] for own in parts], 1))

        U = basis("A")
        V = U if self.structure.tied_modes else basis("B")
        return self._inside(Compressed(self.data.core(U[None], V[None])[0], U, V))

    def _inside(self, data: Compressed) -> Stage:
        """The stage for A and B inside the bases of a core."""
        return Stage(
            objective=self._objective(InMemory.of(data.core)),
            final=False,
            outside=outside(self.energy, data.core),
            expand=partial(rotated, data.left, data.right),
            reduce=partial(rotated, adjoint(data.left), adjoint(data.right)),
        )

    @cached_property
    def noise_floor(self) -> tuple[float, float] | None:
        if self.data.weighted or self.starter.rest >= LITTLE_NOISE:
            return None
        K, I, J = self.data.stack.shape
        R, S = self.starter.ranks
        ranks: tuple[int, int] = self.request.rank
        if self._is_symmetric:
            entries = I * (I + 1) // 2
            inside = R * (R + 1) // 2
            bases = R * (I - R)
        else:
            entries = I * J
            inside = R * S
            bases = R * (I - R) + S * (J - S)
        within = K * inside - self.structure.unknowns(*ranks, K, (R, S))
        beyond = K * (entries - inside) - bases
        return noise_floor(self.starter.rest**2, within, beyond, NOISE_BIAS)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return sides(factors)

    def match(self, first: Factors, second: Factors) -> float:
        return match(first, second)

    def cancellation(self, factors: Factors) -> float:
        return float(xp.on_host(degeneracies(factors, structure=self.structure))[0, 0])

    def is_degenerate(self, factors: Factors) -> bool:
        measures = xp.on_host(degeneracies(factors, structure=self.structure))
        return bool(measures[0].max() > tuning.DEGENERATE)

    def clearance(self, factors: Factors) -> float:
        structure = self.structure
        if structure.knows_codes:
            return float(uniqueness.weakest_component(factors)) if self.is_regression else 0.0
        if any(uniqueness.too_little_data(factors.F, self.starter.narrow.core, structure)):
            return 0.0
        return float(uniqueness.clearance(factors, tied=structure.tied_weights))

    @cached_property
    def is_regression(self) -> bool:
        fixed = {name: self.scaling.known[name] for name in self.structure.fixed}
        return self.structure.knows_codes and codes.are_independent(fixed)

    def ambiguities(self, factors: Factors) -> Iterator[str]:
        if self.structure.knows_codes:
            return uniqueness.undetermined_modes(factors, self.structure)
        return uniqueness.ambiguities(factors, self.starter.narrow.core, self.structure, self.exact)

    @property
    def noise(self) -> float:
        (_, I, J), (R, S) = self.data.stack.shape, self.request.rank
        return self.starter.rest / math.sqrt(1 - R * S / (I * J)) if R * S < I * J else math.inf

    def canonical(self, factors: Factors) -> Factors:
        plain = Factors(**self.scaling.gained(factors._asdict(), -1))
        plain = canonical(plain, structure=self.structure)
        return Factors(**self.scaling.gained(plain._asdict(), 1))

    def result(self, factors: Factors) -> tuple[ParaTuck2Tensor | DedicomTensor, float]:
        stack, structure = self.data.stack, self.structure
        parts = Factors(**self.scaling.outward(only(factors)._asdict()))
        returned, rounded = _returned(parts, dtype=stack.dtype, symmetric=structure.symmetric)
        A, _, F, G, _ = returned
        model = DedicomTensor((A, F, G)) if structure.tied_modes else ParaTuck2Tensor(returned)
        model.labels = stack.kept_labels

        if stack.dtype != xp.dtype_name(stack.like):  # the error includes the rounding
            factors = Factors.of(self.scaling.inward(rounded))
        costs = self.data.plain.summary(factors.A, cores(factors), factors.B).costs
        return model, relative_error(self.data, costs)


@xp.stage
def _returned(
    factors: Factors, *, dtype: str, symmetric: bool
) -> tuple[list[Array], dict[str, Array]]:
    """The factors as the user gets them, and with that rounding in the working precision."""
    parts = {name: xp.cast(M, dtype) for name, M in factors._asdict().items()}
    if symmetric:
        parts["F"] = (parts["F"] + parts["F"].mT) / 2
    returned = [xp.contiguous(M) for M in by_slice(parts).values()]
    return returned, {name: xp.asarray(M, factors.A) for name, M in parts.items()}
