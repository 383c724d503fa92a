"""A ``groupby`` of pandas, polars or xarray, whose groups still contain their key.

The libraries do not say which columns hold the key, so those are recognised by their values.
"""

from collections.abc import Callable
from typing import Any

from .._formats.equality import equal, is_missing
from .arrays import column_of, is_a, is_frame
from .labels import positions_of
from .tables import warn_of_key, without_columns, without_levels


def read_groups(groups: Any) -> tuple[list[Any], list[Any], Any]:
    """The slices, their keys, and the keys' name. Unused categories are left out."""
    pairs = [(key, table) for key, table in groups if len(table)]
    if not getattr(groups, "maintain_order", True):  # polars' order is then random
        pairs.sort(key=lambda pair: [(is_missing(part), part) for part in pair[0]])
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key, _ in pairs]
    tables = [table for _, table in pairs]
    if tables and is_frame(tables[0]):
        names = _key_names(groups, tables[0])
        tables = _without_keys(tables, keys, names)
        return tables, keys, names[0] if len(names) == 1 else tuple(names)
    if tables and is_a(tables[0], "xarray", "DataArray") and tables[0].ndim == 3:
        return _squeezed(tables, keys)
    return tables, keys, None


def _key_names(groups: Any, table: Any) -> list[Any]:
    """The name that the library gives each part of the key when it aggregates."""
    if is_a(table, "polars", "DataFrame"):
        return groups.agg([]).columns
    sizes = groups.size()
    return list(sizes.index.names if sizes.ndim == 1 else sizes.columns[:-1])  # as_index=False


def _without_keys(tables: list[Any], keys: list[Any], names: list[Any]) -> list[Any]:
    """The groups without the columns and index levels that hold a part of the key."""
    first, columns = tables[0], list(tables[0].columns)
    polars = is_a(first, "polars", "DataFrame")
    constant_columns = _constants(tables, len(columns), column_of)
    constant_levels = {} if polars else _constants(tables, first.index.nlevels, _level_of)
    key_columns: list[int] = []
    key_levels: list[int] = []
    unsure = False
    parts = [keys] if len(names) == 1 else list(zip(*keys, strict=True))
    for name, part in zip(names, parts, strict=True):
        named = [] if name is None else positions_of([name], columns)
        copies = [at for at, values in constant_columns.items() if equal(values, part)]
        levels = [at for at, values in constant_levels.items() if equal(values, part)]
        key_levels += levels
        named_level = levels and name is not None and name in first.index.names
        if named and (named[0] in copies or not _is_numeric(column_of(first, named[0]))):
            key_columns += named  # the key itself, or the times that it bins
        elif copies and len(tables) > 1 and not named_level:  # one key may match by chance
            key_columns += copies
        elif not levels:
            # polars computes every key from columns. In pandas a key may come from elsewhere.
            varying = [own for own in constant_columns.values() if not equal(own[1:], own[:-1])]
            unsure = unsure or polars or bool(named) or len(varying) > len(key_columns)
    tables = [without_levels(without_columns(own, key_columns), key_levels) for own in tables]
    if unsure:
        warn_of_key(tables[0])
    return tables


def _level_of(table: Any, at: int) -> Any:
    return table.index.get_level_values(at)


def _constants(
    tables: list[Any], count: int, get: Callable[[Any, int], Any]
) -> dict[int, list[Any]]:
    """The columns, or levels, that are constant within every group, and their value in each."""
    constant = [
        at for at in range(count) if all(len(get(table, at).unique()) == 1 for table in tables)
    ]
    return {at: [next(iter(get(table, at))) for table in tables] for at in constant}


def _is_numeric(column: Any) -> bool:
    return column.to_numpy().dtype.kind in "biufc"


def _squeezed(arrays: list[Any], keys: list[Any]) -> tuple[list[Any], list[Any], Any]:
    """Drop the dimension of length one that xarray's groups were cut along."""
    single = [dim for dim in arrays[0].dims if all(array.sizes[dim] == 1 for array in arrays)]
    for dim in single:
        if equal([array[dim].to_numpy()[0] for array in arrays], keys):
            return [array.squeeze(dim) for array in arrays], keys, dim
    return [array.squeeze(single[:1]) for array in arrays], keys, None
