"""JAX's compilation and transformations, and PyTorch's autograd."""

import functools
import inspect
import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import tensorly as tl

from .dispatch import LOCK, Array, backend_of

P = ParamSpec("P")
T = TypeVar("T")

TRACED = (
    "The solvers cannot run inside jax.jit, jax.vmap or jax.grad, because their steps depend on "
    "the data's values. Fit outside and pass the result in, or use the lifting module."
)

# Each program holds memory mappings, of which a process has few. A fit needs under a hundred.
KEPT_PROGRAMS = 512
# XLA's older CPU code generator takes half of the time, and one module takes fewer mappings.
LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# Optimising triples the time to compile, and gains little while calls take longer than arithmetic.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
WORTH_OPTIMISING = 2**16  # entries in the arguments

_IN_STAGE = ContextVar("in_stage", default=False)  # a stage within a stage is compiled with it
# While a stage is traced: a zero that depends on its latest batched factorisation.
_LAST_FACTORISATION: ContextVar[Array] = ContextVar("last_factorisation", default=None)
_PYTREES: set[tuple[str, type]] = set()


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a pure function of fixed shapes: compiled whole on JAX, called plainly elsewhere.

    Keyword-only arguments are compile-time constants. Given traced arrays, it becomes part of the
    caller's compilation.
    """

    parameters = inspect.signature(function).parameters.values()
    constants = tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        if tl.get_backend() != "jax" or _IN_STAGE.get() or any(map(is_traced, args)):
            return function(*args, **kwargs)
        token = _IN_STAGE.set(True)
        try:
            leaves = sys.modules["jax"].tree.leaves(args)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            given = tuple((name, kwargs[name]) for name in constants if name in kwargs)
            return _program(function, given, shapes)(*args, **kwargs)
        except ValueError as error:
            if "compiler_options" not in str(error):
                raise
            raise TypeError(TRACED) from None
        finally:
            _IN_STAGE.reset(token)

    return dispatch


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    function: Callable[..., T],
    constants: tuple[tuple[str, Any], ...],
    shapes: tuple[tuple[int, ...], ...],
) -> Callable[..., T]:
    """The function, compiled for these constants and for arguments of these shapes.

    JAX keeps a program as long as the function that it was given, so that is a fresh one.
    """

    @functools.wraps(function)
    def fresh(*args: Any, **kwargs: Any) -> T:
        token = _LAST_FACTORISATION.set(np.float32(0))
        try:
            return function(*args, **kwargs)
        finally:
            _LAST_FACTORISATION.reset(token)

    small = sum(map(math.prod, shapes)) < WORTH_OPTIMISING
    options = _lean_options() | (UNOPTIMISED if small else {})
    names = [name for name, _ in constants]
    return sys.modules["jax"].jit(fresh, static_argnames=names, compiler_options=options)


@functools.cache
def _lean_options() -> dict[str, Any]:
    """``LEAN``, if this version of XLA still has those options."""
    jax = sys.modules["jax"]
    try:
        jax.jit(lambda: 0, compiler_options=LEAN)()
    except jax.errors.JaxRuntimeError:
        return {}
    return LEAN


def in_turn(factorise: Callable[..., T]) -> Callable[..., T]:
    """Make the batched factorisations of a stage wait for one another.

    On the CPU, JAX 0.10 runs independent ones on the threads of a pool, and each hands its batch
    to that same pool and waits. As many of them as there are cores wait for ever.
    """

    @functools.wraps(factorise)
    def waiting(matrices: Array, *args: Any, **kwargs: Any) -> T:
        zero = _LAST_FACTORISATION.get()
        if zero is None or math.prod(matrices.shape[:-2]) == 1:
            return factorise(matrices, *args, **kwargs)
        found = factorise(matrices + zero, *args, **kwargs)
        jax = sys.modules["jax"]
        entry = jax.tree.leaves(found)[0].ravel()[0].real.astype("float32")
        _LAST_FACTORISATION.set(0 * jax.numpy.where(jax.numpy.isfinite(entry), entry, 0))
        return found

    return waiting


def repeat(times: int, update: Callable[[T], T], value: T) -> T:
    """Apply an update a fixed number of times; JAX compiles its body only once."""
    if tl.get_backend() != "jax" or times == 1:
        for _ in range(times):
            value = update(value)
        return value

    def body(_: int, state: tuple[T, Array]) -> tuple[T, Array]:
        _LAST_FACTORISATION.set(state[1])
        return update(state[0]), _LAST_FACTORISATION.get()

    value, zero = sys.modules["jax"].lax.fori_loop(
        0, times, body, (value, _LAST_FACTORISATION.get())
    )
    _LAST_FACTORISATION.set(zero)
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
