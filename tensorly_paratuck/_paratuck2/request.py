"""Checking what a user asks of ParaTuck-2 or DEDICOM against the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from .. import _backend as xp
from .._backend import Array
from .._fitting import memory
from .._fitting.given import check_names, check_shapes, check_signs, factor, named_factors
from .._fitting.options import Options
from .._fitting.scaling import Scaling
from .._fitting.steps import lbfgs
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.arrays import first_zero, hidden
from .._input.stack import Stack
from .._linalg import TIE
from .._storage.slices import Slices
from .._subspaces.compression import is_symmetric, width
from .._subspaces.ranks import mode_ranks
from .factors import Structure, by_slice
from .new_slices import FittedWeights
from .objective import size_of
from .problem import Problem

Kind: TypeAlias = type[ParaTuck2Tensor] | type[DedicomTensor]


@dataclass(frozen=True)
class Request:
    """The pipeline's ``Model``. A tied factor appears under both its names."""

    ranks: tuple[int, int] | None
    structure: Structure
    fixed: dict[str, Array]
    init: dict[str, Array]
    detect_symmetry: bool
    least_rows = 0

    @property
    def title(self) -> str:
        return "DEDICOM" if self.structure.tied_modes else "ParaTuck-2"

    @property
    def remedies(self) -> list[str]:
        return [] if self.structure.non_negative else ["non_negative=True"]

    def numbers(self, stack: Stack) -> float:
        R, S = self.ranks or (self._implied_rank(0) or 1, self._implied_rank(1) or 1)
        K, I, J = stack.shape
        core = 4 * K * min(I, width(R)) * min(J, width(S))
        return core + lbfgs.numbers(size_of(stack, (R, S), self.structure, precise=False))

    def problem(self, data: Slices, options: Options) -> Problem:
        if data.weighted:
            self._check_observed(data.stack, data.observed[0])
        ranks = self.ranks or self._estimated_ranks(data)
        self.check_ranks(data.stack.shape, ranks, options.algebraic)
        needed = replace(self, ranks=ranks).numbers(data.stack) * data.stack.like.itemsize
        memory.check(needed, options.memory_limit)
        symmetric_data = self.structure.tied_modes and is_symmetric(data)
        symmetric = self.structure.symmetric or (self.detect_symmetry and symmetric_data)
        structure = replace(self.structure, symmetric=symmetric and "F" not in self.fixed)
        scaling = Scaling(
            data.scale,
            by_slice(self.fixed),
            carriers=("F", "GH", "AB"),
            gains=data.gains,
            per_slice="GH",
        )
        return Problem(data, ranks, structure, symmetric_data, scaling, self.init, options)

    def _estimated_ranks(self, data: Slices) -> tuple[int, int]:
        R = self._implied_rank(0)
        S = self._implied_rank(1)
        if R is None or S is None:
            found = mode_ranks(data)
            R = R or found[0]
            S = S or found[1]
        if self.structure.tied_weights:
            R = S = min(max(R, S), *data.stack.shape[1:])
        return R, S

    def _implied_rank(self, side: int) -> int | None:
        """R for side 0 and S for side 1, if a given factor tells it."""
        axes = {"A": 1, "F": 0, "G": 0} if side == 0 else {"B": 1, "F": 1, "H": 0}
        given = self.init | self.fixed
        for name, axis in axes.items():
            if name in given:
                return int(given[name].shape[axis])
        return None

    def check_ranks(
        self, shape: tuple[int, int, int], ranks: tuple[int, int], algebraic: bool
    ) -> None:
        """Refuse ranks that do not suit the data's shape (K, I, J), or the given factors."""
        K, I, J = shape
        R, S = ranks
        if self.structure.tied_weights and R != S:
            raise ValueError(f"shared_weights needs R = S, but rank is {ranks}.")
        for rank, size, lines in [(R, I, "rows"), (S, J, "columns")]:
            if rank <= size:
                continue
            excess = f"rank {rank} exceeds the {size} {lines} of a slice"
            if self.structure.tied_modes:
                raise ValueError(f"{excess}. Lower it.")
            if algebraic:
                raise ValueError(
                    f'{excess}, which is beyond the algebraic method. Use init="auto".'
                )
            count = self.structure.unknowns(R, S, K, (I, J))
            if count > K * I * J:
                raise ValueError(
                    f"{excess}, and leaves {count} unknowns for {K * I * J} entries of data. "
                    "Lower it, or fix some factors."
                )
        shapes = {"A": (I, R), "B": (J, S), "F": (R, S), "G": (R, K), "H": (S, K)}
        check_shapes(self.fixed, shapes, "fixed")
        check_shapes(self.init, shapes, "init")

    def _check_observed(self, stack: Stack, observed: Array) -> None:
        """Refuse a mask (K, I, J) under which some row of a free factor meets no data."""

        def check(names: set[str], lines: str, counts: Array, also: str = "") -> None:
            index = first_zero(counts)
            if index is not None and not names <= self.structure.fixed:
                raise hidden(stack.place(lines, index) + also)

        rows = observed.sum((0, 2))
        columns = observed.sum((0, 1))
        check({"G", "H"}, "slices", observed.sum((1, 2)))
        if self.structure.tied_modes:
            check({"A"}, "rows", rows + columns, also=" and its column")
        else:
            check({"A"}, "rows", rows)
            check({"B"}, "columns", columns)


def checked_request(
    stack: Stack,
    ranks: tuple[int, int] | None,
    ties: Structure,
    fixed: Mapping[str, Array] | None,
    non_negative: bool | str | Iterable[str],
    options: Options,
    detect_symmetry: bool = False,
) -> tuple[Request, Stack]:
    """The request, and the stack as it must be read. ``ties`` has no constraints yet."""
    kind: Kind = DedicomTensor if ties.tied_modes else ParaTuck2Tensor
    given = _fixed(named_factors(fixed, kind._data_axes, stack), ties)
    positive = ties.with_twins(_constrained(non_negative, "".join(kind._data_axes)))
    if positive and xp.is_complex(stack.like):
        raise ValueError("non_negative needs real data, but the data is complex.")
    if not isinstance(non_negative, bool):  # True speaks of the factors that are left to fit
        check_signs(given, positive)
    structure = replace(ties, fixed=frozenset(given), non_negative=positive.difference(given))
    if structure.non_negative & {"A", "B"} and stack.storage != "sparse":
        stack = stack.needing_memory("non_negative on A or B")
    init = {}
    if options.warm and not isinstance(options.init, FittedWeights):
        init = _with_twins(_init(options.init, kind, stack), ties)
    request = Request(ranks, structure, given, init, detect_symmetry)
    if ranks is not None:  # so that a refusal comes before any data is read
        request.check_ranks(stack.shape, ranks, options.algebraic)
        if options.algebraic and not ties.tied_modes:
            route = ties.route(ranks, symmetric_data=False)
            route.check(stack.shape[0], stack.like.itemsize, options.memory_limit, noisy=False)
    return request, stack


def _fixed(given: dict[str, Array], ties: Structure) -> dict[str, Array]:
    """The fixed factors with their twins, once they are seen to agree with the ties."""
    if ties.tied_weights and {"G", "H"} <= given.keys():
        G, H = given["G"], given["H"]
        if G.shape != H.shape or not bool((G == H).all()):
            raise ValueError("shared_weights makes G and H equal, but they differ in fixed.")
    if ties.symmetric and "F" in given:
        F = given["F"]
        if F.shape == F.mT.shape and abs(F - F.mT).max() > TIE * abs(F).max():
            raise ValueError("symmetric=True asks for a symmetric F, but fixed['F'] is not.")
    given = _with_twins(given, ties)
    if given.keys() == set("ABFGH"):
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    return given


def _with_twins(factors: dict[str, Array], ties: Structure) -> dict[str, Array]:
    ordered = sorted(factors, reverse=True)  # so that G overrides H
    return {twin: factors[name] for name in ordered for twin in ties.with_twins(name)}


def _constrained(non_negative: bool | Iterable[str], names: str) -> frozenset[str]:
    """Which of the model's factors the argument ``non_negative`` names."""
    if not isinstance(non_negative, Iterable):
        if non_negative not in (True, False, None):
            raise TypeError(f"non_negative must be True, False or names, not {non_negative!r}.")
        return frozenset(names if non_negative else "")
    chosen = list(non_negative)
    check_names(chosen, names, "non_negative")
    return frozenset(chosen)


def _init(init: object, kind: Kind, stack: Stack) -> dict[str, Array]:
    """The factors of a decomposition by name, in the order of the data's labels."""
    axes = kind._data_axes
    if not isinstance(init, (kind, tuple, list)) or len(init) != len(axes):
        raise TypeError(
            f"init must be a string, a {kind.__name__} or its factors ({', '.join(axes)}), "
            f"not {type(init).__name__}."
        )
    labels = getattr(init, "labels", None)
    return {
        name: factor(M, f"{name} in init", axes[name], stack, labels)
        for name, M in zip(axes, init, strict=True)
    }
