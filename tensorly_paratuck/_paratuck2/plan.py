"""How to search for a ParaTuck-2 fit: the compressed data, the starts, and the refinement."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Caveat, Descend, Outcome, Start, Subproblem, WarmUp
from .._fitting.rounds import in_rounds
from .._fitting.stopping import noise_floor
from .._linalg import adjoint, orthonormal
from .._storage.in_memory import InMemory
from .._subspaces.completion import completed
from .._subspaces.compression import Compressed, compress, outside, total, truncated
from .._warnings import ConvergenceWarning, UniquenessWarning
from . import codes, new_slices
from .canonical import made_non_negative
from .factors import Factors, by_slice
from .matching import match
from .objective import Objective
from .starts import LITTLE_NOISE, Starts
from .uniqueness import ambiguity, coded_ambiguity

if TYPE_CHECKING:
    from .problem import Problem

NOISE_BIAS = 0.05  # by which the count of the noise's degrees of freedom may be off
SMALL = 2**13  # entries under which a receiver's fit takes less time than compressing would
MISSED = 1e-3  # an error on exact data that is more than ill conditioning explains


@dataclass(frozen=True)
class Cores:
    """The data in the leading subspaces of its two modes, with any gaps filled in.

    A receiver's regression needs only ``wide``, so the rest is found on demand.
    """

    wide: Compressed  # with spare directions
    ranks: tuple[int, int]
    tied: bool
    energy: float  # of the data

    @cached_property
    def narrow(self) -> Compressed:
        """With an R×S core."""
        return truncated(self.wide, ranks=self.ranks, tied=self.tied)

    @cached_property
    def rest(self) -> float:
        """The share of the energy outside the narrow core."""
        return outside(self.energy, self.narrow.core) / self.energy


@dataclass(frozen=True)
class Plan:
    problem: "Problem"
    cores: Cores
    full: Objective  # on the data itself
    coarse: Subproblem
    needs_refining: bool
    relaxed = False

    @property
    def noise_floor(self) -> tuple[float, float] | None:
        return _noise_floor(self.problem, self.cores)

    @property
    def work(self) -> float:
        return self.coarse.objective.size.iteration

    def starts(self, warm_up: WarmUp) -> Iterator[Start]:
        problem, options = self.problem, self.problem.options
        if options.warm:
            yield Start("init", lambda _: _given_start(problem), random=False)
            return
        if _knows_codes(problem) and options.init == "auto":
            yield self._from_codes()
        structure = problem.constraints
        route = structure.route(problem.ranks, structure.symmetric or problem.symmetric_data)
        core = self.cores.narrow.core
        if options.algebraic:
            route.check(len(core), core.itemsize, options.memory_limit, noisy=False)
        starts = Starts(
            data=self.cores.narrow,
            wide=self.cores.wide,
            structure=structure,
            known=problem.scaling.known,
            route=route,
            rest=math.sqrt(self.cores.rest),
            options=options,
            warm_up=warm_up,
        )
        yield from options.chosen(starts)

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        if not self.needs_refining:
            return None
        if self.problem.data.resident:
            return descend(Subproblem(self.full), factors, None)
        return in_rounds(partial(_around, self.problem, self.full), factors, descend)

    def match(self, first: Factors, second: Factors, coarse: bool) -> float:
        return match(first, second)

    def caveats(self, factors: Factors, error: float, warm_up: WarmUp) -> Iterator[Caveat]:
        problem, options = self.problem, self.problem.options
        unrefined = options.algebraic and not options.limits.n_iter_max
        compresses = problem.ranks != problem.data.stack.shape[1:]
        if unrefined and compresses and not self.cores.rest and error > MISSED:
            message = (
                f"The data looks exact, but the algebraic method left an error of {error:.2g}, as "
                "it does when F has entries near zero or the model does not hold. "
                'Use init="auto", or raise n_iter_max.'
            )
            yield message, ConvergenceWarning
        if _knows_codes(problem):
            reason = coded_ambiguity(factors, problem.constraints)
        else:
            reason = ambiguity(factors, self.cores.narrow.core, problem.constraints, problem.exact)
        if reason:
            yield f"Other factors fit equally well: {reason}", UniquenessWarning

    def _from_codes(self) -> Start:
        problem, structure = self.problem, self.problem.constraints
        core, U, V = self.cores.wide
        known = problem.scaling.known
        bases = {"A": U, "B": V}
        inside = {name: adjoint(bases[name]) @ known[name] for name in "AB" if name in known}
        found = codes.start(core, known | inside, problem.options.limits.tol)
        factors = _rotated(U, V, found.factors)
        factors = factors._replace(**{name: known[name][None] for name in inside})
        if structure.non_negative:
            factors = made_non_negative(factors, structure=structure)
        plain = not (structure.non_negative or problem.data.weighted)
        return Start(
            "regression",
            lambda _: factors,
            random=False,
            conclusive=found.conclusive and plain,
            converged=found.converged and plain and not problem.options.loss.ridge,
        )


def planned(problem: "Problem") -> Plan:
    data = problem.data
    cores = _compressed(problem)
    full = problem.objective(data, 0.0 if _knows_codes(problem) else cores.rest)
    # Masks and signs belong to the data's own bases, so with those the starts compete on the data.
    own_bases = data.weighted or bool(problem.constraints.non_negative & {"A", "B"})
    as_large = cores.wide.core.shape == data.stack.shape and data.resident
    bases = {"A": cores.wide.left, "B": cores.wide.right}
    fixed = problem.constraints.fixed
    lossless = all(len(U) == U.shape[1] or name in fixed for name, U in bases.items())
    given = problem.options.warm and not lossless
    if own_bases or as_large or (given and data.resident):
        return Plan(problem, cores, full, Subproblem(full), needs_refining=False)
    if given:
        coarse = _around(problem, full, [_given_start(problem)])
    else:
        coarse = _inside(problem, cores.wide, full.residual)
    return Plan(problem, cores, full, coarse, needs_refining=not lossless)


def _compressed(problem: "Problem") -> Cores:
    data, stack = problem.data, problem.data.stack
    complete = completed(data, problem.low_rank) if data.weighted else data
    small = stack.entries <= SMALL and not stack.streamed
    if _knows_codes(problem) and small and not {"A", "B"} & problem.constraints.fixed:
        values = complete.batches[0].values
        wide = Compressed(values, *(xp.eye(size, values) for size in values.shape[1:]))
    else:
        wide = compress(complete, problem.ranks, problem.known_subspaces)
    return Cores(wide, problem.ranks, problem.constraints.tied_modes, total(complete))


def _noise_floor(problem: "Problem", cores: Cores) -> tuple[float, float] | None:
    if problem.data.weighted or cores.rest >= LITTLE_NOISE**2:
        return None
    K, I, J = problem.data.stack.shape
    _, R, S = cores.narrow.core.shape
    if problem.symmetric_data:
        entries = I * (I + 1) // 2
        inside = R * (R + 1) // 2
        bases = R * (I - R)
    else:
        entries = I * J
        inside = R * S
        bases = R * (I - R) + S * (J - S)
    within = K * inside - problem.constraints.unknowns(*problem.ranks, K, (R, S))
    beyond = K * (entries - inside) - bases
    return noise_floor(cores.rest * total(problem.data), within, beyond, NOISE_BIAS)


def _knows_codes(problem: "Problem") -> bool:
    """Whether G and H are known, and A and B are two factors."""
    return {"G", "H"} <= problem.constraints.fixed and not problem.constraints.tied_modes


def _given_start(problem: "Problem") -> Factors:
    structure = problem.constraints
    if isinstance(problem.options.init, new_slices.FittedWeights):
        return new_slices.start(problem)
    factors = structure.tied(Factors.of(problem.scaling.inward(by_slice(problem.init))))
    return made_non_negative(factors, structure=structure) if structure.non_negative else factors


def _inside(problem: "Problem", data: Compressed, residual: float) -> Subproblem:
    """The subproblem for A and B inside the bases of a core."""
    return Subproblem(
        objective=problem.objective(InMemory.of(data.core), residual),
        outside=outside(total(problem.data), data.core),
        expand=partial(_rotated, data.left, data.right),
        reduce=partial(_rotated, adjoint(data.left), adjoint(data.right)),
    )


def _around(problem: "Problem", full: Objective, nearby: list[Factors]) -> Subproblem:
    """The subproblem that spans the given A and B, and the gradient at the first of them."""
    nearby = [*nearby, full.evaluate(nearby[0]).negative_gradient]

    def basis(name: str) -> Array:
        parts = [M[0] for factors in nearby if (M := getattr(factors, name)) is not None]
        fixed = name in problem.constraints.fixed
        return orthonormal(parts[0] if fixed else tl.concatenate(parts, 1))

    U = basis("A")
    V = U if problem.constraints.tied_modes else basis("B")
    core = problem.data.core(U[None], V[None])[0]
    return _inside(problem, Compressed(core, U, V), full.residual)


@xp.stage
def _rotated(left: Array, right: Array, factors: Factors) -> Factors:
    return factors._replace(A=left @ factors.A, B=right @ factors.B)
