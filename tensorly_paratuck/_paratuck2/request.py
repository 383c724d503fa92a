"""Checking what a user asks of ParaTuck-2 or DEDICOM against the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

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
        R, S = self.ranks or (rank or 1 for rank in self._implied_ranks)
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
        scaling = Scaling(data.scale, by_slice(self.fixed), ("F", "GH", "AB"), data.gains, "GH")
        return Problem(data, ranks, structure, symmetric_data, scaling, self.init, options)

    def _estimated_ranks(self, data: Slices) -> tuple[int, int]:
        R, S = self._implied_ranks
        if R is None or S is None:
            found = mode_ranks(data)
            R, S = R or found[0], S or found[1]
        tied = min(max(R, S), *data.stack.shape[1:])
        return (tied, tied) if self.structure.tied_weights else (R, S)

    @property
    def _implied_ranks(self) -> list[int | None]:
        """R and S, where the given factors tell them."""
        places = [{"A": 1, "F": 0, "G": 0}, {"B": 1, "F": 1, "H": 0}]
        given = self.init | self.fixed
        return [
            next((given[n].shape[at] for n, at in p.items() if n in given), None) for p in places
        ]

    def check_ranks(
        self, shape: tuple[int, int, int], ranks: tuple[int, int], algebraic: bool
    ) -> None:
        (K, I, J), (R, S) = shape, ranks
        if self.structure.tied_weights and R != S:
            raise ValueError(f"shared_weights needs R = S, but rank is {ranks}.")
        for rank, size, lines in [(R, I, "rows"), (S, J, "columns")]:
            excess = f"rank {rank} exceeds the {size} {lines} of a slice"
            if rank > size and self.structure.tied_modes:
                raise ValueError(f"{excess}. Lower it.")
            if rank > size and algebraic:
                raise ValueError(
                    f'{excess}, which is beyond the algebraic method. Use init="auto".'
                )
            if rank > size and (count := self.structure.unknowns(R, S, K, (I, J))) > K * I * J:
                raise ValueError(
                    f"{excess}, and leaves {count} unknowns for {K * I * J} entries of data. "
                    "Lower it, or fix some factors."
                )
        shapes = {"A": (I, R), "B": (J, S), "F": (R, S), "G": (R, K), "H": (S, K)}
        check_shapes(self.fixed, shapes, "fixed")
        check_shapes(self.init, shapes, "init")

    def _check_observed(self, stack: Stack, counts: Array) -> None:
        """Refuse a mask under which some row of a free factor meets no data."""
        rows, columns = counts.sum((0, 2)), counts.sum((0, 1))
        if self.structure.tied_modes:
            lines = {"A": ("rows", rows + columns)}
        else:
            lines = {"A": ("rows", rows), "B": ("columns", columns)}
        for names, (line, observed) in ({"GH": ("slices", counts.sum((1, 2)))} | lines).items():
            index = first_zero(observed)
            if index is not None and not set(names) <= self.structure.fixed:
                raise hidden(
                    stack.place(line, index)
                    + " and its column" * (names == "A" and self.structure.tied_modes)
                )


def checked_request(
    stack: Stack,
    ranks: tuple[int, int] | None,
    ties: Structure,
    fixed: Mapping[str, Any] | None,
    non_negative: bool | str | Iterable[str],
    options: Options,
    detect_symmetry: bool = False,
) -> tuple[Request, Stack]:
    kind: Any = DedicomTensor if ties.tied_modes else ParaTuck2Tensor
    names = "".join(kind._data_axes)
    given = named_factors(fixed, kind._data_axes, stack)
    if ties.tied_weights and {"G", "H"} <= given.keys():
        same = given["G"].shape == given["H"].shape and bool((given["G"] == given["H"]).all())
        if not same:
            raise ValueError("shared_weights makes G and H equal, but they differ in fixed.")
    F = given.get("F") if ties.symmetric else None
    if F is not None and F.shape == F.mT.shape and abs(F - F.mT).max() > TIE * abs(F).max():
        raise ValueError("symmetric=True asks for a symmetric F, but fixed['F'] is not.")
    given = _with_twins(given, ties)
    if len(given) == 5:
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    positive = ties.with_twins(_constrained(non_negative, names))
    if positive and xp.is_complex(stack.like):
        raise ValueError("non_negative needs real data, but the data is complex.")
    if not isinstance(non_negative, bool):  # True speaks of the factors that are left to fit
        check_signs(given, positive)
    structure = replace(ties, fixed=frozenset(given), non_negative=positive.difference(given))
    if structure.non_negative & {"A", "B"} and stack.storage != "sparse":
        stack = stack.needing_memory("non_negative on A or B")
    whole_model = options.warm and not isinstance(options.init, FittedWeights)
    init = _with_twins(_init(options.init, kind, stack), ties) if whole_model else {}
    request = Request(ranks, structure, given, init, detect_symmetry)
    if ranks is not None:  # so that a refusal comes before any data is read
        request.check_ranks(stack.shape, ranks, options.algebraic)
        if options.algebraic and not ties.tied_modes:
            route = ties.route(ranks, symmetric_data=False)
            route.check(stack.shape[0], stack.like.itemsize, options.memory_limit, noisy=False)
    return request, stack


def _with_twins(factors: dict[str, Array], ties: Structure) -> dict[str, Array]:
    ordered = sorted(factors, reverse=True)  # so that G overrides H
    return {twin: factors[name] for name in ordered for twin in ties.with_twins(name)}


def _constrained(non_negative: Any, names: str) -> frozenset[str]:
    if not isinstance(non_negative, Iterable):
        if non_negative not in (True, False, None):
            raise TypeError(f"non_negative must be True, False or names, not {non_negative!r}.")
        return frozenset(names if non_negative else "")
    chosen = list(non_negative)
    check_names(chosen, names, "non_negative")
    return frozenset(chosen)


def _init(init: Any, kind: Any, stack: Stack) -> dict[str, Array]:
    names, labels = kind._data_axes, getattr(init, "labels", None)
    if not isinstance(init, kind | tuple | list) or len(init) != len(names):
        raise TypeError(
            f"init must be a string, a {kind.__name__} or its factors ({', '.join(names)}), "
            f"not {type(init).__name__}."
        )
    pairs = zip(names.items(), init, strict=True)
    return {n: factor(M, f"{n} in init", axes, stack, labels) for (n, axes), M in pairs}
