"""Single arrays in the many forms that users pass, and the precision to read them in."""

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .lazy import LazyDataArray


def is_a(value: Any, module: str, *names: str) -> bool:
    """``isinstance`` for classes of an optional library, without importing that library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, attrgetter(*names)(library))


def is_anndata(value: Any) -> bool:
    """Whether this is an AnnData or its ``raw`` attribute."""
    return is_a(value, "anndata", "AnnData", "Raw")


def is_frame(value: Any) -> bool:
    """Whether this is a DataFrame of pandas or polars."""
    return is_a(value, "pandas", "DataFrame") or is_a(value, "polars", "DataFrame")


def is_sparse(array: Any) -> bool:
    """Whether this is a sparse matrix of SciPy or PyTorch."""
    return scipy.sparse.issparse(array) or xp.is_sparse(array)


def storage(array: Any) -> str | None:
    """How an array that must be read in pieces is stored, or ``None`` for an ordinary array."""
    if isinstance(array, np.memmap) and array.filename is not None:  # a copy has no file
        return "memory-mapped"
    if is_sparse(array):
        return "sparse"
    if xp.backend_of(array):
        return None
    return "Dask" if is_a(array, "dask.array", "Array") else "on-disk"


def stored_entries(array: Any) -> int:
    """The number of stored entries, which is all of them unless the array is sparse."""
    if xp.is_sparse(array):
        return array._nnz()
    return array.nnz if scipy.sparse.issparse(array) else math.prod(array.shape)


def unwrapped(value: Any, what: str) -> Any:
    """The numeric array in a table, a labelled array or nested lists. Lazy data stays unread."""
    if (type(value) is np.ndarray or scipy.sparse.issparse(value)) and value.dtype.kind in "biufc":
        return value
    if isinstance(value, Mapping):  # such as a decomposition
        raise TypeError(f"{what} must be an array, not {type(value).__name__}.")
    if xp.is_sparse(value) and (value.ndim != 2 or value.dense_dim()):
        raise TypeError(
            f"{what} is a sparse PyTorch tensor, but not a sparse matrix. Pass a list with a "
            "sparse matrix for each slice, or use to_dense()."
        )
    value = _inside(value, what)
    foreign = not isinstance(value.dtype, np.dtype) or xp.backend_of(value) == "jax"  # as bfloat16
    if foreign or value.dtype.kind in "biufc":
        return value
    if value.dtype.kind == "O" and value.ndim and (found := _numbers(value)) is not None:
        return found
    kind = "text" if value.dtype.kind in "SUT" else f"values of type {value.dtype}"
    raise TypeError(f"{what} must hold numbers, but holds {kind}. Convert it to a numeric array.")


def _inside(value: Any, what: str) -> Any:
    if is_anndata(value):
        if (X := value.X) is None:  # a view recomputes X on every access
            raise ValueError(f"{what} is an AnnData without X. Name one of its layers in layer=.")
        return _inside(X, what)
    if type(value).__module__.startswith("anndata") and hasattr(value, "to_memory"):
        return value.to_memory()  # the sparse X of a backed file
    if is_a(value, "xarray", "DataArray"):
        lazy = value.chunks is None and not value.variable._in_memory
        return LazyDataArray(value) if lazy else _inside(value.data, what)
    if is_a(value, "pandas", "Series") or is_a(value, "polars", "Series"):
        return _table(value.to_frame(), what)[:, 0]
    if is_frame(value):
        return _table(value, what)
    if is_a(value, "sparse", "SparseArray"):
        flat = value.ndim == 2 and value.fill_value == 0
        return value.asformat("coo").to_scipy_sparse() if flat else value.todense()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data)
    is_array = all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
    if (is_array or is_sparse(value)) and (storage(value) or not isinstance(value, np.ndarray)):
        return value  # any other subclass of NumPy's array becomes a plain one below
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} is ragged: its rows must have equal lengths.") from error


def column_of(table: Any, at: int) -> Any:
    """A column of a pandas or polars table, by position."""
    return table.iloc[:, at] if is_a(table, "pandas", "DataFrame") else table.to_series(at)


def _table(table: Any, what: str) -> np.ndarray:
    """The values of a pandas or polars table, with NaN for what is missing."""
    dtypes = list(table.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return table.to_numpy(np.result_type(*set(dtypes))) if dtypes else np.zeros(table.shape)
    columns = []
    for at, (name, dtype) in enumerate(zip(table.columns, dtypes, strict=True)):
        values = column_of(table, at).to_numpy()
        values = _numbers(values) if values.dtype == object else values
        if values is None or values.dtype.kind not in "biufc" or str(dtype) == "category":
            raise TypeError(
                f"{what} must hold numbers, but its column {name!r} holds text, dates or other "
                f"values of type {dtype}. Drop that column, or convert it."
            )
        columns.append(values)
    matrix = np.stack(columns, axis=1)
    # polars gives short integers with a null as float32, but integers count as double.
    if matrix.dtype == np.float32 and not any("float" in str(dtype).lower() for dtype in dtypes):
        return matrix.astype(np.float64)
    return matrix


def _numbers(objects: np.ndarray) -> np.ndarray | None:
    """An array of Python objects as numbers, if they all are numbers or missing."""
    NA = getattr(sys.modules.get("pandas"), "NA", None)
    items = [math.nan if x is None or x is NA else x for x in objects.flat]
    if not all(isinstance(x, numbers.Number | np.bool) for x in items):
        return None
    complex_ = any(isinstance(x, complex | np.complexfloating) for x in items)
    return np.array(items, complex if complex_ else float).reshape(objects.shape)


def in_memory(value: Any, what: str) -> Array:
    """A small argument, such as a factor or a mask, as an array of some backend."""
    array = unwrapped(value, what)
    if scipy.sparse.issparse(array):
        return array.toarray()
    if xp.is_sparse(array):
        return xp.concrete(array).to_dense()
    return np.asarray(array) if storage(array) else xp.concrete(array)


def taken(array: Any, order: Sequence[int] | np.ndarray, axis: int) -> Any:
    """The array in another order along one axis."""
    if isinstance(array, LazyDataArray):
        return array.take(order, axis)
    if scipy.sparse.issparse(array):
        array = scipy.sparse.csr_array(array)
    elif storage(array) not in (None, "Dask"):
        array = in_memory(array, "The data")
    places = xp.asarray(order, array, "int32") if xp.backend_of(array) else np.array(order)
    return array[(slice(None),) * axis + (places,)]


def transposed(array: Any, axes: Sequence[int]) -> Any:
    """The array with its axes in another order, as a view."""
    if len(axes) == 2 and hasattr(array, "T"):
        return array.T
    return array.permute(*axes) if xp.backend_of(array) == "pytorch" else array.transpose(*axes)


def result_dtype(arrays: list[Any]) -> str:
    """The floating dtype that holds all the arrays; integers and booleans count as double."""
    found = {xp.dtype_name(array) for array in arrays}
    names = {name if name.startswith(xp.INEXACT) else "float64" for name in found}
    if len(names) == 1:
        return names.pop()
    return np.result_type(*(name.replace("bfloat16", "float32") for name in names)).name


def working_dtype(dtype: str) -> str:
    """Double precision, since the lifting loses too much in single."""
    return "complex128" if dtype.startswith("c") else "float64"


def check_convertible(arrays: list[Array], like: Array, what: str) -> None:
    for array in {(type(array), array.dtype): array for array in arrays}.values():
        if xp.backend_of(array) != "numpy":
            xp.common_backend([array, like], f"data and {what}")
        if xp.is_complex(array) and not xp.is_complex(like):
            raise TypeError(f"{what} is complex, but the data is real. Make the data complex too.")


def converted(array: Array, like: Array, what: str) -> Array:
    """An argument on the data's backend and device, in the dtype of ``like``."""
    check_convertible([array], like, what)
    return xp.asarray(array, like)


def not_finite(where: str, streamed: bool) -> ValueError:
    if streamed:
        return ValueError(
            f"The data has NaN or infinity in {where}. Fill those entries in, or load the data "
            "into a dense array, where NaN counts as missing."
        )
    return ValueError(
        f"The data has infinity in {where}. If such entries are missing, set them to NaN."
    )


def all_zero(centred: bool = False) -> ValueError:
    when = "once its columns are centred, " if centred else ""
    return ValueError(f"The data is all zero, {when}so there is nothing to decompose.")


def hidden(place: str) -> ValueError:
    """The error for a slice, row or column without any observed entry."""
    return ValueError(
        f"The mask or NaN hides all of {place}, so nothing determines its factors. "
        "Remove it from the data."
    )


def first_zero(counts: Array) -> int | None:
    """The index of the first count that is zero, if there is one."""
    empty = counts == 0
    return int((1 * empty).argmax()) if bool(empty.any()) else None


def power_of_two(size: float) -> float:
    """A scale near ``size`` by which division is exact."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def largest(arrays: list[Array]) -> list[float]:
    """The largest magnitude in each array."""
    return xp.scalars(_magnitudes(arrays)) if arrays else []


@xp.stage
def _magnitudes(arrays: list[Array]) -> Array:
    return tl.stack([abs(array).max() for array in arrays])


def peak(array: Array) -> float:
    """A power of two near the largest magnitude in the array."""
    return power_of_two(*largest([array]))
