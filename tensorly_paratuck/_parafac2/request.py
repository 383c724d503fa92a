"""Checking what a user asks of PARAFAC2 against the data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._algebraic.routes import Route
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.given import check_shapes, check_signs, factor, named_factors
from .._fitting.options import Options
from .._fitting.steps import lbfgs
from .._formats.tensors import FittedParafac2Tensor
from .._input.arrays import converted, first_zero, hidden, in_memory
from .._input.stack import Stack, cropped
from .._storage.slices import Slices
from .._subspaces.compression import width
from .._warnings import UniquenessWarning, warn
from .objective import size_of
from .problem import Problem
from .profiles import KINDS, Shape

AXES = FittedParafac2Tensor._data_axes
Modes: TypeAlias = str | int | Iterable[int] | None  # the argument nn_modes


@dataclass(frozen=True)
class Request:
    """The pipeline's ``Model``."""

    rank: int
    constraints: Constraints
    fixed: dict[str, Array]
    init: dict[str, Array]
    projections: Stack | None  # those of init, which matter where entries are missing
    normalise: bool
    shape: Shape
    title = "PARAFAC2"

    @property
    def least_rows(self) -> int:
        return self.rank

    @property
    def remedies(self) -> list[str]:
        return [] if self.constraints.non_negative else ["nn_modes=[0]"]

    def numbers(self, stack: Stack) -> float:
        K, I, J = stack.shape
        R = self.rank
        rows = sum(max(height, R) for height in stack.heights)
        if stack.streamed and stack.storage != "sparse":  # the steps see sketches
            sketch_rows = K * min(I, width(R))
            fitted = size_of((K, sketch_rows, J), work=0, R=R, precise=False, held=0)
            return 4 * sketch_rows * J + 4 * rows * R + lbfgs.numbers(fitted)
        held = rows if stack.whole or any(self.shape) else 0
        fitted = size_of((K, rows, J), work=0, R=R, precise=False, held=held)
        return 2 * K * min(J, width(R)) ** 2 + lbfgs.numbers(fitted)

    def problem(self, data: Slices, options: Options) -> Problem:
        if data.weighted:
            _check_observed(data)
        return Problem.of(self, data, options)


def checked_request(
    stack: Stack,
    rank: int,
    fixed: Mapping[str, Array] | None,
    nn_modes: Modes,
    normalise: bool,
    shape: Shape,
    options: Options,
) -> tuple[Request, Stack]:
    """The request, and the stack as it must be read."""
    if shape.kind is not None and not (isinstance(shape.kind, str) and shape.kind in KINDS):
        raise ValueError(f"profiles must be None or one of {KINDS}, not {shape.kind!r}.")
    if any(shape) and stack.storage != "sparse":
        stack = stack.needing_memory("profiles" if shape.kind else "smoothness")
    non_negative = _constrained(nn_modes, shape)
    K, _, J = stack.shape
    _check_data(stack, rank)
    if options.algebraic:
        route = Route("symmetric", rank, rank)
        route.check(K, stack.like.itemsize, options.memory_limit, noisy=False)
    given = named_factors(fixed, AXES, stack)
    init = _init(options.init, stack) if options.warm else {}
    shapes = {"A": (K, rank), "B": (rank, rank), "C": (J, rank)}
    check_shapes(given, shapes, "fixed")
    check_shapes(init, shapes, "init")
    check_signs(given, non_negative)
    constraints = Constraints(frozenset(given), non_negative.difference(given))
    projections = _projections(options.init, stack, rank) if options.warm else None
    return Request(rank, constraints, given, init, projections, normalise, shape), stack


def _check_observed(data: Slices) -> None:
    """Refuse a mask that hides a whole slice or column, and warn of one that hides a row."""
    groups = list(zip(data.groups, data.observed, strict=True))
    for group, observed in groups:
        k = first_zero(observed.sum((1, 2)))
        if k is not None:
            raise hidden(data.stack.place("slices", group[k]))
    column = first_zero(sum(observed.sum((0, 1)) for observed in data.observed))
    if column is not None:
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


def _check_data(stack: Stack, rank: int) -> None:
    if xp.is_complex(stack.like):
        raise TypeError("parafac2 needs real data. For complex data use paratuck2 or dedicom.")
    columns = stack.shapes[0][1]
    if rank > columns:
        raise ValueError(f"rank {rank} exceeds the {columns} columns of a slice. Lower it.")


def _constrained(nn_modes: Modes, shape: Shape) -> frozenset[str]:
    """The factors that ``nn_modes`` names."""
    modes: Sequence[int | str]
    if nn_modes is None or nn_modes is False:
        modes = []
    elif isinstance(nn_modes, str) and nn_modes == "all":
        modes = [0, 1, 2]
    elif isinstance(nn_modes, Iterable):
        modes = list(nn_modes)
    else:
        modes = [nn_modes]
    if any(isinstance(mode, bool | np.bool) or mode not in (0, 1, 2) for mode in modes):
        raise ValueError(f'nn_modes must be None, "all" or a list of 0, 1 and 2, not {nn_modes!r}.')
    if 1 in modes and shape.kind is None:
        warn(
            "Mode `1` of PARAFAC2 cannot be constrained to be truly non-negative: B will be, but "
            "the profiles P_k B may have negative entries. To constrain those, set "
            'profiles="non_negative".',
            UserWarning,
        )
    return frozenset("ABC"[int(mode)] for mode in modes)


def _projections(init: Parafac2Tensor, stack: Stack, rank: int) -> Stack | None:
    """The projections of ``init``, if it has any that suit these slices."""
    if len(init) < 3 or init[2] is None:
        return None
    parts = [in_memory(P, "init") for P in init[2]]
    if [len(P) for P in parts] not in (stack.heights, stack.padded_heights):
        return None
    if any(P.shape[1] != rank for P in parts):
        return None
    if getattr(init, "labels", None) not in (None, stack.kept_labels):  # the rows may have moved
        return None
    return Stack(cropped(parts, heights=tuple(stack.heights)), None, stack.backend, stack.stored)


def _init(init: Parafac2Tensor | CPTensor, stack: Stack) -> dict[str, Array]:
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
