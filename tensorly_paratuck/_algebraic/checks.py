"""Checks of the arguments to the functions of ``lifting``."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from .. import _backend as xp
from .._arguments import integer, non_negative_number, rank_pair
from .._backend import Array
from .._linalg import flatten

P = ParamSpec("P")
T = TypeVar("T")

MEMORY_LIMIT = 2e9  # bytes
_FACTORISABLE = ("float32", "float64", "complex64", "complex128")


def on_its_backend(function: Callable[P, T]) -> Callable[P, T]:
    """Check a function's first argument, and run it on that backend, or on the host for MPS."""
    name = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        first: Array = args[0] if args else kwargs.pop(name, None)
        with xp.using(xp.backend_of(first) or "numpy"):
            found = cast(Any, function)(_floating(first, name), *args[1:], **kwargs)
        return found if xp.has_double(first) else xp.map_arrays(lambda M: M.to(first.device), found)

    return run


def _floating(value: Array, name: str) -> Array:
    """A dense array in single or double precision, on a device that can factorise it."""
    if xp.backend_of(value) is None or xp.is_sparse(value) or np.ma.isMaskedArray(value):
        raise TypeError(
            f"The {name} must be a dense NumPy, PyTorch or JAX array without a mask, not a "
            f"{type(value).__name__}. Convert it, or use the solvers, which take other input."
        )
    dtype = xp.dtype_name(value)
    if dtype.startswith(("int", "uint", "long", "bool")) and dtype != "longdouble":
        value = xp.cast(value, "float64" if xp.wants_double(value) else "float32")
    elif dtype not in _FACTORISABLE:
        raise TypeError(f"The {name} has dtype {dtype}. Convert it to single or double precision.")
    return np.asarray(value) if isinstance(value, np.matrix) else xp.off_mps(value)


def shape(value: Array, name: str, pattern: str) -> tuple[int, ...]:
    """The lengths of the last axes, which must match a pattern such as "I×I×K"."""
    letters = pattern.split("×")
    last = tuple(value.shape[-len(letters) :])
    lengths = dict(zip(letters, last, strict=False))
    if 0 in value.shape or last != tuple(map(lengths.get, letters)):
        raise ValueError(
            f"The {name} must be {pattern} after any batch axes, and not empty, but its shape is "
            f"{tuple(value.shape)}."
        )
    return last


def finite(value: Array, name: str, pattern: str) -> tuple[int, ...]:
    """As :func:`shape`, for an array that is to be factorised and so must be finite.

    The error is a ``ValueError`` of the kind that makes a search drop the start and go on.
    """
    if _fails(xp.isfinite(value)):
        raise np.linalg.LinAlgError(
            f"The {name} holds NaN or infinite values. The lifting needs complete data, whose "
            "squares do not overflow; the solvers take a mask."
        )
    return shape(value, name, pattern)


def squarable(matrices: Array) -> Array:
    """The matrices, unless one is so small that its squares would lose digits."""
    peaks = xp.largest(abs(flatten(matrices)))
    if _fails(((peaks * xp.epsilon(matrices)) ** 2 != 0) | (peaks == 0)):
        raise np.linalg.LinAlgError(
            f"The squares of the core underflow {xp.dtype_name(matrices)}. Scale it up, as "
            "algorithm_1 and algorithm_2 do."
        )
    return matrices


def _fails(condition: Array) -> bool:
    """Under ``jax.jit`` there are no values to check."""
    return not xp.is_traced(condition) and not condition.all()


def order(value: int) -> int:
    if integer(value, "order") not in (2, 3):
        raise ValueError(f"order must be 2 or 3, not {value}.")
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
    rows, columns = matrix.shape[-2:]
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


def memory(what: str, size: tuple[int, ...], like: Array, limit: float) -> None:
    """Refuse a matrix that would take more bytes than the limit."""
    needed = math.prod(size) * like.itemsize
    if needed > non_negative_number(limit, "memory_limit"):
        raise ValueError(
            f"{what} is too large to form: {'×'.join(map(str, size))} entries take "
            f"{needed / 1e9:.3g} GB of memory, more than memory_limit={limit:.3g} bytes. Use a "
            "lower rank or a smaller batch, raise memory_limit, or use the solvers, which never "
            "hold all of Φ."
        )
