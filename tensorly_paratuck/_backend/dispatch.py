"""Which backend owns an array, and making that backend the active one."""

import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .._tensorly import THREAD_STATE, Backend, BackendManager

Array: TypeAlias = Any

LIBRARIES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy"}

# Whether JAX's 64-bit mode was on outside the call, or None if no call on JAX is running.
CALLERS_X64: ContextVar[bool | None] = ContextVar("callers_x64", default=None)
_IN_USE: ContextVar[str | None] = ContextVar("in_use", default=None)  # makes nested calls cheap
LOCK = threading.Lock()  # around whatever touches the state of the whole process
_NUMPY = (np.ndarray, np.generic)


def backend_of(array: object) -> str | None:
    """Name the backend that owns an array, without importing any."""
    if isinstance(array, _NUMPY):
        return "numpy"
    if "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor):
        return "pytorch"
    if "jax" in sys.modules and isinstance(array, sys.modules["jax"].Array):
        return "jax"
    return None


def common_backend(arrays: Iterable[Array], what: str) -> str:
    """The one backend that owns all the arrays."""
    names = {backend_of(array) or "numpy" for array in arrays}
    if len(names) > 1:
        mixed = " and ".join(sorted(names))
        raise TypeError(f"The {what} mix the backends {mixed}. Convert them all to one.")
    return names.pop()


def library_of(array: Array) -> ModuleType:
    """``numpy``, ``torch`` or ``jax.numpy``, for the operations that TensorLy lacks."""
    return np if isinstance(array, _NUMPY) else sys.modules[LIBRARIES[backend_of(array) or "numpy"]]


def operation(name: str, array: Array) -> Callable[..., Any]:
    """``tl.<name>``, or its counterpart on the array's backend if another one is active."""
    owner = backend_of(array) or "numpy"
    return getattr(tl if owner == tl.get_backend() else _load(owner), name)


def using(name: str) -> AbstractContextManager[None]:
    """Make a backend active in this thread only, with double precision available.

    ``tl.backend_context`` will not do: it sets the process-wide default on exit.
    """
    if name not in LIBRARIES:
        raise ValueError(f"The backend {name!r} is not supported. Use numpy, pytorch or jax.")
    if name == _IN_USE.get() == tl.get_backend():
        return nullcontext()
    return _activated(name)


@contextmanager
def _activated(name: str) -> Iterator[None]:
    state = THREAD_STATE.__dict__
    with ExitStack() as stack:
        stack.callback(state.update, dict(state))
        stack.callback(state.clear)  # which runs first, in case this thread had no backend
        state["backend"] = _load(name)
        stack.callback(_IN_USE.reset, _IN_USE.set(name))
        stack.enter_context(_DYNAMIC_DISPATCH)
        # A start that fails numerically is dropped, which is no cause for a warning.
        stack.enter_context(np.errstate(all="ignore"))
        if name == "jax":
            _enter_jax(stack)
        yield


def using_backend_for(data: Any) -> AbstractContextManager[None]:
    """Make active the backend of an array or of a list's first array.

    Anything else with a shape belongs to NumPy, and plain lists to the active backend.
    """
    items = data if isinstance(data, list | tuple) else [data]
    array = next((item for item in items if hasattr(item, "shape")), None)
    name = tl.get_backend() if array is None else backend_of(array) or "numpy"
    return using(name)


def _enter_jax(stack: ExitStack) -> None:
    """Turn 64-bit mode on and leave any mesh of devices, until the stack closes."""
    jax = sys.modules["jax"]
    if CALLERS_X64.get() is None:
        with LOCK:
            token = CALLERS_X64.set(jax.config.jax_enable_x64)
        stack.callback(CALLERS_X64.reset, token)
    stack.enter_context(jax.enable_x64(True))
    if not jax.sharding.get_abstract_mesh().empty:
        # JAX 0.8.0 does not take None for no mesh.
        stack.enter_context(jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())))


class _DynamicDispatch:
    """Suspends ``tl.backend.use_static_dispatch`` while a call needs another backend."""

    def __init__(self) -> None:
        self.calls = 0  # running now, in any thread
        self.suspended: dict[str, object] = {}

    def __enter__(self) -> None:
        with LOCK:
            self.calls += 1
            members = vars(BackendManager)
            static = members["backend_name"]  # under dynamic dispatch, a descriptor
            if isinstance(static, str) and static != tl.get_backend():
                self.suspended = {name: members[name] for name in BackendManager.get_backend_dir()}
                BackendManager.use_dynamic_dispatch()

    def __exit__(self, *_: object) -> None:
        with LOCK:
            self.calls -= 1
            while self.suspended and not self.calls:
                setattr(BackendManager, *self.suspended.popitem())


_DYNAMIC_DISPATCH = _DynamicDispatch()


def _load(name: str) -> Backend:
    with LOCK:
        return _loaded(name)


@functools.cache
def _loaded(name: str) -> Backend:
    if name != "jax" or name in Backend._available_backends:
        return BackendManager.load_backend(name)
    # Importing TensorLy's JAX backend turns on 64-bit mode for the whole process. Undo that,
    # and forget the import so that a later ``tl.set_backend("jax")`` still has its usual effect.
    config = importlib.import_module("jax").config
    with ThreadPoolExecutor(1) as pool:  # a new thread sees the process's mode, not this context's
        was_enabled = pool.submit(lambda: config.jax_enable_x64).result()
    module = importlib.import_module("tensorly.backend.jax_backend")
    config.update("jax_enable_x64", was_enabled)
    del sys.modules[module.__name__]
    return Backend._available_backends.pop(name)()
