"""The third stop: the one order in which the data, its mask and its ``sigma`` are fitted.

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
from .slices import LabelledSlices, Order


def common_order(data: LabelledSlices, model: Labels | None) -> tuple[Order, Labels]:
    """How to arrange the data, and the labels that it then has."""
    wanted = Labels() if model is None else model
    slice_order = order_of(data.keys, wanted.slices, "the slices of the data")
    data = data.labels_in(slice_order)
    if data.layout.ragged:
        row_orders, rows = _own_rows(data, wanted.rows)
    else:
        row_orders, rows = _shared_axis(data, "rows", [wanted.rows])
    preferred = [rows if data.layout.square else None, wanted.columns]
    column_orders, columns = _shared_axis(data, "columns", preferred)
    order = Order(slice_order, row_orders, column_orders)
    labels = Labels({"slices": data.keys, "rows": rows, "columns": columns}, data.names)
    if data.layout.square:
        _check_moved_together(data, order)
    if model is not None:
        for axis in sorted(data.layout.shared(labels).keys() - model.keys()):
            warn_of_shuffled_positions(labels[axis], axis)
    return order, labels


def _own_rows(data: LabelledSlices, wanted: AxisLabels) -> tuple[list[Permutation], AxisLabels]:
    """PARAFAC2's rows need not agree between slices, but only with the model's."""
    if not any(rows := data.labels("rows")):
        return [None] * len(rows), None
    if wanted is None or len(wanted) != len(rows):
        wanted = [None] * len(rows)
    orders = orders_of(rows, wanted, data.placer("rows", "the data"))
    rows = [
        target if order else own for own, target, order in zip(rows, wanted, orders, strict=True)
    ]
    return orders, rows


def _shared_axis(
    data: LabelledSlices, axis: str, preferred: list[AxisLabels]
) -> tuple[list[Permutation], AxisLabels]:
    """Each slice's order along an axis that all share, and its labels if all agree on them."""
    if not any(found := data.labels(axis)):
        return [None] * len(found), None
    firsts = _first_with_same_labels(found)
    distinct = {id(first): first for first in firsts if first is not None}
    main = next(filter(is_meaningful, distinct.values()), next(iter(distinct.values())))
    candidates = [labels for labels in (*preferred, main) if labels is not None]
    finals = {
        key: next((labels for labels in candidates if same(first, labels)), first)
        for key, first in distinct.items()
    }
    targets: list[AxisLabels] = []
    for own, first in zip(found, firsts, strict=True):
        target = finals.get(id(first))
        if target is own:  # it stays as it is, but gets a warning if it matches the rest in part
            target = next(filter(is_meaningful, candidates), None)
        targets.append(target)
    orders = orders_of(found, targets, data.placer(axis, "the data"))
    meaningful = {id(labels) for labels in finals.values() if is_meaningful(labels)}
    return orders, finals[id(main)] if len(meaningful) <= 1 else None


def _first_with_same_labels(found: list[AxisLabels]) -> list[AxisLabels]:
    """For each slice, the labels of the first one that has the same set of them."""
    by_set: dict[frozenset[Hashable], Sequence[Any]] = {}
    firsts: list[AxisLabels] = []
    for k, own in enumerate(found):
        previous = found[k - 1] if k else None
        if own is None:
            firsts.append(None)
        elif previous is not None and plainly_equal(own, previous):
            firsts.append(firsts[-1])
        else:
            firsts.append(by_set.setdefault(frozenset(map(comparable, own)), own))
    return firsts


def _check_moved_together(data: LabelledSlices, order: Order) -> None:
    """DEDICOM's rows are its columns, so an axis without labels may have moved with the other."""
    for moved, orders, other, other_orders in (
        ("columns", order.columns, "rows", order.rows),
        ("rows", order.rows, "columns", order.columns),
    ):
        own, labels = data.labels(moved), data.labels(other)
        for k in range(len(data)):
            unlabelled = not other_orders[k] and not is_meaningful(labels[k])
            if orders[k] and unlabelled and not are_positions(own[k]):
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
