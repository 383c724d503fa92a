"""Splitting the rows of one long table into slices, as ``by`` asks."""

import copy
import sys
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _backend as xp
from .._formats.equality import is_missing, plainly_equal
from .._warnings import warn
from .annotated import Selection
from .arrays import column_of, is_a, is_frame, storage, taken
from .labels import (
    AxisLabels,
    Labelled,
    index_labels,
    marked,
    order_of,
    picked,
    positions_of,
)
from .lazy import LazyRows, as_run

# The name of a column or index level, a list of such names, or a key for each row.
By: TypeAlias = Hashable | Sequence[Hashable] | ArrayLike | None

MISSING_KEY = "by has missing keys. Drop those rows, or give them a key of their own."


class Grouping(NamedTuple):
    """Which rows of a table make up each slice."""

    keys: list[Any]  # K labels, sorted or in the order of their categories
    name: Any  # the name of the keys
    rows: list[np.ndarray]  # for each key, the increasing positions of its rows
    row_labels: AxisLabels  # of the whole table
    shape: tuple[int, int]  # of the whole table
    left_out: dict[int, Any]  # the names of the columns that are not fitted, by position


def is_table(value: Any) -> bool:
    """Whether this is a single matrix, as opposed to a cell array of matrices."""
    cells = isinstance(value, np.ndarray) and value.dtype == object and value.size
    return len(getattr(value, "shape", ())) == 2 and not (cells and np.ndim(value.flat[0]))


def without_columns(table: Any, positions: Collection[int]) -> Any:
    """A pandas or polars table without some columns."""
    if not positions:
        return table
    kept = [at for at in range(table.shape[1]) if at not in positions]
    if is_a(table, "pandas", "DataFrame"):
        return table.iloc[:, kept]
    return table.select(picked(table.columns, kept))


def without_levels(table: Any, positions: Collection[int]) -> Any:
    """A table without some levels of its pandas index, unless that would leave none."""
    dropped = sorted(set(positions))
    return table.droplevel(dropped) if dropped and len(dropped) < table.index.nlevels else table


def warn_of_key(table: Any) -> None:
    """Warn that the key may have been computed from one of the columns that were fitted."""
    warn(
        "The key that splits the table is not one of its columns, but may be computed from one. "
        f"These columns were fitted as data: {_listing(table.columns)}. To be sure, pass "
        "a table with only the data and a column of keys, and name that column in by=.",
        UserWarning,
    )


def split_table(table: Any, by: By, selection: Selection) -> tuple[list[Labelled], Grouping]:
    """The slices of a table, without the columns and index levels that hold the keys."""
    grouping = grouping_of(table, by)
    if is_a(table, "pandas", "DataFrame"):
        table = without_levels(table, positions_of(_names(table, by), table.index.names))
    whole = selection.read(without_columns(table, grouping.left_out), "The data")
    namesakes = [] if grouping.name is None else positions_of([grouping.name], _columns(table))
    if namesakes and not grouping.left_out:  # as with by=table["run"] // 2
        warn_of_key(table)
    if selection.mask_var is not None:
        left_out = set(range(table.n_vars)).difference(selection.columns(table))
        grouping = grouping._replace(left_out={at: table.var_names[at] for at in left_out})
    return split_rows(whole, grouping.rows), grouping


def split_rows(table: Labelled, rows: list[np.ndarray]) -> list[Labelled]:
    """A slice for each set of rows."""
    row_labels, column_labels = table.labels
    labels = [marked(picked(row_labels, own.tolist()), table.names[0]) for own in rows]
    pairs = zip(_matrices(table.array, rows), labels, strict=True)
    return [Labelled(matrix, (own, column_labels), table.names) for matrix, own in pairs]


def grouping_of(table: Any, by: By) -> Grouping:
    if not is_table(table):
        raise TypeError(
            f"by splits the rows of one table or AnnData, which this {type(table).__name__} is "
            "not. Pass one table, or leave by out."
        )
    if not table.shape[0]:
        raise ValueError("The data is empty: the table has no rows.")
    row_labels = Labelled.around(table, table).labels[0]
    if names := _names(table, by):
        columns = [_named_column(_key_table(table), name) for name in names]
        codes, keys = _combined_codes(columns)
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


def _columns(table: Any) -> list[Any]:
    return list(table.columns) if is_frame(table) else []


def _key_table(table: Any) -> Any:
    """Where ``by`` looks up names: in AnnData's ``obs``, xarray's coordinates or the table."""
    if is_a(table, "xarray", "DataArray"):
        coordinates = {
            name: own for name, own in table.coords.items() if own.dims == table.dims[:1]
        }
        return sys.modules["pandas"].DataFrame(coordinates)
    return table.obs if is_a(table, "anndata", "AnnData") else table


def _known_names(table: Any) -> list[Any]:
    """The names of a table's columns and index levels."""
    levels = getattr(getattr(table, "index", None), "names", [])
    return _columns(table) + [name for name in levels if name is not None]


def _names(table: Any, by: Any) -> list[Any]:
    """The names in ``by``, or an empty list if it holds the keys themselves."""
    if not isinstance(by, list | tuple):
        return [] if getattr(by, "shape", ()) or isinstance(by, range) else [by]
    known = _known_names(_key_table(table))
    if isinstance(by, tuple) and positions_of([by], known):
        return [by]
    could_be_keys = len(by) == table.shape[0]
    are_keys = len(by) > len(known) or (could_be_keys and len(positions_of(by, known)) < len(by))
    return [] if are_keys else list(by)


def _named_column(table: Any, name: Any) -> Any:
    """The column or index level with this name."""
    known = _known_names(table)
    if is_a(name, "polars", "Expr") or not isinstance(name, Hashable):
        raise TypeError(f"by must name a column or hold a key for each row, but is {name!r}.")
    if not positions_of([name], known):
        raise ValueError(
            f"by names {name!r}, which the table lacks. Pass a key for each row, or name one of "
            f"{_listing(known) or 'the columns of a DataFrame'}."
        )
    positions = positions_of([name], _columns(table))
    if len(positions) > 1:
        raise ValueError(f"by names {name!r}, but several columns have that name. Rename them.")
    return column_of(table, positions[0]) if positions else table.index.get_level_values(name)


def _listing(names: Iterable[Any]) -> str:
    """Names for a message. A long list loses its middle."""
    shown = list(map(repr, names))
    return ", ".join(shown if len(shown) <= 40 else [*shown[:20], "…", *shown[-20:]])


def _key_per_row(by: Any, count: int, row_labels: AxisLabels) -> Any:
    shape = tuple(getattr(by, "shape", [len(by)]))
    if shape != (count,):
        raise ValueError(f"by must have a key for each of the {count} rows, but has shape {shape}.")
    if is_a(by, "xarray", "DataArray"):
        by = by.to_series()
    if is_a(by, "pandas", "Series"):
        return by.iloc[order_of(index_labels(by.index), row_labels, "by") or slice(None)]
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


def _combined_codes(columns: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """The index of each row's slice, and the keys. Several columns give tuples as keys."""
    found = [_sorted_codes(column) for column in columns]
    if len(found) == 1:
        return found[0]
    used, codes = np.unique([own for own, _ in found], axis=1, return_inverse=True)
    levels = [picked(keys, own.tolist()) for (_, keys), own in zip(found, used, strict=True)]
    return codes.reshape(-1), list(zip(*levels, strict=True))


def _sorted_codes(column: Any) -> tuple[np.ndarray, list[Any]]:
    """The same for one column. Categories keep their own order, and unused ones are left out."""
    if is_a(column, "polars", "Series"):
        codes = column.rank("dense").fill_null(0).to_numpy().astype(int) - 1
        keys = column.unique().sort().to_list()
    elif "pandas" in sys.modules:
        codes, distinct = sys.modules["pandas"].Series(column).factorize(sort=True)
        keys = distinct.tolist()
    elif any(map(is_missing, column)):
        raise ValueError(MISSING_KEY)
    else:
        distinct, codes = np.unique(column, axis=0, return_inverse=True)
        keys = list(distinct) if distinct.dtype.kind in "mM" else distinct.tolist()
    if codes.min() < 0 or any(map(is_missing, keys)):
        raise ValueError(MISSING_KEY)
    return codes, keys


def _matrices(matrix: Any, rows: list[np.ndarray]) -> list[Any]:
    """A matrix for each set of rows. Consecutive rows and data on disk are not copied."""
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
