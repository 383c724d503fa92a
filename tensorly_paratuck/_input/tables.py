"""One long table, whose rows ``by`` splits into slices."""

import copy
import sys
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _backend as xp
from .._formats.equality import is_missing, plainly_equal
from .._warnings import warn
from .annotated import Selection
from .arrays import column_of, is_a, is_anndata, storage, taken
from .labels import (
    AxisLabels,
    Labelled,
    anndata_labels,
    index_labels,
    marked,
    order_of,
    picked,
    positions_of,
)
from .lazy import LazyRows, as_run

# The name of a column or index level, a list of such names, or a key for each row.
By: TypeAlias = Hashable | Sequence[Hashable] | ArrayLike | None


class Grouping(NamedTuple):
    """Which rows of a table make up each slice."""

    keys: list[Any]  # K labels, sorted or in the order of their categories
    name: Any  # of the keys
    rows: list[np.ndarray]  # for each key, the rising positions of its rows
    row_labels: AxisLabels  # of the whole table
    shape: tuple[int, int]  # of the whole table
    key_columns: dict[int, Any]  # the columns that hold the keys: each one's name by its position


def is_table(value: Any) -> bool:
    """Whether this is one matrix, as opposed to a cell array of them."""
    if len(getattr(value, "shape", ())) != 2:
        return False
    cells = isinstance(value, np.ndarray) and value.dtype == object and value.size
    return not (cells and np.ndim(value.flat[0]))


def is_frame(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame") or is_a(value, "polars", "DataFrame")


def without_columns(table: Any, positions: Collection[int]) -> Any:
    """A pandas or polars table without some columns."""
    if not positions:
        return table
    kept = [at for at in range(table.shape[1]) if at not in positions]
    if is_a(table, "pandas", "DataFrame"):
        return table.iloc[:, kept]
    return table.select(picked(table.columns, kept))


def warn_of_key(table: Any) -> None:
    """Say which columns were fitted, since one of them may be what the key was computed from."""
    shown = list(map(repr, table.columns))
    if len(shown) > 40:
        shown = [*shown[:20], "…", *shown[-20:]]
    warn(
        "The key that splits the table is not one of its columns, but may be computed from one. "
        f"These columns were fitted as data: {', '.join(shown)}. To be sure, pass a table with "
        "only the data and a column of keys, and name that column in by=.",
        UserWarning,
    )


def split_table(table: Any, by: By, selection: Selection) -> tuple[list[Labelled], Grouping]:
    """The slices of a table, without the columns and index levels that hold the keys."""
    grouping = grouping_of(table, by)
    if is_a(table, "pandas", "DataFrame"):
        levels = [name for name in _names(table, by) if name in table.index.names]
        if 0 < len(levels) < table.index.nlevels:
            table = table.droplevel(levels)
    whole = selection.read(without_columns(table, grouping.key_columns), "The data")
    namesakes = [] if grouping.name is None else positions_of([grouping.name], _columns(table))
    if namesakes and not grouping.key_columns:  # as with by=table["run"] // 2
        warn_of_key(table)
    return split_rows(whole, grouping.rows), grouping


def split_rows(table: Labelled, rows: list[np.ndarray]) -> list[Labelled]:
    """A slice for each set of rows."""
    row_labels, column_labels = table.labels
    slices = []
    for matrix, own in zip(_matrices(table.array, rows), rows, strict=True):
        labels = marked(picked(row_labels, own.tolist()), table.names[0])
        slices.append(Labelled(matrix, (labels, column_labels), table.names))
    return slices


def grouping_of(table: Any, by: By) -> Grouping:
    if not is_table(table):
        raise TypeError(
            f"by splits the rows of one table or AnnData, which this {type(table).__name__} is "
            "not. Pass one table, or leave by out."
        )
    if not table.shape[0]:
        raise ValueError("The data is empty: the table has no rows.")
    row_labels = _row_labels(table)
    if names := _names(table, by):
        columns = [_named_column(table, name) for name in names]
        codes, keys = _factorised(columns)
        name = names[0] if len(names) == 1 else tuple(names)
        key_columns = positions_of(names, _columns(table))
    else:
        codes, keys = _sorted_codes(_key_per_row(by, table.shape[0], row_labels))
        name = getattr(by, "name", None) or None
        key_columns = _copies_of_key(table, name, codes, keys)
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    named = {at: _columns(table)[at] for at in key_columns}
    return Grouping(keys, name, rows, row_labels, tuple(table.shape), named)


def _row_labels(table: Any) -> AxisLabels:
    if is_anndata(table):
        return anndata_labels(table.obs_names)
    if is_a(table, "xarray", "DataArray"):
        return index_labels(table.indexes.get(table.dims[0]))
    return index_labels(table.index) if is_a(table, "pandas", "DataFrame") else None


def _columns(table: Any) -> list[Any]:
    return list(table.columns) if is_frame(table) else []


def _known_names(table: Any) -> list[Any]:
    """All that ``by`` can name."""
    if is_a(table, "anndata", "AnnData"):
        return list(table.obs.columns)
    if is_a(table, "xarray", "DataArray"):
        return [name for name, own in table.coords.items() if own.dims == table.dims[:1]]
    if is_a(table, "pandas", "DataFrame"):
        return [*table.columns, *(name for name in table.index.names if name is not None)]
    return _columns(table)


def _names(table: Any, by: Any) -> list[Any]:
    """The names in ``by``, or none if it holds the keys themselves."""
    if isinstance(by, list | tuple):
        known = _known_names(table)
        if isinstance(by, tuple) and positions_of([by], known):
            return [by]
        if len(by) > len(known):
            return []
        could_be_keys = len(by) == table.shape[0]
        return [] if could_be_keys and len(positions_of(by, known)) < len(by) else list(by)
    return [] if getattr(by, "shape", ()) or isinstance(by, range) else [by]


def _named_column(table: Any, name: Any) -> Any:
    known = _known_names(table)
    if is_a(name, "polars", "Expr") or not isinstance(name, Hashable):
        raise TypeError(f"by must name a column or hold a key for each row, but is {name!r}.")
    if not positions_of([name], known):
        some = ", ".join(map(repr, known[:10])) + (", …" if len(known) > 10 else "")
        choice = f"Name one of {some}, or pass" if known else "Pass"
        raise ValueError(f"by names {name!r}, which the table lacks. {choice} a key for each row.")
    if is_a(table, "anndata", "AnnData"):
        return table.obs[name]
    if is_a(table, "xarray", "DataArray"):
        return table[name].to_numpy()
    positions = positions_of([name], _columns(table))
    if len(positions) > 1:
        raise ValueError(f"by names {name!r}, but several columns have that name. Rename them.")
    return column_of(table, positions[0]) if positions else table.index.get_level_values(name)


def _key_per_row(by: Any, count: int, row_labels: AxisLabels) -> Any:
    shape = tuple(getattr(by, "shape", [len(by)]))
    if shape != (count,):
        raise ValueError(f"by must have a key for each of the {count} rows, but has shape {shape}.")
    if is_a(by, "xarray", "DataArray"):
        by = by.to_series()
    if is_a(by, "pandas", "Series"):
        order = order_of(index_labels(by.index), row_labels, "by")
        return by if order is None else by.iloc[order]
    return xp.to_numpy(by) if xp.backend_of(by) else by


def _copies_of_key(table: Any, name: Any, codes: np.ndarray, keys: list[Any]) -> list[int]:
    """The column that ``by`` was taken from, as in ``by=table["run"]``, if it is in the table."""
    if not is_frame(table):
        return []
    first_row = table.row(0) if is_a(table, "polars", "DataFrame") else table.iloc[0].tolist()
    per_row = picked(keys, codes.tolist())
    found = [
        at
        for at, value in enumerate(first_row)
        if plainly_equal([value], per_row[:1])
        and plainly_equal(column_of(table, at).to_list(), per_row)
    ]
    named = [at for at in positions_of([name], table.columns) if at in found]
    return named or (found if len(keys) > 1 else [])  # one key may equal a column by chance


def _factorised(columns: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """The number of each row's slice, and the slices' keys: tuples if there are several columns."""
    found = [_sorted_codes(column) for column in columns]
    if len(found) == 1:
        return found[0]
    used, codes = np.unique([own for own, _ in found], axis=1, return_inverse=True)
    levels = [picked(keys, own.tolist()) for (_, keys), own in zip(found, used, strict=True)]
    return codes.reshape(-1), list(zip(*levels, strict=True))


def _sorted_codes(column: Any) -> tuple[np.ndarray, list[Any]]:
    """Categories keep their own order, and those that no row has are left out."""
    if is_a(column, "polars", "Series"):
        codes = column.rank("dense").fill_null(0).to_numpy().astype(int) - 1
        keys = column.unique().sort().to_list()
    elif "pandas" in sys.modules:
        codes, distinct = sys.modules["pandas"].Series(column).factorize(sort=True)
        keys = distinct.tolist()
    elif any(map(is_missing, column)):
        raise _missing_key()
    else:
        distinct, codes = np.unique(column, axis=0, return_inverse=True)
        keys = list(distinct) if distinct.dtype.kind in "mM" else distinct.tolist()
    if codes.min() < 0 or any(map(is_missing, keys)):
        raise _missing_key()
    return codes, keys


def _missing_key() -> ValueError:
    return ValueError("by has missing keys. Drop those rows, or give them a key of their own.")


def _matrices(matrix: Any, rows: list[np.ndarray]) -> list[Any]:
    """These sets of rows. Rows that lie together share the matrix's memory, or stay on its disk."""
    if scipy.sparse.issparse(matrix):
        return _sparse_matrices(matrix.tocsr(), rows)
    if xp.is_sparse(matrix):
        raise TypeError("by cannot split a sparse PyTorch tensor. Pass a list of sparse slices.")
    if storage(matrix) in ("on-disk", "memory-mapped"):
        return [LazyRows(matrix, own) for own in rows]
    runs = map(as_run, rows)
    return [matrix[run] if isinstance(run, slice) else taken(matrix, run, 0) for run in runs]


def _sparse_matrices(matrix: Any, rows: list[np.ndarray]) -> list[Any]:
    starts = [int(own[0]) for own in rows]
    if not all(isinstance(as_run(own), slice) for own in rows):
        matrix = matrix[np.concatenate(rows)]
        starts = np.cumsum([0, *map(len, rows[:-1])]).tolist()
    # SciPy's slicing copies, and so does its constructor if given a small part of an array.
    empty = {
        height: scipy.sparse.csr_array((height, matrix.shape[1]), dtype=matrix.dtype)
        for height in set(map(len, rows))
    }
    matrices = []
    for start, own in zip(starts, rows, strict=True):
        pointers = matrix.indptr[start : start + len(own) + 1]
        entries = slice(pointers[0], pointers[-1])
        part = copy.copy(empty[len(own)])
        part.data = matrix.data[entries]
        part.indices = matrix.indices[entries]
        part.indptr = pointers - pointers[0]
        matrices.append(part)
    return matrices
