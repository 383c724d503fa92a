"""From what the user passes to a checked and aligned ``Stack``."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._formats.labels import AXES, Labels
from .arrays import in_memory, is_a, result_dtype
from .containers import Listed, collected, sparse_slices
from .gaps import with_gaps
from .labels import Labelled, order_of, same, ticks_of
from .noise import sigma_parts, with_sigma
from .stack import Layout, Stack


@contextmanager
def opened(
    data: Any, layout: Layout, mask: Any = None, sigma: Any = None, wanted: Labels | None = None
) -> Iterator[Stack]:
    """The data with its backend active, aligned with the ``wanted`` labels of a model."""
    if isinstance(data, Stack):  # read already, by a function that passes it on, mask and all
        with xp.using(data.backend):
            yield data
        return
    data = collected(data)
    with xp.using_backend_for(data):
        stack = _checked(_stack(data, layout, Labels() if wanted is None else wanted, "The data"))
        given = None if mask is None else _mask(collected(mask, "The mask"), stack)
        stack = stack if sigma is None else with_sigma(stack, sigma_parts(sigma, stack))
        yield with_gaps(stack, given)


def _stack(data: Any, layout: Layout, wanted: Labels, what: str) -> Stack:
    if isinstance(found := sparse_slices(data, layout.axis), list) and found is not data:
        data = Listed(found)
    cube = is_a(data, "xarray", "DataArray") and data.ndim == 3
    if cube and layout.ragged and _rows_differ(wanted):
        dim = wanted.names["slices"] if wanted.names.get("slices") in data.dims else data.dims[0]
        data = Listed(data.transpose(dim, ...), ticks_of(data.indexes.get(dim)), dim)
    plain = isinstance(data, list) and not any(hasattr(item, "shape") for item in data)
    if isinstance(data, list) and not data:
        raise ValueError(f"{what} is empty: it has no slices.")
    if isinstance(data, Listed) or (plain and layout.ragged):
        (parts, labels), axis = _matrices(data, layout, wanted, what), None
    else:
        (parts, labels), axis = _three_way(data, layout, wanted, what), layout.axis
    if math.isnan(sum(sum(part.shape) for part in parts)):
        raise ValueError(f"{what} has unknown chunk sizes. Call compute_chunk_sizes() first.")
    backend = tl.get_backend() if plain else xp.common_backend(parts, "slices")
    parts = parts if backend == "numpy" else [xp.concrete(part) for part in parts]
    return Stack(parts, axis, backend, result_dtype(parts), layout=layout, labels=labels)


def _rows_differ(labels: Labels) -> bool:
    """Whether ragged slices have row labels, and not all the same ones."""
    return any(own != labels.rows[0] for own in labels.rows or [])


def _three_way(data: Any, layout: Layout, wanted: Labels, what: str) -> tuple[list[Any], Labels]:
    cube, axes = Labelled.of(data, what), layout.axes
    if len(cube.ticks) != 3:
        raise ValueError(
            f"{what} must be a three-way array or a list of matrices, but has shape "
            f"{tuple(cube.array.shape)}."
        )
    cube = cube.turned_to([wanted.names.get(axis) for axis in axes])
    for at, axis in enumerate(axes):
        target = wanted.get(axis)
        if axis == "rows" and layout.ragged:
            target = target[0] if target and not _rows_differ(wanted) else None
        elif axis == "columns" and layout.square:
            target = cube.ticks[0] or target
        cube = cube.aligned(at, target, f"the {axis} of {what.lower()}")
    ticks = dict(zip(axes, cube.ticks, strict=True))
    if layout.ragged and ticks["rows"] is not None:
        ticks["rows"] = [ticks["rows"]] * cube.array.shape[0]
    return [cube.array], Labels(ticks, dict(zip(axes, cube.names, strict=True)))


def _matrices(data: Any, layout: Layout, wanted: Labels, what: str) -> tuple[list[Any], Labels]:
    keys = getattr(data, "keys", None)
    if (order := order_of(keys, wanted.slices, f"the slices of {what.lower()}")) is not None:
        data, keys = Listed([data[k] for k in order], name=data.name), wanted.slices
    tables = [Labelled.of(item, f"Slice {k} of {what.lower()}") for k, item in enumerate(data)]
    for k, table in enumerate(tables):
        if len(table.ticks) != 2:
            raise ValueError(
                f"{what} must be three-way or a list of matrices, but item {k} of the list "
                f"has shape {tuple(table.array.shape)}."
            )
    ticks, names = {"slices": keys}, {"slices": getattr(data, "name", None)}
    if any(table.dims or table.ticks != (None, None) for table in tables):
        first = next((table.names for table in tables if table.dims), (None, None))
        known = [wanted.names.get(axis) for axis in AXES[:2]]
        tables = [table.turned_to(first).turned_to(known) for table in tables]
        for at, axis in enumerate(AXES[:2]):
            target = (ticks["rows"] if at and layout.square else None) or wanted.get(axis)
            if axis == "rows" and layout.ragged:
                tables, ticks[axis] = _own_rows(tables, target, what)
            else:
                tables, ticks[axis] = _shared_axis(tables, at, target, what)
            names[axis] = next((t.names[at] for t in tables if t.names[at] is not None), None)
    return [table.array for table in tables], Labels(ticks, names)


def _shared_axis(
    tables: list[Labelled], at: int, wanted: Any, what: str
) -> tuple[list[Labelled], Any]:
    """The slices in one order along an axis, and its labels if all agree on them."""
    found = [table.ticks[at] for table in tables if table.ticks[at] is not None]
    if not found:
        return tables, None
    where = f"the {AXES[at]} of {what.lower()}"
    order = order_of(found[0], wanted, where)
    first, aligned, agreed = found[0] if order is None else wanted, [], True
    for k, table in enumerate(tables):
        own = table.ticks[at]
        matches = own is None or same(own, first)
        # Sliding windows would otherwise get a warning each.
        if own is not None and own != first and (matches or (agreed and set(own) & set(first))):
            table, agreed = table.aligned(at, first, f"{where} in slice {k}"), agreed and matches
        aligned.append(table)
    return aligned, first if all(same(own, first) for own in found) else None


def _own_rows(tables: list[Labelled], wanted: Any, what: str) -> tuple[list[Labelled], Any]:
    if wanted is not None and len(wanted) == len(tables):
        where = f"the rows of {what.lower()} in slice"
        tables = [t.aligned(0, wanted[k], f"{where} {k}") for k, t in enumerate(tables)]
    rows = [table.ticks[0] for table in tables]
    return tables, None if all(own is None for own in rows) else rows


def _checked(stack: Stack) -> Stack:
    if not stack.shapes:
        raise ValueError("The data is empty: it has no slices.")
    first, ragged = stack.shapes[0], stack.layout.ragged
    for k, (rows, columns) in enumerate(stack.shapes):
        if 0 in (rows, columns):
            raise ValueError(f"The data is empty: slice {k} has shape {(rows, columns)}.")
        if columns != first[1] or (rows != first[0] and not ragged):
            need = "number of columns" if ragged else "shape (parafac2 allows different row counts)"
            raise ValueError(
                f"Slice {k} has shape {(rows, columns)}, but slice 0 has shape {first}. "
                f"All slices must have the same {need}."
            )
    return stack


def _mask(mask: Any, stack: Stack) -> Stack:
    if stack.storage:
        raise stack.refuse("mask")
    found = _stack(mask, stack.layout, stack.labels, "The mask")
    if found.shapes != stack.shapes:
        raise ValueError(
            f"The mask must have the data's shape, {stack.description}, "
            f"but has {found.description}."
        )
    parts, valid = _marks([in_memory(part, "The mask") for part in found.parts])
    if not bool(valid):
        raise ValueError("The mask must hold only 1 for observed and 0 for missing entries.")
    return replace(found, parts=parts)


@xp.stage
def _marks(parts: list[Any]) -> tuple[list[Any], Any]:
    """A mask that was computed from missing values may have them itself."""
    valid = True
    for part in parts:
        valid = ((part == 0) | (part == 1) | (part != part)).all() & valid
    return [part == 1 for part in parts], valid
