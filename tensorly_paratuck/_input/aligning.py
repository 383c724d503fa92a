"""The third stage of reading: the data, its mask and its ``sigma`` are put in one common order.

That is the order of the model's labels if there is a model, and otherwise of the first slice's.
"""

from collections.abc import Hashable, Sequence
from typing import Any

from .._formats.equality import comparable, plainly_equal
from .._formats.labels import Labels
from .._warnings import warn
from .labels import (
    AxisLabels,
    Permutation,
    are_positions,
    is_meaningful,
    order_of,
    orders_of,
    same,
)
from .slices import MATRIX_AXES, LabelledSlices


def aligned(
    parts: dict[str, LabelledSlices], wanted: Labels
) -> tuple[dict[str, LabelledSlices], Labels]:
    """Reorder ``parts["data"]`` and the other parts together, and return them with their labels."""
    order = order_of(parts["data"].keys, wanted.slices, "the slices of the data")
    parts = {name: part.with_slices_in(order) for name, part in parts.items()}
    data = parts["data"]
    if not any(any(data.labels(axis)) for axis in MATRIX_AXES):
        return parts, Labels({"slices": data.keys}, data.names)

    if data.layout.ragged:  # the rows need not agree between slices, only with the model's
        matching = wanted.rows and len(wanted.rows) == len(data)
        row_targets = wanted["rows"] if matching else [None] * len(data)
        rows = None
    else:
        row_targets, rows = _shared_axis(data.labels("rows"), [wanted.rows])
    preferred = [rows if data.layout.square else None, wanted.columns]
    column_targets, columns = _shared_axis(data.labels("columns"), preferred)

    orders = {}
    for axis, targets in zip(MATRIX_AXES, (row_targets, column_targets), strict=True):
        orders[axis] = orders_of(data.labels(axis), targets, data.describer(axis, "the data"))
        parts = {name: part.with_axis_in(axis, orders[axis]) for name, part in parts.items()}
    if data.layout.square:
        _check_moved_together(data, orders)
    if data.layout.ragged and any(data.labels("rows")):
        rows = parts["data"].labels("rows")
    return parts, Labels({"slices": data.keys, "rows": rows, "columns": columns}, data.names)


def _shared_axis(
    found: list[AxisLabels], preferred: list[AxisLabels]
) -> tuple[list[AxisLabels], AxisLabels]:
    """The labels to align each slice with, and the axis's final labels if all slices agree."""
    firsts = _first_with_same_labels(found)
    distinct = {id(first): first for first in firsts if first is not None}
    main = next(filter(is_meaningful, distinct.values()), next(iter(distinct.values()), None))
    candidates = [labels for labels in (*preferred, main) if labels is not None]
    finals = {
        key: next((labels for labels in candidates if same(first, labels)), first)
        for key, first in distinct.items()
    }
    # A slice that is its own target stays as it is, but is compared so that a partial match warns.
    reference = next(filter(is_meaningful, candidates), None)
    targets = [finals.get(id(first)) for first in firsts]
    targets = [reference if to is own else to for own, to in zip(found, targets, strict=True)]
    meaningful = {id(labels) for labels in finals.values() if is_meaningful(labels)}
    return targets, finals.get(id(main)) if len(meaningful) <= 1 else None


def _first_with_same_labels(found: list[AxisLabels]) -> list[AxisLabels]:
    """For each slice, the labels of the first slice that has the same set of labels."""
    by_set: dict[frozenset[Hashable], Sequence[Any]] = {}
    firsts: list[AxisLabels] = []
    for previous, own in zip([None, *found], found, strict=False):
        if own and previous and plainly_equal(own, previous):  # a shortcut for the usual case
            firsts.append(firsts[-1])
        else:
            firsts.append(own and by_set.setdefault(frozenset(map(comparable, own)), own))
    return firsts


def _check_moved_together(data: LabelledSlices, orders: dict[str, list[Permutation]]) -> None:
    """Warn if only one axis of a DEDICOM slice was reordered because the other has no labels."""
    for moved, other in (MATRIX_AXES[::-1], MATRIX_AXES):
        for k, (own, labels) in enumerate(zip(data.labels(moved), data.labels(other), strict=True)):
            unlabelled = not orders[other][k] and not is_meaningful(labels)
            if orders[moved][k] and unlabelled and not are_positions(own):
                return warn(
                    f"The {moved} of {data.place(k)} were aligned by their labels, but its {other} "
                    f"have none and stay as they are. If they are in the order of the {moved}, "
                    "give them the same labels.",
                    UserWarning,
                )


def warn_of_shuffled_positions(labels: AxisLabels, axis: str) -> None:
    """Warn of default labels out of order, which a model without labels cannot align."""
    if labels and are_positions(labels) and list(map(int, labels)) != [*range(len(labels))]:
        warn(
            f"The labels of the {axis} of the data are unnamed integers out of order, and are "
            f"read by position, because the model has no labels. If they say where the {axis} "
            "belong, sort by them. If not, drop them with reset_index(drop=True).",
            UserWarning,
        )
