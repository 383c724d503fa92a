"""Single arrays as people hold them, and what precision to read them in."""

import math
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .. import _backend as xp
from .._backend import Array


def is_a(value: Any, module: str, name: str) -> bool:
    """``isinstance`` for a class of an optional library, without importing it."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def storage(array: Any) -> str | None:
    """What to call an array that must be read in pieces, or ``None`` for an ordinary one."""
    if isinstance(array, np.memmap):
        return "memory-mapped"
    if xp.backend_of(array):
        return None
    if scipy.sparse.issparse(array):
        return "sparse"
    return "Dask" if is_a(array, "dask.array", "Array") else "on-disk"


def unwrapped(value: Any, what: str) -> Any:
    """The numeric array inside a table, a labelled array or nested lists. Nothing lazy is read."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if isinstance(value, Mapping):  # such as a file of arrays, or a decomposition
        raise TypeError(f"{what} must be an array, not {type(value).__name__}.")
    if xp.is_sparse(value):
        raise TypeError(f"{what} is a sparse PyTorch tensor. Use scipy.sparse, or to_dense().")
    if is_a(value, "xarray", "DataArray"):
        value = value.data
    elif is_a(value, "pandas", "DataFrame"):
        value = value.to_numpy(na_value=np.nan) if value.isna().any(axis=None) else value.to_numpy()
    elif isinstance(value, np.matrix):
        value = np.asarray(value)
    elif not scipy.sparse.issparse(value) and not _is_array(value):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{what} is ragged: its rows must have equal lengths.") from error
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind in "biufc":
        return value
    if xp.backend_of(value) == "jax":  # bfloat16 is no kind of number that NumPy knows
        return value
    if value.dtype.kind == "O" and all(isinstance(x, numbers.Real | np.bool) for x in value.flat):
        return value.astype(float)
    found = "text" if value.dtype.kind in "SUT" else f"values of type {value.dtype}"
    raise TypeError(f"{what} must hold numbers, but holds {found}. Convert it to a numeric array.")


def _is_array(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))


def in_memory(value: Any, what: str) -> Array:
    """A small argument, such as a factor or a mask, as an array of some backend."""
    array = unwrapped(value, what)
    if scipy.sparse.issparse(array):
        return array.toarray()
    return np.asarray(array) if storage(array) else array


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


def not_finite(where: str, masks: bool = True) -> ValueError:
    """The error for NaN or infinity among the observed entries."""
    advice = (
        "If those entries are missing, say so with a mask: mask=np.isfinite(tensor), or for "
        "a list mask=[np.isfinite(matrix) for matrix in slices]."
        if masks
        else "Fill those entries in, or load the data into memory and pass a mask: "
        "mask=np.isfinite(tensor)."
    )
    return ValueError(f"The data has NaN or infinity in {where}. {advice}")


def all_zero() -> ValueError:
    return ValueError("The data is all zero, so there is nothing to decompose.")


def hidden(line: str, index: int | None) -> ValueError:
    """The error for a slice, row or column without any observed entry."""
    return ValueError(
        f"The mask hides all of {line} {index}, so nothing determines its factors. "
        f"Remove that {line} from the data."
    )


def first_zero(counts: Array) -> int | None:
    empty = counts == 0
    return int((1 * empty).argmax()) if bool(empty.any()) else None


def power_of_two(size: float) -> float:
    """A scale near ``size`` by which division is exact."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def peak(array: Array) -> float:
    return power_of_two(float(abs(array).max()))
