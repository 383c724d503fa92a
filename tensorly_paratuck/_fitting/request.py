"""Checks of what a user says of the factors, in ``fixed``, ``init`` and ``constraints``."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._formats.labels import Labels
from .._formats.report import FromInit
from .._input.arrays import converted, in_memory
from .._input.labels import Labelled, is_meaningful, same
from .._input.stack import Stack
from .._linalg import TIE
from .._optimize.objective import Named
from .._optimize.structure import Structure
from .._optimize.terms import Constraint, Penalty, Ridge, Term
from .options import Options, recorded

# For each factor, the axes of the data along which its rows and columns run.
Axes: TypeAlias = Mapping[str, tuple[str | None, str | None]]
Shapes: TypeAlias = dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Request:
    """What the user asks. A factor has a column for each component, and its twin is named too."""

    rank: Any
    structure: Any
    known: Named  # with zero for the entries that are free
    movable: Named  # for each partly known factor, 1 for those entries
    init: Named
    options: Options

    def check(self, shapes: Shapes) -> None:
        """Refuse factors and terms that do not suit these shapes, or one another."""
        for what, factors in [("fixed", self.known), ("init", self.init)]:
            for name, M in factors.items():
                order = -1 if name in self.structure.PAIRED else 1  # as the user has them
                if tuple(M.shape) != shapes[name]:
                    raise ValueError(
                        f"{name} in {what} has shape {tuple(M.shape)[::order]}, but the data and "
                        f"the rank call for {shapes[name][::order]}."
                    )
        for name, term in self.structure.terms:
            term.check("the profiles" if name == "P" else name, *shapes[name])
            if name in self.known and isinstance(term, Constraint):
                _check_known(name, term, self.known[name], self.movable.get(name))


def requested(
    stack: Stack,
    rank: Any,
    ties: Structure,
    given: Named,
    init: Named,
    options: Options,
    shorthands: Sequence[tuple[str, Term]],
) -> Request:
    """``given`` is ``fixed`` as the user has it, and ``shorthands`` are other options as terms."""
    known, movable = split(given, ties)
    if not (structure := ties.knowing(known, movable)).moving:
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    structure = with_terms(structure, options.loss, shorthands)
    _check_terms(structure, stack.like)
    if markers := {name: FromInit.of(M) for name, M in given.items()}:
        options = replace(options, loss=options.loss | {"fixed": markers})
    return Request(rank, structure, known, movable, with_twins(init, ties), options)


def structure_of_fit(
    model: Any, ties: Structure, known: Named, like: Array, shorthands: Sequence[tuple[str, Term]]
) -> tuple[Any, Named]:
    """That of a fitted model with these known entries, and which entries are movable."""
    values, movable = split(
        {name: converted(M, like, "the model") for name, M in known.items()}, ties
    )
    return with_terms(ties.knowing(values, movable), recorded(model), shorthands), movable


def split(given: Named, ties: Structure) -> tuple[Named, Named]:
    """The known entries with zero for the others, and for each partly known factor those others."""
    given = with_twins({n: M.mT if n in ties.PAIRED else M for n, M in given.items()}, ties)
    free = {name: ~xp.isfinite(M) for name, M in given.items()}
    known = {name: tl.where(free[name], 0.0, M) for name, M in given.items()}
    return known, {n: xp.asarray(own, given[n].real) for n, own in free.items() if bool(own.any())}


def with_twins(factors: Named, ties: Structure) -> Named:
    names = sorted(factors, reverse=True)  # so that G overrides H
    return {twin: factors[name] for name in names for twin in ties.with_twins(name)}


def with_terms(
    structure: Any, loss: Mapping[str, Any], shorthands: Sequence[tuple[str, Term]]
) -> Any:
    """The structure with the terms of these options, once each."""
    listed = loss.get("constraints", {}).items()
    terms = [*shorthands, *((name, term) for name, own in listed for term in own)]
    terms.append((structure.CORE or structure.NAMES[-1], Ridge(loss.get("ridge", 0.0))))
    placed = []
    for name, term in terms:
        if name == structure.CORE and (not term.entrywise or term.components):
            raise ValueError(
                f"{term} cannot act on F, whose entries belong to pairs of components. F takes "
                "NonNegative and Sparse without components, and known entries in fixed."
            )
        if isinstance(term, Penalty) and not term.strength:
            continue
        own = term.transposed() if name in structure.PAIRED else term
        names = ["P"] if name == "profiles" else sorted(structure.with_twins(name))
        placed += [(twin, own) for twin in names]
    return replace(structure, terms=tuple(dict.fromkeys(placed)))


def _check_terms(structure: Structure, like: Array) -> None:
    for name, term in structure.terms:
        if term.real and xp.is_complex(like):
            raise ValueError(
                f"{term} on {name} needs real data, as non_negative does, but the data is complex."
            )
    for (name, first), (other, second) in itertools.combinations(structure.of_kind(Penalty), 2):
        places = [set(term.components or ()) for term in (first, second)]
        overlap = not all(places) or places[0] & places[1]
        if name == other and type(first) is type(second) and overlap:
            raise ValueError(
                f"{first} and {second} contradict each other, since they act on the same "
                "components. Keep one of them."
            )


def _check_known(name: str, term: Constraint, known: Array, movable: Array | None) -> None:
    """The wholly known vectors must meet a constraint, and so must each one's known entries."""
    seen = np.ones(known.shape, bool) if movable is None else np.array(xp.scalars(movable == 0))
    seen = seen & term.chosen(known.shape[1])
    if term.needs_whole_vectors and (seen.any(0) != seen.all(0)).any():
        raise ValueError(
            f"{term} cannot act on a vector that is only partly known. In fixed[{name!r}], give "
            "each vector either whole or as NaN."
        )
    parts = [(np.ones(len(seen), bool), seen.all(0))]
    if movable is not None:
        parts += zip(seen.T, np.eye(seen.shape[1], dtype=bool), strict=True)
    for rows, columns in parts if term.scale_free or movable is None else []:
        if rows.any() and columns.any():
            part = known[xp.asarray(rows, known, "bool")][:, xp.asarray(columns, known, "bool")]
            change = term.project(part, 1 + 0 * part[:, :1].real) - part
            if float(abs(change).max()) > TIE * float(abs(part).max()) * (not term.entrywise):
                kind = "non-negative" if term.entrywise else f"within {term}"
                raise ValueError(f"{name} must be {kind}, but fixed[{name!r}] is not.")


def fixed_factors(options: Options, axes: Axes, stack: Stack) -> Named:
    """The entries of ``fixed`` as matrices like the data, laid out as the user has them."""
    fixed = options.arguments["fixed"]
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must map names to factors, as in {{"A": A}}, not {fixed!r}.')
    check_names(fixed or {}, list(axes), "fixed")
    found = {}
    for name, value in (fixed or {}).items():
        labels = None
        if isinstance(value, FromInit):
            value, labels = value.entries(_of_init(options.init, name)), options.init.labels
        M = factor(value, f"fixed[{name!r}]", axes[name], stack, labels, gaps=True)
        if bool(xp.isfinite(M).any()):
            found[name] = M
    return found


def _of_init(init: Any, name: str) -> Array:
    if not hasattr(init, "report"):
        raise ValueError(
            f"fixed[{name!r}] comes from a report, which says only which entries were known. Pass "
            "that model as init, or the known values in fixed."
        )
    return init.factors["ABC".index(name)] if hasattr(init, "factors") else getattr(init, name)


def check_names(given: Iterable[Any], names: Iterable[str], option: str) -> None:
    for name in given:
        if name not in list(names):
            raise ValueError(f"{option} names {name!r}, but the factors are {', '.join(names)}.")


def factor(
    value: Any,
    what: str,
    axes: tuple[str | None, ...],
    stack: Stack,
    labels: Labels | None = None,
    gaps: bool = False,
) -> Array:
    """A factor given by the user as a matrix like the data, in the order of the data's labels.

    ``labels`` are those of the decomposition that the factor is from. ``gaps`` allows NaN.
    """
    table = Labelled.of(value, what)
    if len(table.labels) == 2 and any(axes):
        if labels:
            table = table._replace(labels=tuple(labels.get(own or "") for own in axes))
        table = _aligned(table, axes, stack.labels, what)
    matrix = converted(in_memory(table.array, what), stack.like, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be a matrix, but has shape {tuple(matrix.shape)}.")
    if bool((abs(matrix) == math.inf if gaps else ~xp.isfinite(matrix)).any()):
        raise ValueError(f"{what} has {'infinite' if gaps else 'NaN or infinite'} entries.")
    if not bool((matrix != 0).any()):
        raise ValueError(f"{what} is all zero, so the model would be too.")
    return matrix


def _aligned(table: Labelled, axes: tuple[str | None, ...], labels: Labels, what: str) -> Labelled:
    """A factor in the order of the data's labels, and transposed if those label its other axis.

    ``to_frames`` gives G and H transposed.
    """
    at = 0 if axes[0] else 1
    axis, other = str(axes[at]), 1 - at
    wanted = labels.get(axis)
    matching = [bool(own and wanted and same(own, wanted)) for own in table.labels]
    by_labels = is_meaningful(wanted) and matching[other] and not matching[at]
    by_name = table.dims and table.names[other] == labels.names.get(axis)
    if by_labels or by_name:
        table = table.transposed([1, 0])
    return table.aligned(at, wanted, what)
