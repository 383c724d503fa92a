"""Checking what a user asks of ParaTuck-2 or DEDICOM against the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._data.loading import first_zero, hidden
from .._data.reading import Stack
from .._formats.structure import Structure
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .options import Options, check_names, check_shapes, check_signs, factor, named_factors


@dataclass(frozen=True)
class Request:
    """One call's constraints and given factors. A tied factor appears under both its names."""

    structure: Structure
    fixed: dict[str, Array]
    init: dict[str, Array]

    @property
    def implied_ranks(self) -> list[int | None]:
        """R and S, where the given factors tell them."""
        places = [{"A": 1, "F": 0, "G": 0}, {"B": 1, "F": 1, "H": 0}]
        given = self.init | self.fixed
        return [
            next((given[n].shape[at] for n, at in p.items() if n in given), None) for p in places
        ]

    def check_ranks(self, shape: tuple[int, int, int], ranks: tuple[int, int]) -> None:
        (K, I, J), (R, S) = shape, ranks
        if self.structure.tied_weights and R != S:
            raise ValueError(f"shared_weights needs R = S, but rank is {ranks}.")
        for rank, size, lines in [(R, I, "rows"), (S, J, "columns")]:
            if rank > size:
                raise ValueError(f"rank {rank} exceeds the {size} {lines} of a slice. Lower it.")
        shapes = {"A": (I, R), "B": (J, S), "F": (R, S), "G": (R, K), "H": (S, K)}
        check_shapes(self.fixed, shapes, "fixed")
        check_shapes(self.init, shapes, "init")

    def check_observed(self, mask: Array) -> None:
        """Refuse a mask under which some row of a free factor meets no data."""
        counts = mask.real
        rows, columns = counts.sum((0, 2)), counts.sum((0, 1))
        if self.structure.tied_modes:
            lines = {"A": ("row and column", rows + columns)}
        else:
            lines = {"A": ("row", rows), "B": ("column", columns)}
        for names, (line, observed) in ({"GH": ("slice", counts.sum((1, 2)))} | lines).items():
            index = first_zero(observed)
            if index is not None and not set(names) <= self.structure.fixed:
                raise hidden(line, index)


def checked_request(
    stack: Stack,
    ties: Structure,
    fixed: Mapping[str, Any] | None,
    non_negative: bool | str | Iterable[str],
    options: Options,
) -> Request:
    names = "AFG" if ties.tied_modes else "ABFGH"
    given = named_factors(fixed, names, stack.like)
    if ties.tied_weights and {"G", "H"} <= given.keys():
        same = given["G"].shape == given["H"].shape and bool((given["G"] == given["H"]).all())
        if not same:
            raise ValueError("shared_weights makes G and H equal, but they differ in fixed.")
    given = _with_twins(given, ties)
    if len(given) == 5:
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    positive = ties.with_twins(_constrained(non_negative, names))
    if positive and xp.is_complex(stack.like):
        raise ValueError("non_negative needs real data, but the data is complex.")
    if not isinstance(non_negative, bool):  # True speaks of the factors that are left to fit
        check_signs(given, positive)
    structure = replace(ties, fixed=frozenset(given), non_negative=positive.difference(given))
    if structure.non_negative & {"A", "B"} and stack.storage not in (None, "sparse"):
        raise stack.refuse("non_negative on A or B")
    init = _with_twins(_init(options.init, names, stack.like), ties) if options.warm else {}
    return Request(structure, given, init)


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


def _init(init: Any, names: str, like: Array) -> dict[str, Array]:
    kind = DedicomTensor if len(names) == 3 else ParaTuck2Tensor
    if not isinstance(init, kind | tuple | list) or len(init) != len(names):
        raise TypeError(
            f"init must be a string, a {kind.__name__} or its factors ({', '.join(names)}), "
            f"not {type(init).__name__}."
        )
    return {name: factor(M, f"{name} in init", like) for name, M in zip(names, init, strict=True)}
