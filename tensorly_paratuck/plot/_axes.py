"""The names and labels of the data's axes: a model's own, or those that the user gives."""

import datetime
import decimal
import itertools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._formats.equality import equal, is_missing
from .._formats.labels import AXES, labels_of
from .._formats.tensors import Model
from .._input.arrays import is_a
from .._input.containers import Listed, collected
from .._input.labels import Labelled, same

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Axis(NamedTuple):
    """One axis of the data."""

    name: str
    labels: list[Any] | None = None

    @property
    def ordered(self) -> bool:
        """Whether neighbours belong together: no labels, or numbers or times that rise or fall."""
        present = [label for label in self.labels or [] if not is_missing(label)]
        if not all(map(_is_quantity, present)):
            return False
        try:
            steps = list(itertools.pairwise(present))
            return all(a <= b for a, b in steps) or all(a >= b for a, b in steps)
        except (TypeError, ValueError):  # of kinds that cannot be compared
            return False

    def check(self, length: int, what: str) -> None:
        if self.labels is not None and len(self.labels) != length:
            raise ValueError(f"{what} needs {length} labels, but got {len(self.labels)}.")


def _is_quantity(label: Any) -> bool:
    if is_a(label, "pandas", "Period") or is_a(label, "pandas", "Interval"):
        return True
    return isinstance(label, (numbers.Real, decimal.Decimal, *_TIMES))


class _Given(NamedTuple):
    labels: Any
    name: Any
    from_data: bool


def axes_of(model: Model, source: Any) -> list[Axis]:
    """The rows, the columns and the slices. PARAFAC2's rows are those of its first slice."""
    ragged = isinstance(model, Parafac2Tensor)
    own = labels_of(model)
    labels = dict(own)
    names = dict(own.names)
    if ragged and own.rows:
        labels["rows"] = own.rows[0]
    for axis, given in _given(source, ragged).items():
        if given.labels is None:
            continue
        # The fit has put labelled data in the model's order.
        if given.from_data and labels.get(axis) and same(labels[axis], list(given.labels)):
            continue
        labels[axis] = list(given.labels)
        names[axis] = given.name
    return [Axis(str(names.get(axis) or axis[:-1]), labels.get(axis)) for axis in AXES]


def common_rows(model: Parafac2Tensor, rows: Axis) -> Axis:
    """The rows of all the slices: by position, unless one list of labels serves for each."""
    if rows.labels is None or len(rows.labels) != max(map(len, model.projections)):
        return Axis(rows.name)
    own = labels_of(model).rows or []
    matches = [labels is not None and equal(labels, rows.labels) for labels in own]
    return Axis(rows.name) if any(matches) and not all(matches) else rows


def _given(source: Any, ragged: bool) -> dict[str, _Given]:
    if source is None:
        return {}
    if isinstance(source, Mapping) and source.keys() <= set(AXES):
        return {axis: _from_sequence(labels) for axis, labels in source.items()}
    order = ("slices", "rows", "columns") if ragged else AXES
    data = collected(source)
    if isinstance(data, Listed) and data and _is_matrix(data[0]):
        return _from_data(data[0], AXES[:2])
    if _is_matrix(data):
        return _from_data(data, AXES[:2])
    if isinstance(source, list | tuple) and len(source) == 3:
        return dict(zip(order, map(_from_sequence, source), strict=True))
    if is_a(data, "xarray", "DataArray") and data.ndim == 3:
        return _from_data(data, order)
    raise TypeError(
        "labels must be a three-way DataArray, a list of DataFrames, one sequence per axis, "
        f"or a dict with keys among {AXES}."
    )


def _is_matrix(value: Any) -> bool:
    return len(getattr(value, "shape", ())) == 2


def _from_data(data: Any, axes: tuple[str, ...]) -> dict[str, _Given]:
    found = Labelled.of(data, "labels")
    return {axis: _Given(found.labels[at], found.names[at], True) for at, axis in enumerate(axes)}


def _from_sequence(labels: Any) -> _Given:
    if is_a(labels, "xarray", "DataArray"):
        labels = labels.to_index()
    return _Given(labels, getattr(labels, "name", None), False)
