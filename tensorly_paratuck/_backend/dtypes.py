"""Asking for an array's dtype, and changing it."""

import functools
import sys

import numpy as np

from .dispatch import Array, backend_of, library_of

INEXACT = ("float", "bfloat", "complex", "longdouble", "clongdouble")  # prefixes of dtype names


def dtype_name(array: Array) -> str:
    """The dtype as NumPy spells it, without byte order."""
    if isinstance(array.dtype, np.dtype):
        return array.dtype.type.__name__
    return str(array.dtype).removeprefix("torch.")


def is_complex(array: Array) -> bool:
    return array.dtype.kind == "c" if isinstance(array.dtype, np.dtype) else array.is_complex()


def epsilon(array: Array) -> float:
    """The dtype's rounding error. ``tl.eps`` makes an array and copies it to the host."""
    return float(library_of(array).finfo(array.dtype).eps)


def cast(array: Array, dtype: str) -> Array:
    """The array in another dtype, as plain data outside any autograd graph."""
    if backend_of(array) == "pytorch":
        target = getattr(sys.modules["torch"], dtype)
        return array.detach().to(target, copy=array.is_inference()).resolve_conj()
    return array.astype(dtype, copy=False)


def promoted(*arrays: Array) -> tuple[Array, ...]:
    """The arrays in one dtype, which PyTorch's products insist on. Gradients still flow."""
    if backend_of(arrays[0]) != "pytorch":
        return arrays
    dtype = functools.reduce(sys.modules["torch"].promote_types, (a.dtype for a in arrays))
    return tuple(array.to(dtype) for array in arrays)
