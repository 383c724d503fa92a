"""Checking what a user asks of PARAFAC2 against the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._algebraic.routes import Route
from .._fitting.options import Options
from .._fitting.request import Request, check_names, factor, fixed_factors, requested
from .._formats.tensors import FittedParafac2Tensor
from .._input.arrays import converted, first_zero, hidden, in_memory
from .._input.stack import Stack, cropped
from .._optimize.objective import Named
from .._optimize.terms import Kinked, Term
from .._storage.memory import at_hand
from .._storage.slices import Slices, in_groups, places
from .._warnings import UniquenessWarning, warn
from ..constraints import NonNegative, Separable, Smooth, Sparse, Unimodal
from .structure import Flexible, Structure

AXES = FittedParafac2Tensor._data_axes
PROFILES: dict[str | None, list[Term]] = {
    None: [],
    "non_negative": [NonNegative()],
    "unimodal": [Unimodal(), NonNegative()],
}


def checked(stack: Stack, rank: int, ties: Structure, options: Options) -> tuple[Request, Stack]:
    K, _, J = stack.shape
    if xp.is_complex(stack.like):
        raise TypeError("parafac2 needs real data. For complex data use paratuck2 or dedicom.")
    if rank > J:
        raise ValueError(f"rank {rank} exceeds the {J} columns of a slice. Lower it.")
    if options.algebraic:
        route = Route("symmetric", rank, rank)
        route.check(K, stack.like.itemsize, options.memory_limit, noisy=False)
    check_names(options.loss.get("constraints", ()), [*AXES, "profiles"], "constraints")

    given = fixed_factors(options, AXES, stack)
    init = _init(options.init, stack) if options.warm else {}
    of_modes: list[tuple[str, Term]] = [("C", Separable(stack.modes))] if stack.modes else []
    terms = shorthands(options.loss) + of_modes
    request = requested(stack, rank, ties, given, init, options, terms)
    request.check(ties.shapes(stack.shape, rank))
    _check_terms(request.structure)
    if request.structure.shapes_profiles:
        named = [name for name in ("profiles", "smoothness") if options.loss[name]]
        named += ["coupling"] * ("coupling" in options.loss)
        stack = at_hand(stack, named[0] if named else "A term on the profiles")
    return request, replace(stack, centre=True) if options.loss["center"] else stack


def shorthands(loss: Mapping[str, Any]) -> list[tuple[str, Term]]:
    """The terms that ``nn_modes``, ``profiles``, ``smoothness`` and ``coupling`` stand for."""
    asked, profiles = loss.get("nn_modes"), loss.get("profiles")
    modes: list[Any] = asked if isinstance(asked, list) else [asked]
    if asked is None or asked is False or asked == "all":
        modes = [0, 1, 2] if asked else []
    if any(isinstance(mode, bool) or mode not in (0, 1, 2) for mode in modes):
        raise ValueError(f'nn_modes must be None, "all" or a list of 0, 1 and 2, not {asked!r}.')
    if profiles not in list(PROFILES):
        raise ValueError(
            f"profiles must be None or one of {tuple(PROFILES)[1:]}, not {profiles!r}."
        )
    on_profiles = [*PROFILES[profiles], Smooth(loss.get("smoothness", 0.0))]
    if "coupling" in loss:
        on_profiles.append(Flexible(loss["coupling"]))
    on_modes: list[tuple[str, Term]] = [("ABC"[int(mode)], NonNegative()) for mode in modes]
    return on_modes + [("profiles", term) for term in on_profiles]


def _check_terms(structure: Structure) -> None:
    for name, term in structure.terms:
        if name == "B" and isinstance(term, Smooth | Sparse | Unimodal):
            raise ValueError(
                f"{term} cannot act on PARAFAC2's B, whose rows have no meaning of their own. The "
                'vectors along the rows of the slices are named "profiles".'
            )
        if name in "BP" and isinstance(term, Separable):
            raise ValueError(
                f"{term} cannot act on PARAFAC2's B or profiles, whose rows may vary between "
                "slices. Put the axes that it describes last in each slice, where C has them."
            )
        if name == "P" and isinstance(term, Kinked):
            raise ValueError(
                f"{term} cannot act on the profiles, whose entries are not unknowns of their own "
                "and so cannot be held at zero. NonNegative gives them exact zeros."
            )
    signed = {name for name, term in structure.terms if term.signed}
    if "B" in signed and "P" not in signed and "B" in dict(structure.bounds):
        warn(
            "Mode `1` of PARAFAC2 cannot be constrained to be truly non-negative: B will be, but "
            "the profiles P_k B may have negative entries. To constrain those, set "
            'profiles="non_negative".',
            UserWarning,
        )


def completed(request: Request, data: Slices) -> Request:
    """With the rows of A in the order of the data's groups."""
    if data.weighted:
        _check_observed(data, request.structure)
    if len(data.groups) == 1:
        return request

    def grouped(factors: Named) -> Named:
        return {name: in_groups(data, M) if name == "A" else M for name, M in factors.items()}

    order = tuple(places(data))
    terms = request.structure.terms
    terms = tuple((n, replace(term, _places=order) if n == "A" else term) for n, term in terms)
    return replace(
        request,
        structure=replace(request.structure, terms=terms),
        known=grouped(request.known),
        movable=grouped(request.movable),
        init=grouped(request.init),
    )


def _check_observed(data: Slices, structure: Structure) -> None:
    """Refuse a mask that hides a whole slice or column, and warn of one that hides a row."""
    groups = list(zip(data.groups, data.observed, strict=True))
    for group, observed in groups:
        if (k := first_zero(observed.sum((1, 2)))) is not None:
            raise hidden(data.stack.place("slices", group[k]))
    column = first_zero(sum(observed.sum((0, 1)) for observed in data.observed))
    if column is not None and "C" not in structure.fixed:
        raise hidden(data.stack.place("columns", column))
    for group, observed in groups:
        padding = 1 - data.stack.real_rows(group, observed.shape[1])
        at = first_zero((observed.sum(2) + padding).reshape((-1,)))
        if at is not None:
            k, row = divmod(at, observed.shape[1])
            warn(
                f"The mask or NaN hides all of row {row} of slice {group[k]}, which leaves that "
                "slice's weights loose. Remove such rows: the slices may differ in length.",
                UniquenessWarning,
            )
            return


def given_projections(request: Request, stack: Stack) -> Stack | None:
    """The projections of ``init``, if it has any that suit these slices."""
    init = request.options.init
    if len(init) < 3 or init[2] is None:
        return None
    parts = [in_memory(P, "init") for P in init[2]]
    suits = [len(P) for P in parts] in (stack.heights, stack.padded_heights)
    moved = getattr(init, "labels", None) not in (None, stack.kept_labels)
    if moved or not suits or any(P.shape[1] != request.rank for P in parts):
        return None
    return Stack(cropped(parts, heights=tuple(stack.heights)), None, stack.backend, stack.stored)


def _init(init: Parafac2Tensor | CPTensor, stack: Stack) -> Named:
    """A, B and C of a PARAFAC2 or CP decomposition, with its weights in A."""
    known = isinstance(init, Parafac2Tensor | CPTensor | tuple | list) and len(init) in (2, 3)
    if not known or len(init[1]) != 3:
        raise TypeError(
            "init must be a string, a Parafac2Tensor or a CPTensor with three factors, "
            f"not {type(init).__name__}."
        )
    weights = init[0]
    labels = getattr(init, "labels", None)
    A, B, C = (
        factor(M, f"{name} in init", AXES[name], stack, labels)
        for name, M in zip("ABC", init[1], strict=True)
    )
    if weights is not None:
        A = A * converted(in_memory(weights, "init"), stack.like, "init")
    if len(B) > B.shape[1]:  # a CP model's, of which only BᵀB matters
        B = xp.triangular_factor(B)
    return {"A": A, "B": B, "C": C}
