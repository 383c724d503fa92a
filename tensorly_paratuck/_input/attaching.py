"""The second stage of reading: a mask and ``sigma`` are matched to the data as it was given.

If they have labels, they are put in the order of each slice's own labels. If not, they are taken
to be in that order already. Afterwards, entry (i, j) of slice k means the same in all three.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from .._formats.labels import AXES, Labels
from .arrays import in_memory, is_frame
from .containers import Listed, collected, from_array, from_list, read_slices
from .labels import (
    AxisLabels,
    Labelled,
    are_positions,
    is_meaningful,
    order_of,
    orders_of,
    overlap,
    positions_of,
    same,
)
from .slices import MATRIX_AXES, LabelledSlices
from .tables import Grouping, is_table, split_rows, without_columns


def attached_mask(mask: Any, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """Read a mask that has the shape of the data or, with ``by``, of the table."""
    if data.stack.storage:
        raise data.stack.refuse("mask")
    if data.grouping and is_table(mask):
        found = _split(_read_table(mask, "The mask", data.grouping), data, "the mask")
    else:
        mask, read = collected(mask, "The mask"), partial(_read, data.names)
        found = read_slices(mask, "The mask", read, data.layout, data.names, data.given_axes)
    found = _matched(found, data, wanted, "the mask")
    if found.stack.shapes != data.stack.shapes:
        raise ValueError(
            f"The mask must have the data's shape, {data.stack.description}, "
            f"but has {found.stack.description}."
        )
    return found


def attached_sigma(sigma: Any, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """Read ``sigma`` as one matrix for each slice, which broadcasts against that slice."""
    sigma = collected(sigma, "sigma")
    found = None
    if data.grouping and is_table(sigma) and sigma.shape[0] == data.grouping.shape[0]:
        given = [_read_table(sigma, "sigma", data.grouping)]
        found = _split(given[0], data, "sigma")
    elif _has_item_per_slice(sigma, data):
        items = Listed(sigma, getattr(sigma, "keys", None))
        given = items.tables("sigma", partial(_read, data.names))
        if all(len(table.labels) <= 2 for table in given):
            found = from_list(given, items, data.layout, data.names, data.given_axes)
    else:
        given = [_read(data.names, sigma, "sigma")]
        if isinstance(sigma, Listed) and len(given[0].labels) == 1:
            given = [given[0].with_labels(0, sigma.keys)]  # a mapping from the columns' labels
        if len(given[0].labels) <= 3:
            found = _broadcast(given[0], data, wanted)
    if found and _broadcasts(found := _matched(found, data, wanted, "sigma"), data):
        return found.as_matrices()
    shapes = sorted({str(tuple(table.array.shape)) for table in given})
    raise ValueError(
        f"sigma must broadcast against the data, {data.stack.description}, or be a list with one "
        f"item per slice, but has shape {' or '.join(shapes)}."
    )


def _broadcasts(sigma: LabelledSlices, data: LabelledSlices) -> bool:
    pairs = zip(sigma.stack.shapes, data.stack.shapes, strict=True)
    return len(sigma) == len(data) and all(
        rows in (1, full[0]) and columns in (1, full[1]) for (rows, columns), full in pairs
    )


def _has_item_per_slice(sigma: Any, data: LabelledSlices) -> bool:
    if not isinstance(sigma, list) or len(sigma) != len(data):
        return False
    if not isinstance(sigma, Listed):
        return not (data.layout.axis and _depth(sigma) == 3)  # nested lists are I×J×K like the data
    # A mapping has an item for each slice, unless its keys are the names of the columns.
    keys = sigma.keys or [None]
    names_columns = isinstance(keys[0], str) and same(keys, _first_labels(data, "columns") or [])
    return not names_columns or same(keys, data.keys or [])


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def _broadcast(sigma: Labelled, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """Turn one array of up to three axes into a matrix for each slice."""
    roles = sigma.roles(data.names, data.given_axes)
    if len(roles) == 1:
        roles = (_axis_of_vector(sigma, data, wanted) or roles[0],)
    if roles == ("table",):
        return _split(sigma.turned(("rows",), MATRIX_AXES), data, "sigma")
    found = from_array(sigma, roles, data.layout)
    if len(found) > 1:
        return found
    # All slices share this matrix. Where it has no labels, it is in the order of the first slice.
    shared = found.as_matrices().tables[0]
    for at, axis in enumerate(MATRIX_AXES):
        own_rows = axis == "rows" and data.layout.ragged
        first = _first_labels(data, axis)
        unlabelled = not is_meaningful(shared.labels[at])
        if unlabelled and not own_rows and first and len(first) == shared.array.shape[at]:
            shared = shared.with_labels(at, first)
    # Its axes are now settled, so it must not be transposed along with any slice.
    return LabelledSlices([shared._replace(dims=True)] * len(data), data.layout)


def _axis_of_vector(sigma: Labelled, data: LabelledSlices, wanted: Labels) -> str | None:
    """The axis that a vector's name, labels or length points to, or ``None`` to broadcast it."""
    (labels,), (name,), (length,) = sigma.labels, sigma.names, sigma.array.shape
    named = [axis for axis in AXES[::-1] if name is not None and data.names.get(axis) == name]
    if named and not (named[0] == "rows" and data.grouping):
        return named[0]
    shares_rows = is_meaningful(labels) and not data.layout.ragged
    axes: dict[str, Any] = {
        "slices": data.keys or wanted.slices,
        "columns": _first_labels(data, "columns") or wanted.columns or data.labels("columns")[0],
        "rows": shares_rows and (_first_labels(data, "rows") or wanted.rows),
        "table": data.grouping and data.grouping.row_labels,
    }
    fitting = {axis: own for axis, own in axes.items() if own and len(own) == length}
    shared = {axis: overlap(labels, own) for axis, own in fitting.items() if labels}
    most = max(shared.values(), default=0)
    if most and (most == length or is_meaningful(labels)):
        return next(axis for axis in shared if shared[axis] == most)
    K, _, J = data.stack.shape
    if length == K != J and data.given_axes[-1] == "columns":
        return "slices"  # no other reading is possible
    return "table" if data.grouping and length == data.grouping.shape[0] != J else None


def _read(names: dict[str, Any], value: Any, what: str) -> Labelled:
    """Load one array. Its dimensions identify its axes only if they share a name with the data."""
    table = Labelled.of(value, what)
    dims = table.dims and any(name in names.values() for name in table.names)
    return table._replace(array=in_memory(table.array, what), dims=dims)


def _read_table(table: Any, what: str, grouping: Grouping) -> Labelled:
    """Load a table like the data's, with or without the columns that are not fitted."""
    rows, columns = grouping.shape
    if table.shape[0] != rows:
        raise ValueError(f"{what} must have the table's {rows} rows, but has shape {table.shape}.")
    if is_frame(table) and table.shape[1] == columns:
        table = without_columns(table, positions_of(grouping.left_out.values(), table.columns))
    whole = _read({}, table, what)
    if grouping.left_out and whole.array.shape[1] == columns:
        return whole.reordered(1, [at for at in range(columns) if at not in grouping.left_out])
    return whole


def _split(table: Labelled, data: LabelledSlices, what: str) -> LabelledSlices:
    """Split a table into slices as ``by`` split the data."""
    assert data.grouping is not None
    table = table.aligned(0, data.grouping.row_labels, f"the rows of {what}").with_labels(0, None)
    return LabelledSlices(split_rows(table, data.grouping.rows), data.layout)


def _matched(
    found: LabelledSlices, data: LabelledSlices, wanted: Labels, what: str
) -> LabelledSlices:
    """Put a mask or ``sigma`` in the order of the data's slices, rows and columns."""
    if len(found) != len(data):
        return found  # the caller refuses it
    keys = _target(data.keys, wanted.slices, found.keys)
    found = found.with_slices_in(order_of(found.keys, keys, f"the slices of {what}"))
    if data.flipped:
        tables = [
            table.transposed([1, 0]) if k in data.flipped and not table.dims else table
            for k, table in enumerate(found.as_matrices().tables)
        ]
        found = replace(found, tables=tables, axis=None)
    for axis in MATRIX_AXES:
        labels, common = found.labels(axis), _common_labels(data, axis, wanted)
        pairs = zip(data.labels(axis), labels, strict=True)
        targets = [_target(own, common, attached) for own, attached in pairs]
        found = found.with_axis_in(axis, orders_of(labels, targets, data.describer(axis, what)))
    return found


def _common_labels(data: LabelledSlices, axis: str, wanted: Labels) -> AxisLabels:
    """The order that a slice without labels is taken to have along an axis."""
    if axis == "rows" and data.layout.ragged:
        return None
    common = wanted.get(axis) or _first_labels(data, axis)
    if common is None and data.layout.square:
        return _first_labels(data, "rows") or _first_labels(data, "columns")
    return common


def _target(own: AxisLabels, common: AxisLabels, attached: AxisLabels) -> AxisLabels:
    """The labels to align with: the data's own, or the ``common`` ones if it has only defaults."""
    defaults = common and not are_positions(attached) and not is_meaningful(own)
    return common if own is None or defaults else own


def _first_labels(data: LabelledSlices, axis: str) -> AxisLabels:
    return next(filter(is_meaningful, data.labels(axis)), None)
