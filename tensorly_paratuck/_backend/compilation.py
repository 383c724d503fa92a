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

TRACED = (
    "The solvers cannot run inside jax.jit, jax.vmap or jax.grad, because their steps depend on "
    "the data's values. Fit outside and pass the result in, or use the lifting module."
)

_IN_STAGE = ContextVar("in_stage", default=False)  # a stage within a stage is compiled with it
_PYTREES: set[tuple[str, type]] = set()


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
            raise TypeError(TRACED) from None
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


def may_be_differentiated(array: Array) -> bool:
    """Whether a derivative may be asked for. Nothing differentiates a stage of a solver."""
    if backend_of(array) == "pytorch":
        dual = sys.modules["torch"].autograd.forward_ad.unpack_dual(array)
        return array.requires_grad or dual.tangent is not None
    return is_traced(array) and not _IN_STAGE.get()


def detached(array: Array) -> Array:
    """The same values, as a constant for any derivative."""
    if backend_of(array) == "pytorch":
        return array.detach()
    return sys.modules["jax"].lax.stop_gradient(array) if is_traced(array) else array


def concrete(array: Array) -> Array:
    """The array as plain data on one device.

    PyTorch refuses to differentiate what was detached. JAX would give zeros, so it is refused.
    """
    if backend_of(array) != "jax":
        return detached(array)
    if is_traced(array):
        raise TypeError(TRACED)
    jax = sys.modules["jax"]
    if hasattr(array.sharding, "mesh"):
        array = jax.device_put(array, jax.NamedSharding(array.sharding.mesh, jax.P()))
        return array.addressable_data(0)
    return array


def without_autograd() -> AbstractContextManager[Any]:
    """Turn off PyTorch's tracking of operations. ``cast`` makes the arrays ordinary again."""
    return sys.modules["torch"].inference_mode() if tl.get_backend() == "pytorch" else nullcontext()


def register_pytree(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let a class pass through the transformations of JAX and PyTorch, if they are imported.

    ``unflatten`` takes the arrays and then the structure, which JAX passes in the other order.
    """
    rebuilders = {
        "jax.tree_util": lambda structure, arrays: unflatten(arrays, structure),
        "torch.utils._pytree": unflatten,
    }
    with LOCK:
        for module, rebuild in rebuilders.items():
            register = getattr(sys.modules.get(module), "register_pytree_node", None)
            if register and (module, kind) not in _PYTREES:
                register(kind, flatten, rebuild)
                _PYTREES.add((module, kind))
