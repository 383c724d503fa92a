"""JAX's compilation and transformations, and PyTorch's autograd."""

import functools
import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import tensorly as tl

from .dispatch import LOCK, Array, backend_of

P = ParamSpec("P")
T = TypeVar("T")

_IN_STAGE = ContextVar("in_stage", default=False)  # a stage within a stage is compiled with it
_PYTREES: set[type] = set()


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a pure function of fixed shapes: compiled whole on JAX, called plainly elsewhere.

    Keyword-only arguments are compile-time constants. Given traced arrays, it becomes part of the
    caller's compilation.
    """

    @functools.cache
    def compiled() -> Callable[P, T]:
        parameters = inspect.signature(function).parameters.values()
        constants = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        jit = sys.modules["jax"].jit
        return jit(function, static_argnames=constants, compiler_options=_compiler_options())

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        if tl.get_backend() != "jax" or _IN_STAGE.get() or any(map(is_traced, args)):
            return function(*args, **kwargs)
        token = _IN_STAGE.set(True)
        try:
            return compiled()(*args, **kwargs)
        except ValueError as error:
            if "compiler_options" not in str(error):
                raise
            raise _traced() from None
        finally:
            _IN_STAGE.reset(token)

    return dispatch


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator, where it is still there: it compiles in half the time."""
    jax, options = sys.modules["jax"], {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _traced() -> TypeError:
    return TypeError(
        "The solvers cannot run inside jax.jit or jax.vmap, because their steps depend on the "
        "data's values. Fit outside, and pass the result in."
    )


def repeat(times: int, update: Callable[[T], T], value: T) -> T:
    """Apply an update a fixed number of times; JAX compiles its body only once."""
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.fori_loop(0, times, lambda _, v: update(v), value)
    for _ in range(times):
        value = update(value)
    return value


def is_traced(array: Array) -> bool:
    """Whether the array stands for values that JAX has yet to compute."""
    return backend_of(array) == "jax" and isinstance(array, sys.modules["jax"].core.Tracer)


def concrete(array: Array) -> Array:
    """The array as plain data: outside any gradient, and on one device."""
    if backend_of(array) == "pytorch":
        return array.detach()
    if backend_of(array) != "jax":
        return array
    jax = sys.modules["jax"]
    array = jax.lax.stop_gradient(array) if is_traced(array) else array
    if is_traced(array):
        raise _traced()
    if hasattr(array.sharding, "mesh"):
        array = jax.device_put(array, jax.NamedSharding(array.sharding.mesh, jax.P()))
        return array.addressable_data(0)
    return array


def without_autograd() -> AbstractContextManager[Any]:
    """Spare PyTorch its bookkeeping on each operation. ``cast`` makes the arrays ordinary again."""
    return sys.modules["torch"].inference_mode() if tl.get_backend() == "pytorch" else nullcontext()


def register_pytree(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let a class pass through JAX's transformations, if the program has imported JAX."""
    if hasattr(sys.modules.get("jax"), "tree_util") and kind not in _PYTREES:
        with LOCK:
            if kind not in _PYTREES:
                sys.modules["jax"].tree_util.register_pytree_node(kind, flatten, unflatten)
                _PYTREES.add(kind)
