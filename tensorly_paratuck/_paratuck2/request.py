"""Checking what a user asks of ParaTuck-2 or DEDICOM against the data."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.options import Options
from .._fitting.request import Request, check_names, factor, fixed_factors, requested
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.arrays import first_zero, hidden
from .._input.stack import Stack
from .._linalg import TIE
from .._optimize.objective import Named
from .._storage.memory import at_hand
from .._storage.slices import Slices
from .._subspaces.compression import is_symmetric
from .._subspaces.ranks import mode_ranks
from ..constraints import NonNegative
from .factors import Structure, by_slice
from .new_slices import FittedWeights


def checked(
    stack: Stack, rank: tuple[int, int] | None, ties: Structure, options: Options
) -> tuple[Request, Stack]:
    _, I, J = stack.shape
    if ties.tied_modes and I != J:
        raise ValueError(
            f"DEDICOM needs square slices, but they are {I}×{J}. The slices lie along the last "
            "axis; for rectangular ones use paratuck2 with shared_weights=True."
        )
    kind = DedicomTensor if ties.tied_modes else ParaTuck2Tensor
    names = list(kind._data_axes)
    check_names(options.loss.get("constraints", ()), names, "constraints")
    given = _agreeing(fixed_factors(options, kind._data_axes, stack), ties)
    whole = options.warm and not isinstance(options.init, FittedWeights)
    init = by_slice(_init(options.init, kind, stack)) if whole else {}
    positive = _non_negative(options.loss["non_negative"], names, given, ties)
    request = requested(
        stack, rank, ties, given, init, options, [(n, NonNegative()) for n in positive]
    )

    if restricts_modes(request.structure):
        option = "non_negative" if positive else "A term or a known entry"
        stack = at_hand(stack, f"{option} on A or B")
    R, S = (_implied_rank(request, side) for side in (0, 1))
    request = replace(request, rank=rank or ((R, S) if R and S else None))
    if request.rank:  # so that a refusal comes before any data is read
        _check_rank(request, stack)
    return request, stack


def restricts_modes(structure: Structure) -> bool:
    """Whether A or B has unknowns that are tied to the data's own basis."""
    return any(name in structure.moving and structure.restricts(name) for name in "AB")


def completed(request: Request, data: Slices) -> Request:
    """With the rank and the symmetry that only the data's values can tell."""
    structure = request.structure
    if data.weighted:
        _check_observed(structure, data.stack, data.observed[0])
    if request.rank is None:
        found = mode_ranks(data)
        R, S = (_implied_rank(request, side) or found[side] for side in (0, 1))
        if structure.tied_weights:
            R = S = min(max(R, S), *data.stack.shape[1:])
        request = replace(request, rank=(R, S))
        _check_rank(request, data.stack)

    symmetric = structure.symmetric and "F" not in structure.fixed
    if request.options.loss.get("symmetric", False) is None and "F" not in request.known:
        symmetric = is_symmetric(data)
    return replace(request, structure=replace(structure, symmetric=symmetric))


def _implied_rank(request: Request, side: int) -> int | None:
    """R for side 0 and S for side 1, if a given factor tells it."""
    given = request.init | request.known
    if names := [name for name in request.structure.sides[side] if name in given]:
        return int(given[names[0]].shape[1])
    return int(given["F"].shape[side]) if "F" in given else None


def _check_rank(request: Request, stack: Stack) -> None:
    """Refuse ranks that do not suit the data's shape, or the given factors."""
    structure, options = request.structure, request.options
    K, I, J = stack.shape
    R, S = request.rank
    if structure.tied_weights and R != S:
        raise ValueError(f"shared_weights needs R = S, but rank is {request.rank}.")
    for rank, size, lines in [(R, I, "rows"), (S, J, "columns")]:
        if rank <= size:
            continue
        excess = f"rank {rank} exceeds the {size} {lines} of a slice"
        if structure.tied_modes:
            raise ValueError(f"{excess}. Lower it.")
        if options.algebraic:
            raise ValueError(f'{excess}, which is beyond the algebraic method. Use init="auto".')
        count = structure.unknowns(R, S, K, (I, J))
        if count > K * I * J:
            raise ValueError(
                f"{excess}, and leaves {count} unknowns for {K * I * J} entries of data. "
                "Lower it, or fix some factors."
            )
    request.check(structure.shapes(stack.shape, request.rank))
    if options.algebraic and not structure.tied_modes:
        route = structure.route(request.rank, symmetric_data=False)
        route.check(K, stack.like.itemsize, options.memory_limit, noisy=False)


def _check_observed(structure: Structure, stack: Stack, observed: Array) -> None:
    """Refuse a mask (K, I, J) under which some row of a free factor meets no data."""

    def check(names: set[str], lines: str, counts: Array, also: str = "") -> None:
        if not names <= structure.fixed and (index := first_zero(counts)) is not None:
            raise hidden(stack.place(lines, index) + also)

    rows = observed.sum((0, 2))
    columns = observed.sum((0, 1))
    check({"G", "H"}, "slices", observed.sum((1, 2)))
    if structure.tied_modes:
        check({"A"}, "rows", rows + columns, also=" and its column")
    else:
        check({"A"}, "rows", rows)
        check({"B"}, "columns", columns)


def _agreeing(given: Named, ties: Structure) -> Named:
    """The known entries, with those that a tie implies, once they are seen to agree with it."""

    def merged(first: Array, second: Array, tolerance: float, message: str) -> Array:
        if first.shape != second.shape or bool((abs(first - second) > tolerance).any()):
            raise ValueError(message)
        return tl.where(xp.isfinite(first), first, second)

    if ties.tied_weights and {"G", "H"} <= given.keys():
        message = "shared_weights makes G and H equal, but they differ in fixed."
        given = given | dict.fromkeys("GH", merged(given["G"], given["H"], 0.0, message))
    if ties.symmetric and "F" in given:
        F, message = given["F"], "symmetric=True asks for a symmetric F, but fixed['F'] is not."
        size = float(abs(F[xp.isfinite(F)]).max())
        given = given | {"F": merged(F, F.mT, TIE * size, message)}
    return given


def _non_negative(asked: Any, names: list[str], given: Named, ties: Structure) -> list[str]:
    """Which factors the argument ``non_negative`` names. True speaks of those left to fit."""
    if isinstance(asked, Iterable):
        check_names(asked, names, "non_negative")
        return list(asked)
    if asked not in (True, False, None):
        raise TypeError(f"non_negative must be True, False or names, not {asked!r}.")
    fixed = ties.with_twins(name for name, M in given.items() if bool(xp.isfinite(M).all()))
    return [name for name in names if asked and name not in fixed]


def _init(init: Any, kind: Any, stack: Stack) -> Named:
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
