"""Moving data to the device that fits it, and the result back to where the data came from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .. import _backend as xp
from .._backend import Array
from .stack import NARROWER, Stack

Callback: TypeAlias = Callable[[Any, float], Any] | None


@contextmanager
def on_device(
    stack: Stack, device: Any, callback: Callback
) -> Iterator[tuple[Stack, Callback, Callable[[Any], Any]]]:
    """The stack and the callback to fit with, and a function that brings a result back.

    ``device`` is a PyTorch device, or ``None`` for the data's own. In place of Apple's MPS, which
    lacks double precision, the fit runs on the host.
    """
    first = stack.parts[0]
    if device is None and xp.has_double(first):
        yield stack, callback, lambda model: model
        return

    def returned(model: Any) -> Any:
        on_pytorch = stack.backend == "pytorch"
        return model._mapped(lambda M: M.to(first.device) if on_pytorch else xp.to_numpy(M))

    def reported(model: Any, error: float) -> Any:
        with xp.using(stack.backend):
            return callback and callback(returned(model), error)

    stored = stack.stored if xp.has_double(first) else NARROWER.get(stack.stored, stack.stored)
    like = _destination(stack, first.device if device is None else device, stored)
    parts = [_moved(part, like) for part in stack.parts]
    with xp.using("pytorch"):
        moved = replace(stack, parts=parts, backend="pytorch", stored=stored)
        yield moved, callback and reported, returned


def _destination(stack: Stack, device: Any, dtype: str) -> Array:
    """An empty tensor of this dtype, where the fit is to run."""
    if stack.backend == "jax":
        raise ValueError(
            "device names a PyTorch device, but the data is a JAX array. Leave it out, and place "
            "the data with jax.device_put."
        )
    if stack.storage not in (None, "sparse"):
        raise stack.refuse("device")
    try:
        double = xp.asarray([], xp.prototype("pytorch", "float32", device), "float64")
        return xp.asarray([], double, dtype)
    except (AssertionError, AttributeError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"PyTorch cannot hold {dtype} data on device={device!r}: {error}. Leave device out, or "
            "install a build of PyTorch for that device."
        ) from error


def _moved(part: Any, like: Array) -> Array:
    if scipy.sparse.issparse(part):
        return xp.uploaded(part, like)
    if xp.backend_of(part) == "pytorch":
        return part.to(like.device)
    return xp.asarray(np.asarray(part, xp.dtype_name(like)), like)  # in the native byte order
