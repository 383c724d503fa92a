"""Creating arrays on the device of another, and the few plain operations that TensorLy lacks."""

import functools
import importlib
import sys
from typing import Any

import numpy as np

from .devices import has_double, off_mps, placement
from .dispatch import LIBRARIES, Array, backend_of, library_of, operation

SHARED_EYE = 64  # rows


def asarray(values: Any, like: Array, dtype: str | None = None) -> Array:
    """Put host values on the backend and device of ``like``, by default in its dtype.

    Apple's MPS cannot hold double precision, so that goes to the host instead. ``tl.tensor`` will
    not do: on PyTorch it passes through single precision.
    """
    if isinstance(like, np.ndarray):
        return np.asarray(values, like.dtype if dtype is None else dtype)
    library = library_of(like)
    target = like.dtype if dtype is None else getattr(library, dtype)
    if library.__name__ == "torch":
        if not isinstance(values, library.Tensor):
            values = np.array(values, order="C")  # PyTorch wants writable, unreversed memory
        device = like.device
        if target in (library.float64, library.complex128):
            values, device = off_mps(values), device if has_double(like) else "cpu"
        return library.as_tensor(values, dtype=target, device=device).detach()
    if isinstance(values, np.ndarray):  # for which jax.numpy.asarray would compile at each shape
        return sys.modules["jax"].device_put(values.astype(target))
    return library.asarray(values, dtype=target)


def prototype(backend: str, dtype: str, device: Any = None) -> Array:
    """An empty array to pass as ``like``, by default on the backend's default device."""
    library = importlib.import_module(LIBRARIES[backend])
    return library.zeros(0, dtype=getattr(library, dtype), device=device)


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return operation("zeros", like)(shape, **placement(like))


def eye(size: int, like: Array) -> Array:
    """On NumPy it is read-only and shared, since making it takes longer than most of its uses."""
    if isinstance(like, np.ndarray) and size <= SHARED_EYE:
        return _shared_eye(size, like.dtype)
    return operation("eye", like)(size, **placement(like))


@functools.cache
def _shared_eye(size: int, dtype: np.dtype) -> np.ndarray:
    identity = np.eye(size, dtype=dtype)
    identity.flags.writeable = False
    return identity


def largest(array: Array) -> Array:
    """The maximum along the last axis, which is kept. ``tl.max`` drops it, and is slower."""
    return array.amax(-1, True) if backend_of(array) == "pytorch" else array.max(-1, keepdims=True)


def is_sparse(array: object) -> bool:
    return backend_of(array) == "pytorch" and "sparse" in str(getattr(array, "layout", ""))


def contiguous(array: Array) -> Array:
    """Lay an array out row by row, which batched products need to be fast."""
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    return array.contiguous() if backend_of(array) == "pytorch" else array


def broadcast_to(array: Array, shape: tuple[int, ...]) -> Array:
    return library_of(array).broadcast_to(array, shape)


def arctan2(sine: Array, cosine: Array) -> Array:
    return library_of(sine).arctan2(sine, cosine)


def isfinite(array: Array) -> Array:
    return library_of(array).isfinite(array)
