"""The second stop: a mask and ``sigma`` are laid over the data, as that was given.

Where they have labels they are put in the order of each slice's own. Where they have none, they
are in that order already. After this, entry (i, j) of slice k means the same in all three.
"""

from dataclasses import replace
from typing import Any

from .._formats.labels import AXES, Labels
from .arrays import in_memory
from .containers import Listed, checked_cube, checked_matrices, collected, listed_or_whole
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
from .tables import Grouping, is_frame, is_table, split_rows, without_columns


def attached_mask(mask: Any, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """A mask of the data's shape, or with ``by`` of the table's."""
    if data.stack.storage:
        raise data.stack.refuse("mask")
    if data.grouping and is_table(mask):
        found = _from_table(mask, data, data.grouping, "The mask")
    elif isinstance(mask := listed_or_whole(mask, data.layout, "The mask"), Listed):
        found = _from_list(checked_matrices(mask, "The mask"), mask.keys, data)
    else:
        cube = _loaded(checked_cube(mask, "The mask"), "The mask")
        found = _from_array(cube, cube.roles(data.names, data.given_axes), data)
    if len(found) == len(data):
        found = _laid_over(found, data, wanted, "the mask")
    if found.stack.shapes != data.stack.shapes:
        raise ValueError(
            f"The mask must have the data's shape, {data.stack.description}, "
            f"but has {found.stack.description}."
        )
    return found


def attached_sigma(sigma: Any, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """``sigma`` as a matrix for each slice, which broadcasts against that slice."""
    sigma = collected(sigma, "sigma")
    if data.grouping and is_table(sigma) and sigma.shape[0] == data.grouping.shape[0]:
        found = _from_table(sigma, data, data.grouping, "sigma")
        given = f"shape {tuple(sigma.shape)}"
    elif _has_item_per_slice(sigma, data):
        items = sigma if isinstance(sigma, Listed) else Listed(sigma)
        tables = items.tables("sigma")
        given = f"items of shapes {sorted({tuple(table.array.shape) for table in tables})}"
        if any(len(table.labels) > 2 for table in tables):
            raise _misfit(data, given)
        found = _from_list(tables, items.keys, data)
    else:
        array = _loaded(Labelled.of(sigma, "sigma"), "sigma")
        if isinstance(sigma, Listed) and sigma.keys is not None and len(array.labels) == 1:
            array = array.with_labels(0, sigma.keys)  # a mapping from the columns' labels
        given = f"shape {tuple(array.array.shape)}"
        if len(array.labels) > 3:
            raise _misfit(data, given)
        found = _broadcast(array, data, wanted)
    if len(found) != len(data):
        raise _misfit(data, given)
    found = _laid_over(found, data, wanted, "sigma").as_matrices()
    for shape, full in zip(found.stack.shapes, data.stack.shapes, strict=True):
        if shape[0] not in (1, full[0]) or shape[1] not in (1, full[1]):
            raise _misfit(data, given)
    return found


def _misfit(data: LabelledSlices, given: str) -> ValueError:
    return ValueError(
        f"sigma must broadcast against the data, {data.stack.description}, or be a list with one "
        f"item per slice, but has {given}."
    )


def _has_item_per_slice(sigma: Any, data: LabelledSlices) -> bool:
    if not isinstance(sigma, list) or len(sigma) != len(data):
        return False
    if isinstance(sigma, Listed):
        return not _maps_columns(sigma.keys, data)
    return not (data.layout.axis and _depth(sigma) == 3)  # nested lists are I×J×K, like the data


def _maps_columns(keys: AxisLabels, data: LabelledSlices) -> bool:
    """Whether a mapping's keys are the names of the columns, and not those of the slices."""
    if not keys or not isinstance(keys[0], str) or same(keys, data.keys or []):
        return False
    return same(keys, _first_labels(data, "columns") or [])


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def _broadcast(sigma: Labelled, data: LabelledSlices, wanted: Labels) -> LabelledSlices:
    """One array of up to three axes as a matrix for each slice."""
    roles = sigma.roles(data.names, data.given_axes)
    if len(roles) == 1:
        roles = (_axis_of_vector(sigma, data, wanted) or roles[0],)
    if roles == ("table",):
        assert data.grouping is not None
        return _split(sigma.turned(("rows",), MATRIX_AXES), data, data.grouping, "sigma")
    found = _from_array(sigma, roles, data)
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
    shared = shared._replace(dims=True)  # its axes are settled, whichever way a slice was given
    return LabelledSlices([shared] * len(data), data.layout)


def _axis_of_vector(sigma: Labelled, data: LabelledSlices, wanted: Labels) -> str | None:
    """The axis that a vector's name, labels or length points to, unless it is to broadcast."""
    (labels,), (name,), (length,) = sigma.labels, sigma.names, sigma.array.shape
    axes = {
        "slices": data.keys or wanted.slices,
        "columns": _first_labels(data, "columns") or wanted.columns or data.labels("columns")[0],
    }
    if is_meaningful(labels) and not data.layout.ragged:
        axes["rows"] = _first_labels(data, "rows") or wanted.rows
    if data.grouping:
        axes["table"] = data.grouping.row_labels
    named = [axis for axis in AXES[::-1] if name is not None and data.names.get(axis) == name]
    if named and not (named[0] == "rows" and data.grouping):
        return named[0]
    if labels is not None:
        fitting = {axis: own for axis, own in axes.items() if own and len(own) == length}
        shared = {axis: overlap(labels, own) for axis, own in fitting.items()}
        most = max(shared.values(), default=0)
        if most == length or (most and is_meaningful(labels)):
            return next(axis for axis in shared if shared[axis] == most)
    K, _, J = data.stack.shape
    if length == K != J and data.given_axes[-1] == "columns":
        return "slices"  # nothing else could be meant
    return "table" if data.grouping and length == data.grouping.shape[0] != J else None


def _loaded(table: Labelled, what: str) -> Labelled:
    return table._replace(array=in_memory(table.array, what))


def _from_array(array: Labelled, roles: tuple[str, ...], data: LabelledSlices) -> LabelledSlices:
    layout = data.layout
    cube = _named_like(array, data).turned(roles, layout.axes)
    return LabelledSlices([cube], layout, layout.axis, cube.labels[layout.axis])


def _from_list(tables: list[Labelled], keys: AxisLabels, data: LabelledSlices) -> LabelledSlices:
    usual = tuple(axis for axis in data.given_axes if axis != "slices")
    tables = [_named_like(_loaded(table, "A slice"), data) for table in tables]
    tables = [table.turned(table.roles(data.names, usual), MATRIX_AXES) for table in tables]
    return LabelledSlices(tables, data.layout, None, keys)


def _named_like(table: Labelled, data: LabelledSlices) -> Labelled:
    """Dimensions whose names the data lacks say nothing about which axis is which."""
    if table.dims and not any(name in data.names.values() for name in table.names):
        return table._replace(dims=False)
    return table


def _from_table(table: Any, data: LabelledSlices, grouping: Grouping, what: str) -> LabelledSlices:
    """A table like the data's, with or without the columns of keys."""
    if is_frame(table) and table.shape[1] == grouping.shape[1]:
        table = without_columns(table, positions_of(grouping.key_columns.values(), table.columns))
    whole = _loaded(Labelled.of(table, what), what)
    if grouping.key_columns and whole.array.shape[1] == grouping.shape[1]:
        kept = [at for at in range(grouping.shape[1]) if at not in grouping.key_columns]
        whole = whole.reordered(1, kept)
    if whole.array.shape[0] != grouping.shape[0]:
        raise ValueError(
            f"{what} must have the table's {grouping.shape[0]} rows, but has shape {table.shape}."
        )
    return _split(whole, data, grouping, what.lower())


def _split(table: Labelled, data: LabelledSlices, grouping: Grouping, what: str) -> LabelledSlices:
    table = table.aligned(0, grouping.row_labels, f"the rows of {what}").with_labels(0, None)
    return LabelledSlices(split_rows(table, grouping.rows), data.layout)


def _laid_over(
    found: LabelledSlices, data: LabelledSlices, wanted: Labels, what: str
) -> LabelledSlices:
    """In the order of the data's slices, and of each slice's own rows and columns."""
    keys = _or_else(data.keys, wanted.slices, found.keys)
    found = found.with_slices_in(order_of(found.keys, keys, f"the slices of {what}"))
    if data.flipped:
        tables = found.as_matrices().tables
        tables = [
            table.transposed([1, 0]) if k in data.flipped and not table.dims else table
            for k, table in enumerate(tables)
        ]
        found = replace(found, tables=tables, axis=None)
    for axis in MATRIX_AXES:
        if any(labels := found.labels(axis)):
            targets = _targets(data, axis, wanted, labels)
            found = found.with_axis_in(axis, orders_of(labels, targets, data.placer(axis, what)))
    return found


def _targets(
    data: LabelledSlices, axis: str, wanted: Labels, attached: list[AxisLabels]
) -> list[AxisLabels]:
    """The labels in whose order each slice of the data is, along an axis."""
    own = data.labels(axis)
    if axis == "rows" and data.layout.ragged:
        return own
    common = wanted.get(axis) or _first_labels(data, axis)
    if common is None and data.layout.square:
        common = _first_labels(data, "columns" if axis == "rows" else "rows")
    return [_or_else(ours, common, theirs) for ours, theirs in zip(own, attached, strict=True)]


def _or_else(own: AxisLabels, common: AxisLabels, attached: AxisLabels) -> AxisLabels:
    """The data's own labels. Where it has none, it is taken to be in the ``common`` order."""
    if own is None or (common and not are_positions(attached) and not is_meaningful(own)):
        return common
    return own


def _first_labels(data: LabelledSlices, axis: str) -> AxisLabels:
    return next(filter(is_meaningful, data.labels(axis)), None)
