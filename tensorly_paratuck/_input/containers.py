"""Collections of slices as people hold them: mappings, generators, groups and cell arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .._tensorly import FactorizedTensor
from .arrays import is_a
from .labels import name_of, ticks_of


class Listed(list[Any]):
    """Slices, with their labels and the name of those, where the container had any."""

    def __init__(self, slices: Iterable[Any], keys: Any = None, name: Any = None) -> None:
        super().__init__(slices)
        self.keys, self.name = keys, name


def collected(data: Any, what: str = "The data") -> Any:
    """Any container of slices as a ``Listed``. Arrays and plain nested lists stay as they are."""
    if isinstance(data, Listed | FactorizedTensor | str | bytes) or scipy.sparse.issparse(data):
        return data
    if isinstance(data, Mapping):
        for key, value in data.items():
            if len(getattr(value, "shape", ())) > 2:
                raise TypeError(
                    f"{what} must be an array, not {type(data).__name__}, unless its values are "
                    f"matrices. Pass the one under {key!r} itself."
                )
        return Listed(data.values(), list(data))
    if type(data).__name__.endswith("GroupBy"):
        return _groups(data)
    if is_a(data, "pandas", "Series") and data.dtype == object:
        return Listed(data, ticks_of(data.index), name_of(data.index))
    if isinstance(data, np.ndarray) and data.dtype == object and data.size in data.shape:
        return Listed(data.flat) if data.ndim < 3 and data.size and np.ndim(data.flat[0]) else data
    if hasattr(data, "shape") or not isinstance(data, Iterable):
        return data
    items = list(data)
    if items and all(_is_pair(item) for item in items):
        return Listed([matrix for _, matrix in items], [key for key, _ in items])
    plain = isinstance(data, list | tuple) and not any(hasattr(item, "shape") for item in items)
    return items if plain else Listed(items)


def _is_pair(item: Any) -> bool:
    pair = isinstance(item, tuple) and len(item) == 2
    return pair and len(getattr(item[1], "shape", ())) == 2


def _groups(groups: Any) -> Listed:
    """The groups of pandas, polars or xarray, without the columns that only say which is which."""
    by = [vars(groups).get(attribute) for attribute in ("by", "keys", "level")]
    by += vars(groups).get("exclusions", ())  # pandas' key columns, even if given as Series
    names = list(dict.fromkeys(name for name in _flat(by) if isinstance(name, str | int)))
    keys, slices = [], []
    for key, table in groups:
        keys.append(key[0] if isinstance(key, tuple) and len(key) == 1 else key)
        if is_a(table, "pandas", "DataFrame"):
            columns = [name for name in names if name in table.columns and groups.level is None]
            levels = [n for n in names if n in table.index.names or groups.level is not None]
            table = table.drop(columns=columns)
            table = table.droplevel(levels) if 0 < len(levels) < table.index.nlevels else table
        elif is_a(table, "polars", "DataFrame"):
            table = table.drop(names, strict=False)
        elif is_a(table, "xarray", "DataArray") and table.ndim == 3:
            table = table.squeeze()
        slices.append(table)
    return Listed(slices, keys, names[0] if len(names) == 1 and isinstance(names[0], str) else None)


def _flat(by: Any) -> list[Any]:
    return [name for part in by for name in _flat(part)] if isinstance(by, list | tuple) else [by]


def sparse_slices(data: Any, axis: int) -> Any:
    """A three-way sparse array of SciPy or pydata/sparse as its slices; anything else as it is."""
    pydata = is_a(data, "sparse", "SparseArray")
    if not (pydata or scipy.sparse.issparse(data)) or len(data.shape) != 3:
        return data
    if pydata and data.fill_value != 0:
        raise ValueError(f"A sparse array must have the fill value 0, not {data.fill_value}.")
    entries = data.asformat("coo")
    places, shape = list(entries.coords), list(data.shape)
    slices, count = places.pop(axis), shape.pop(axis)
    order = np.argsort(slices, kind="stable")
    parts = np.split(order, np.searchsorted(slices[order], range(1, count)))
    return [
        scipy.sparse.coo_array((entries.data[at], (places[0][at], places[1][at])), tuple(shape))
        for at in parts[:count]
    ]
