"""Checking what a user asks of PARAFAC2 against the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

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
            fitted = size_of((K, sketch_rows, J), 0, R, False, 0)
            return 4 * sketch_rows * J + 4 * rows * R + lbfgs.numbers(fitted)
        held = rows if stack.whole or any(self.shape) else 0
        fitted = size_of((K, rows, J), 0, R, False, held)
        return 2 * K * min(J, width(R)) ** 2 + lbfgs.numbers(fitted)

    def problem(self, data: Slices, options: Options) -> Problem:
        if data.weighted:
            _check_observed(data)
        return Problem.of(self, data, options)


def checked_request(
    stack: Stack,
    rank: int,
    fixed: Mapping[str, Any] | None,
    nn_modes: Any,
    normalise: bool,
    shape: Shape,
    options: Options,
) -> tuple[Request, Stack]:
    if shape.kind is not None and not (isinstance(shape.kind, str) and shape.kind in KINDS):
        raise ValueError(f"profiles must be None or one of {KINDS}, not {shape.kind!r}.")
    if any(shape) and stack.storage != "sparse":
        stack = stack.needing_memory("profiles" if shape.kind else "smoothness")
    non_negative, (K, _, J), like = _constrained(nn_modes, shape), stack.shape, stack.like
    _check_data(stack, rank)
    if options.algebraic:
        Route("symmetric", rank, rank).check(K, like.itemsize, options.memory_limit, noisy=False)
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
    pairs = zip(data.groups, data.observed, strict=True)
    for group, observed in pairs:
        if (at := first_zero(observed.sum((1, 2)))) is not None:
            raise hidden(data.stack.place("slices", group[at]))
    if (at := first_zero(sum(observed.sum((0, 1)) for observed in data.observed))) is not None:
        raise hidden(data.stack.place("columns", at))
    for group, observed in zip(data.groups, data.observed, strict=True):
        padding = 1 - data.stack.real_rows(group, observed.shape[1])
        if (at := first_zero((observed.sum(2) + padding).reshape((-1,)))) is not None:
            k, row = divmod(at, observed.shape[1])
            return warn(
                f"The mask or NaN hides all of row {row} of slice {group[k]}, which leaves that "
                "slice's weights loose. Remove such rows: the slices may differ in length.",
                UniquenessWarning,
            )


def _check_data(stack: Stack, rank: int) -> None:
    if xp.is_complex(stack.like):
        raise TypeError("parafac2 needs real data. For complex data use paratuck2 or dedicom.")
    columns = stack.shapes[0][1]
    if rank > columns:
        raise ValueError(f"rank {rank} exceeds the {columns} columns of a slice. Lower it.")


def _constrained(nn_modes: Any, shape: Shape) -> frozenset[str]:
    modes = [0, 1, 2] if isinstance(nn_modes, str) and nn_modes == "all" else nn_modes
    modes = [] if modes is None or modes is False else modes
    modes = list(modes) if isinstance(modes, Iterable) else [modes]
    if not all(not isinstance(mode, bool | np.bool) and mode in (0, 1, 2) for mode in modes):
        raise ValueError(f'nn_modes must be None, "all" or a list of 0, 1 and 2, not {nn_modes!r}.')
    if 1 in modes and shape.kind is None:
        warn(
            "Mode `1` of PARAFAC2 cannot be constrained to be truly non-negative: B will be, but "
            "the profiles P_k B may have negative entries. To constrain those, set "
            'profiles="non_negative".',
            UserWarning,
        )
    return frozenset("ABC"[int(mode)] for mode in modes)


def _projections(init: Any, stack: Stack, rank: int) -> Stack | None:
    """The projections of ``init``, if it has any that suit these slices."""
    parts = [] if len(init) < 3 or init[2] is None else [in_memory(P, "init") for P in init[2]]
    fitting = [len(P) for P in parts] in (stack.heights, stack.padded_heights)
    if not fitting or any(P.shape[1] != rank for P in parts):
        return None
    if getattr(init, "labels", None) not in (None, stack.kept_labels):  # the rows may have moved
        return None
    return Stack(cropped(parts, heights=tuple(stack.heights)), None, stack.backend, stack.stored)


def _init(init: Any, stack: Stack) -> dict[str, Array]:
    """A, B and C of a PARAFAC2 or CP decomposition, with its weights in A."""
    known = isinstance(init, Parafac2Tensor | CPTensor | tuple | list) and len(init) in (2, 3)
    if not known or len(init[1]) != 3:
        raise TypeError(
            "init must be a string, a Parafac2Tensor or a CPTensor with three factors, "
            f"not {type(init).__name__}."
        )
    pairs, labels = zip("ABC", init[1], strict=True), getattr(init, "labels", None)
    A, B, C = (factor(M, f"{n} in init", AXES[n], stack, labels) for n, M in pairs)
    if init[0] is not None:
        A = A * converted(in_memory(init[0], "init"), stack.like, "init")
    return {"A": A, "B": xp.triangular_factor(B) if len(B) > B.shape[1] else B, "C": C}
