"""Checks of the arguments to the functions of ``lifting``."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from .. import _backend as xp
from .._arguments import integer, non_negative_number, rank_pair
from .._backend import Array

P = ParamSpec("P")
T = TypeVar("T")

MEMORY_LIMIT = 2e9  # bytes
_FACTORISABLE = ("float32", "float64", "complex64", "complex128")


def on_its_backend(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with the backend of its first argument active."""
    name = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        first = args[0] if args else kwargs.get(name)
        with xp.using(xp.backend_of(first) or "numpy"):
            return function(*args, **kwargs)

    return run


def array(value: Array, name: str, *shapes: str) -> Array:
    """A dense floating-point array of one of the shapes, such as "I×I×K"."""
    if xp.backend_of(value) is None or xp.is_sparse(value) or np.ma.isMaskedArray(value):
        raise TypeError(
            f"The {name} must be a dense NumPy, PyTorch or JAX array without a mask, not a "
            f"{type(value).__name__}. Convert it, or use the solvers, which take other input."
        )
    if isinstance(value, np.matrix):
        value = np.asarray(value)
    actual = tuple(value.shape)
    if 0 in actual or not any(_matches(actual, shape) for shape in shapes):
        raise ValueError(
            f"The {name} must be {' or '.join(shapes)} and not empty, but its shape is {actual}."
        )
    dtype = xp.dtype_name(value)
    if dtype in _FACTORISABLE:
        return value
    if dtype.startswith(("int", "uint", "long", "bool")) and dtype != "longdouble":
        return xp.cast(value, "float64" if xp.wants_double(value) else "float32")
    raise TypeError(f"The {name} has dtype {dtype}. Convert it to single or double precision.")


@functools.lru_cache(maxsize=256)
def _matches(shape: tuple[int, ...], pattern: str) -> bool:
    """Whether there is an axis for each letter, and equal letters have equal lengths."""
    letters = pattern.split("×")
    lengths = dict(zip(letters, shape, strict=False))
    return shape == tuple(lengths.get(letter) for letter in letters)


def finite(value: Array, name: str) -> Array:
    """The array, if it can be factorised.

    The error is a ``ValueError`` of the kind that makes a search drop the start and go on.
    """
    is_finite = xp.isfinite(value).all()
    if not xp.is_traced(is_finite) and not is_finite:
        raise np.linalg.LinAlgError(
            f"The {name} holds NaN or infinite values. The lifting needs complete data, whose "
            "squares do not overflow; the solvers take a mask."
        )
    return value


def root(number: int, order: int, what: str) -> int:
    """The n with n to the power ``order`` equal to the number."""
    size = round(number ** (1 / order))
    if size**order != number:
        raise ValueError(f"{what} must be n**{order} for some integer n, but it is {number}.")
    return size


def lifting_ranks(rank: int | tuple[int, int]) -> tuple[int, int]:
    R, S = rank_pair(rank)
    if min(R, S) < 2:
        raise ValueError(
            f"At rank {(R, S)} F has no 2×2 minor, so Φ has no kernel. Use paratuck2 instead."
        )
    return R, S


def kernel_dimension(dimension: int, matrix: Array) -> int:
    """A dimension that the left kernel of a matrix without repeated rows can have."""
    dimension = integer(dimension, "dimension")
    rows, columns = matrix.shape
    if dimension > rows:
        raise ValueError(
            f"dimension is {dimension}, but the symmetric tensors of this size span only {rows}."
        )
    if columns < rows - dimension:
        raise ValueError(
            f"A kernel of dimension {dimension} needs at least {rows - dimension} columns (for Φ, "
            f"slices), but the matrix has {columns}, so its kernel is larger. Use more slices or "
            "a lower rank; the solvers also work with fewer."
        )
    return dimension


def memory(what: str, shape: tuple[int, int], like: Array, limit: float) -> None:
    """Refuse a matrix that would take more bytes than the limit."""
    needed = math.prod(shape) * like.itemsize
    if needed > non_negative_number(limit, "memory_limit"):
        raise ValueError(
            f"{what} is too large to form: {shape[0]}×{shape[1]} entries take {needed / 1e9:.3g} "
            f"GB of memory, more than memory_limit={limit:.3g} bytes. Compress to a lower rank, "
            "raise memory_limit, or use the solvers, which never hold all of Φ."
        )
