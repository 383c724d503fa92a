"""Single arrays as people hold them, and what precision to read them in."""

import math
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._backend import Array


def is_a(value: Any, module: str, name: str) -> bool:
    """``isinstance`` for a class of an optional library, without importing it."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def storage(array: Any) -> str | None:
    """What to call an array that must be read in pieces, or ``None`` for an ordinary one."""
    if isinstance(array, np.memmap) and array.filename is not None:  # a copy has no file
        return "memory-mapped"
    if xp.backend_of(array):
        return None
    if scipy.sparse.issparse(array):
        return "sparse"
    return "Dask" if is_a(array, "dask.array", "Array") else "on-disk"


class Lazy:
    """A DataArray that was opened without Dask. Reading a part leaves nothing cached in it."""

    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype
        stored = source.encoding.get("preferred_chunks")
        self.chunks = stored and tuple(stored.get(dim, 1) for dim in source.dims)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.source.variable[index].to_numpy()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[...]

    def transpose(self, *axes: int) -> "Lazy":
        return Lazy(self.source.transpose(*(self.source.dims[axis] for axis in axes)))


def unwrapped(value: Any, what: str) -> Any:
    """The numeric array inside a table, a labelled array or nested lists. Nothing lazy is read."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if isinstance(value, Mapping) and not scipy.sparse.issparse(value):  # such as a decomposition
        raise TypeError(f"{what} must be an array, not {type(value).__name__}.")
    if xp.is_sparse(value):
        raise TypeError(f"{what} is a sparse PyTorch tensor. Use scipy.sparse, or to_dense().")
    value = _inside(value, what)
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind in "biufc":
        return value
    if xp.backend_of(value) == "jax":  # bfloat16 is no kind of number that NumPy knows
        return value
    if value.dtype.kind == "O" and value.ndim and (found := _numbers(value)) is not None:
        return found
    kind = "text" if value.dtype.kind in "SUT" else f"values of type {value.dtype}"
    raise TypeError(f"{what} must hold numbers, but holds {kind}. Convert it to a numeric array.")


def _inside(value: Any, what: str) -> Any:
    if is_a(value, "anndata", "AnnData"):
        if value.X is None:
            raise ValueError(f"{what} is an AnnData without X. Pass one of its layers.")
        return _inside(value.X.to_memory() if hasattr(value.X, "to_memory") else value.X, what)
    if is_a(value, "xarray", "DataArray"):
        lazy = value.chunks is None and not value.variable._in_memory
        return Lazy(value) if lazy else _inside(value.data, what)
    if is_a(value, "pandas", "Series"):
        return _table(value.to_frame(), what)[:, 0]
    if is_a(value, "pandas", "DataFrame") or is_a(value, "polars", "DataFrame"):
        return _table(value, what)
    if is_a(value, "sparse", "SparseArray"):
        flat = value.ndim == 2 and value.fill_value == 0
        return value.asformat("coo").to_scipy_sparse() if flat else value.todense()
    if scipy.sparse.issparse(value) or (_is_array(value) and not isinstance(value, np.matrix)):
        return np.asarray(value) if isinstance(value, np.memmap) and not storage(value) else value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} is ragged: its rows must have equal lengths.") from error


def _table(table: Any, what: str) -> np.ndarray:
    """The values of a pandas or polars table, with NaN for what is missing."""
    dtypes, pandas = list(table.dtypes), is_a(table, "pandas", "DataFrame")
    if pandas and all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        return table.to_numpy(np.result_type(bool, *set(dtypes)))
    columns = []
    for at, (name, dtype) in enumerate(zip(table.columns, dtypes, strict=True)):
        values = (table.iloc[:, at] if pandas else table.to_series(at)).to_numpy()
        values = _numbers(values) if values.dtype == object else values
        if values is None or values.dtype.kind not in "biufc" or str(dtype) == "category":
            raise TypeError(
                f"{what} must hold numbers, but its column {name!r} holds text, dates or other "
                f"values of type {dtype}. Drop that column, or convert it."
            )
        columns.append(values)
    return np.stack(columns, axis=1) if columns else np.zeros(table.shape)


def _numbers(objects: np.ndarray) -> np.ndarray | None:
    """An array of Python objects as numbers, if they all are numbers or missing."""
    absent = (None, getattr(sys.modules.get("pandas"), "NA", None))
    items = [math.nan if x is absent[0] or x is absent[1] else x for x in objects.flat]
    if not all(isinstance(x, numbers.Number | np.bool) for x in items):
        return None
    complex_ = any(isinstance(x, complex | np.complexfloating) for x in items)
    return np.array(items, complex if complex_ else float).reshape(objects.shape)


def _is_array(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))


def in_memory(value: Any, what: str) -> Array:
    """A small argument, such as a factor or a mask, as an array of some backend."""
    array = unwrapped(value, what)
    if scipy.sparse.issparse(array):
        return array.toarray()
    return np.asarray(array) if storage(array) else xp.concrete(array)


def result_dtype(arrays: list[Any]) -> str:
    """The floating dtype that holds all the arrays; integers and booleans count as double."""
    found = {xp.dtype_name(array) for array in arrays}
    names = {name if name.startswith(xp.INEXACT) else "float64" for name in found}
    if len(names) == 1:
        return names.pop()
    return np.result_type(*(name.replace("bfloat16", "float32") for name in names)).name


def working_dtype(dtype: str, like: Array) -> str:
    """Double precision where the device has it, since the lifting loses too much in single."""
    real, complex_ = ("float64", "complex128") if xp.has_double(like) else ("float32", "complex64")
    return complex_ if dtype.startswith("c") else real


def rounding(dtype: str) -> float:
    """The relative spacing of numbers stored in a dtype."""
    return 2.0**-7 if dtype == "bfloat16" else float(np.finfo(dtype).eps)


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


def all_zero(when: str = "") -> ValueError:
    return ValueError(f"The data is all zero, {when}so there is nothing to decompose.")


def hidden(place: str) -> ValueError:
    """The error for a slice, row or column without any observed entry."""
    return ValueError(
        f"The mask or NaN hides all of {place}, so nothing determines its factors. "
        "Remove it from the data."
    )


def first_zero(counts: Array) -> int | None:
    empty = counts == 0
    return int((1 * empty).argmax()) if bool(empty.any()) else None


def power_of_two(size: float) -> float:
    """A scale near ``size`` by which division is exact."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def largest(arrays: list[Array]) -> list[float]:
    """The greatest magnitude in each."""
    return xp.scalars(_largest(arrays)) if arrays else []


@xp.stage
def _largest(arrays: list[Array]) -> Array:
    return tl.stack([abs(array).max() for array in arrays])


def peak(array: Array) -> float:
    return power_of_two(*largest([array]))
