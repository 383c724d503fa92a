"""The names and labels of the data's axes: a model's own, or those that the user gives."""

import datetime
import decimal
import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._formats.equality import equal, is_missing
from .._formats.labels import AXES, Labels, labels_of
from .._formats.tensors import Model
from .._input.arrays import is_a
from .._input.containers import Listed, collected
from .._input.labels import Labelled, is_meaningful, same
from .._input.tables import is_table

LONGEST = 25  # characters in a label, enough for a time with its zone
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Axis(NamedTuple):
    """One axis of the data."""

    name: str
    labels: list[Any] | None = None

    @property
    def ordered(self) -> bool:
        """Whether the axis has no labels, or numbers or times in increasing or decreasing order."""
        present = [label for label in self.labels or [] if not is_missing(label)]
        steps = list(itertools.pairwise(present))
        try:
            monotonic = all(a <= b for a, b in steps) or all(a >= b for a, b in steps)
        except (TypeError, ValueError):  # the labels are of kinds that cannot be compared
            return False
        return monotonic and all(map(_is_quantity, present))


def _is_quantity(label: Any) -> bool:
    plain = isinstance(label, (numbers.Real, decimal.Decimal, *_TIMES))
    return plain or is_a(label, "pandas", "Period", "Interval")


def axes_of(model: Model, source: Any) -> list[Axis]:
    """The rows, the columns and the slices. PARAFAC2's rows are those of its first slice."""
    ragged = isinstance(model, Parafac2Tensor)
    labels = Labels(labels_of(model), labels_of(model).names)
    if ragged and labels.rows:
        labels["rows"] = labels.rows[0]
    given, from_data = _given(source, ("slices", "rows", "columns") if ragged else AXES)
    for axis, own in given.items():
        # If the data has the model's labels, the fit has already put it in the model's order.
        if not from_data or (is_meaningful(own) and not same(labels[axis] or [], own)):
            labels[axis], labels.names[axis] = list(own), given.names.get(axis)
    return [
        Axis(shortened(str(labels.names.get(axis) or axis[:-1])), labels[axis]) for axis in AXES
    ]


def mode_axes(model: Any, columns: Axis) -> list[Axis]:
    """The axes that PARAFAC2's columns run over. A column's label has an item for each."""
    shape, names = model._mode_shape, labels_of(model).names.get("columns")
    by_mode = all(isinstance(label, tuple) for label in columns.labels or [None])
    axes = []
    for at, size in enumerate(shape):
        stride = math.prod(shape[at + 1 :])
        labels = (
            [label[at] for label in (columns.labels or [])[::stride][:size]] if by_mode else None
        )
        name = names[at] if isinstance(names, tuple) else f"axis {at + 2}"
        axes.append(Axis(shortened(str(name)), labels))
    return axes


def common_rows(model: Parafac2Tensor, rows: Axis) -> Axis:
    """The axis that all slices' rows are drawn along. It has labels only if they fit them all."""
    if rows.labels is None or len(rows.labels) != max(map(len, model.projections)):
        return Axis(rows.name)
    own = labels_of(model).rows or []
    matches = [labels is not None and equal(labels, rows.labels) for labels in own]
    return Axis(rows.name) if any(matches) and not all(matches) else rows


def _given(source: Any, order: tuple[str, ...]) -> tuple[Labels, bool]:
    """The labels that the user passed, and whether they came as labelled data."""
    if not (source is None or (isinstance(source, Mapping) and source.keys() <= set(AXES))):
        data = collected(source)
        first = data[0] if isinstance(data, Listed) and data else data
        if is_table(first) or (is_a(data, "xarray", "DataArray") and data.ndim == 3):
            found, axes = Labelled.of(first, "labels"), AXES if is_table(first) else order
            names = dict(zip(axes, found.names, strict=False))
            return Labels(zip(axes, found.labels, strict=False), names), True
        if not isinstance(source, list | tuple) or len(source) != 3:
            raise TypeError(
                "labels must be a three-way DataArray, a list of DataFrames, one sequence per "
                f"axis, or a dict with keys among {AXES}."
            )
        source = dict(zip(order, source, strict=True))
    labels = {
        axis: own.to_index() if is_a(own, "xarray", "DataArray") else own
        for axis, own in (source or {}).items()
    }
    return Labels(labels, {axis: getattr(own, "name", None) for axis, own in labels.items()}), False


def shortened(text: str) -> str:
    """The text without its middle, if it is too long for a label."""
    half = LONGEST // 2
    return text if len(text) <= LONGEST else f"{text[:half]}…{text[-half:]}"
