"""A stack of matrices with checked shapes, together with its mask, noise levels and labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._formats.labels import AXES, Labels
from .arrays import storage, stored_entries, working_dtype
from .labels import AxisLabels, is_meaningful

LARGE = 2**24  # entries from which a NumPy array is read in pieces instead of being copied
SPARSE_WORK = 10  # the cost of a sparse entry, in dense entries
SMALL_SPARSE = 2**22  # entries up to which sparse data is fitted by the same steps as dense data
SPARSE_EXACT = 1e-7  # a sparse fit's error is a difference of sums, which loses half the digits
# The relative errors that count as rounding. Half precision's own is too large to count as exact.
ROUNDING = {"float32": 2.0**-23, "complex64": 2.0**-23, "float16": 1e-6, "bfloat16": 1e-6}
NARROWER = {"float64": "float32", "complex128": "complex64"}


class Layout(NamedTuple):
    """How a solver reads its slices."""

    axis: int  # of the slices in a three-way array
    ragged: bool = False  # whether they may differ in height
    square: bool = False  # whether rows and columns are the same objects

    @property
    def axes(self) -> tuple[str, ...]:
        """The roles of the axes of a three-way array."""
        return AXES if self.axis else (AXES[2], *AXES[:2])

    def shared(self, labels: Labels) -> Labels:
        """The labels that new slices from the same source would also have."""
        axes = ["columns"] if self.ragged else ["columns", "rows"]
        return Labels({axis: labels[axis] for axis in axes}, labels.names)


LAST = Layout(2)
SQUARE = Layout(2, square=True)
RAGGED = Layout(0, ragged=True)


@dataclass(frozen=True)
class Stack:
    """The user's data after its shapes have been checked, but before its values are read."""

    parts: list[Any]  # one three-way array, or K matrices
    axis: int | None  # the three-way array's axis of slices
    backend: str
    stored: str  # the floating dtype that holds all the values
    mask: "Stack | None" = None
    sigma: "Stack | None" = None  # the noise of each entry
    gains: np.ndarray | None = None  # or what to multiply each slice by, to even out its noise
    centre: bool = False  # whether to subtract each column's mean
    whole: bool = False  # whether an option needs the data in memory, however large
    means: Array | None = None  # those of a model, to subtract instead of the data's own
    padded_heights: list[int] | None = None  # as given, if rows of NaN were cut off
    modes: tuple[int, ...] = ()  # the shape of the axes that the columns run over, if several
    layout: Layout = LAST
    labels: Labels = field(default_factory=Labels)
    room: float = LARGE  # entries beyond which a copy of the data would pass the memory limit

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each slice."""
        if self.axis is None:
            return [(part.shape[0], part.shape[1]) for part in self.parts]
        shape = list(self.parts[0].shape)
        count = shape.pop(self.axis)
        return [(shape[0], shape[1])] * count

    @cached_property
    def dtype(self) -> str:
        """The result's dtype: the stored one, unless the caller has no double precision."""
        return self.stored if xp.wants_double(self.like) else NARROWER.get(self.stored, self.stored)

    @cached_property
    def heights(self) -> list[int]:
        return [rows for rows, _ in self.shapes]

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """(K, I, J), where I is the greatest height."""
        return len(self.shapes), max(self.heights), self.shapes[0][1]

    @property
    def entries(self) -> int:
        return sum(self.heights) * self.shapes[0][1]

    @property
    def work(self) -> int:
        """How many entries of a dense array would take as long to multiply."""
        if self.storage != "sparse":
            return self.entries
        return sparse_work(self.entries, sum(map(stored_entries, self.parts)))

    @cached_property
    def exact(self) -> float:
        """The relative error that rounding, of the input or in the fit, explains."""
        working = SPARSE_EXACT if self.storage == "sparse" else xp.epsilon(self.like) ** 0.75
        return max(ROUNDING.get(self.stored, 0.0), working)

    @cached_property
    def storage(self) -> str | None:
        """How the data is kept, if not as ordinary arrays."""
        kinds = {storage(part) for part in self.parts} - {None}
        return "Dask" if "Dask" in kinds else min(map(str, kinds), default=None)

    @property
    def streamed(self) -> bool:
        """Whether to read the data in pieces."""
        large = self.entries > min(self.room, LARGE)
        return bool(self.storage) or (large and self.backend == "numpy" and not self.whole)

    @cached_property
    def like(self) -> Array:
        """An empty array with the backend, device and dtype to compute in."""
        first = self.parts[0]
        if xp.backend_of(first) != self.backend:
            first = xp.prototype(self.backend, "float32")
        return xp.asarray([], first, working_dtype(self.stored))

    @cached_property
    def missing(self) -> float:
        """The share of the entries that are not observed."""
        if self.mask is None:
            return 0.0
        return (self.entries - int(_count(self.mask.parts))) / self.entries

    @property
    def description(self) -> str:
        if self.axis is not None:
            return str(tuple(self.parts[0].shape))
        shapes = self.shapes
        return f"{len(shapes)} slices of {shapes[0] if len(set(shapes)) == 1 else shapes}"

    @property
    def kept_labels(self) -> Labels | None:
        """The labels for a result, without the defaults that only number the positions."""
        kept = {axis: list(own) for axis, own in self.labels.items() if is_meaningful(own)}
        if (
            self.layout.ragged
            and (rows := kept.pop("rows", None))
            and any(map(is_meaningful, rows))
        ):
            kept["rows"] = [None if own is None else list(own) for own in rows]
        if self.layout.square and (either := kept.get("rows") or kept.get("columns")):
            kept = {"rows": either, "columns": either} | kept
        labels = Labels(kept, self.labels.names)
        return labels if labels or labels.names else None

    def place(self, axis: str, index: int) -> str:
        """A slice, row or column, for a message."""
        labels = None if axis == "rows" and self.layout.ragged else self.labels.get(axis)
        return f"{axis[:-1]} {numbered(index, labels)}"

    def needing_memory(self, option: str) -> "Stack":
        """The stack for an option that needs all entries in memory."""
        if self.storage:
            raise self.refuse(option)
        return replace(self, whole=True)

    def less_means_of(self, model: Any) -> "Stack":
        """The stack, to be centred as the model's data was."""
        means = getattr(model, "means", None)
        return replace(self, centre=means is not None, means=means)

    def parts_of(self, group: Sequence[int]) -> list[Any]:
        """The arrays that hold a group of slices. A three-way array is always a single group."""
        return [self.parts[k] for k in group] if self.axis is None else self.parts

    def gains_of(self, group: list[int]) -> Array:
        """What each slice of a group is multiplied by."""
        gains = np.ones(len(group)) if self.gains is None else self.gains[group]
        return xp.asarray(gains, self.like.real)

    def real_rows(self, group: list[int], rows: int) -> Array:
        """For a group of slices padded to so many rows: 1 for their own rows, and 0 for padding."""
        return xp.asarray(np.arange(rows) < np.c_[[self.heights[k] for k in group]], self.like.real)

    def refuse(self, option: str) -> ValueError:
        """The error for an option that data read in pieces cannot support."""
        return ValueError(
            f"{option} is not supported for {self.storage} data. Leave it out, or load the data "
            "into an ordinary dense array."
        )


def numbered(index: int, labels: AxisLabels) -> str:
    """A position and its label, if it has one, for a message."""
    return f"{index} ({labels[index]!r})" if labels and is_meaningful(labels) else str(index)


@xp.stage
def _count(masks: list[Array]) -> Array:
    return sum(mask.sum() for mask in masks)


def sparse_work(entries: int, stored: int) -> int:
    """How many entries of a dense array would take as long to multiply."""
    return entries if entries <= SMALL_SPARSE else min(entries, SPARSE_WORK * stored)


def along(whole: Array, axis: int) -> list[Array]:
    """The slices of a three-way array along its first or its last axis, as views."""
    return list(whole.swapaxes(1, 2).swapaxes(0, 1) if axis else whole)


def matrices(stack: Stack) -> list[Array]:
    return stack.parts if stack.axis is None else along(stack.parts[0], stack.axis)


@xp.stage
def cropped(groups: list[Array], *, heights: tuple[int, ...]) -> list[Array]:
    """Matrices, or each of those in three-way arrays, cut or padded with zeros to these heights.

    This is one stage, or JAX would compile once for each height.
    """
    slices = (part for group in groups for part in (group if group.ndim == 3 else [group]))
    return [resized(part, rows) for part, rows in zip(slices, heights, strict=True)]


def resized(matrices: Array, rows: int) -> Array:
    """Matrices (..., I, J), cut or padded with zeros to so many rows."""
    *batch, height, columns = matrices.shape
    if rows <= height:
        return matrices[..., :rows, :]
    return tl.concatenate([matrices, xp.zeros((*batch, rows - height, columns), matrices)], axis=-2)
