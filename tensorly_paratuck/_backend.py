"""What ``tensorly.backend`` lacks. No other module names torch or jax."""

import functools
import importlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import scipy.linalg
import tensorly as tl

from ._tensorly import THREAD_STATE, Backend, BackendManager

Array: TypeAlias = Any
P = ParamSpec("P")
T = TypeVar("T")

_IN_STAGE = ContextVar("in_stage", default=False)  # a stage within a stage is compiled with it
_CALLERS_X64: ContextVar[bool | None] = ContextVar("callers_x64", default=None)
_LOADING = threading.Lock()
_PYTREES: set[type] = set()
_NUMPY = (np.ndarray, np.generic)
_TINY_SLICE, _UNCOPIED = 2**10, 10**6  # entries; multiplications that OpenBLAS does in place
BACKENDS = ("numpy", "pytorch", "jax")
INEXACT = ("float", "bfloat", "complex", "longdouble", "clongdouble")  # prefixes of dtype names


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


def _library(array: Array) -> Any:
    if isinstance(array, _NUMPY):
        return np
    return sys.modules["torch" if backend_of(array) == "pytorch" else "jax.numpy"]


def _load(name: str) -> Backend:
    with _LOADING:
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


@contextmanager
def using(name: str) -> Iterator[None]:
    """Make a backend active in this thread only, with double precision available.

    ``tl.backend_context`` will not do: it sets the process-wide default on exit.
    """
    if name not in BACKENDS:
        raise ValueError(f"The backend {name!r} is not supported. Use numpy, pytorch or jax.")
    state = THREAD_STATE.__dict__
    previous = state.get("backend")
    with ExitStack() as stack:
        state["backend"] = _load(name)
        if name == "jax":
            if _CALLERS_X64.get() is None:
                with _LOADING:
                    token = _CALLERS_X64.set(sys.modules["jax"].config.jax_enable_x64)
                stack.callback(_CALLERS_X64.reset, token)
            stack.enter_context(sys.modules["jax"].enable_x64(True))
            if not sys.modules["jax"].sharding.get_abstract_mesh().empty:  # a fit uses one device
                stack.enter_context(sys.modules["jax"].set_mesh(None))
        # A start that fails numerically is dropped, which is no cause for a warning.
        stack.enter_context(np.errstate(all="ignore"))
        try:
            yield
        finally:
            if previous is None:
                del state["backend"]
            else:
                state["backend"] = previous


def using_backend_for(data: Any) -> AbstractContextManager[None]:
    """Make active the backend of an array or of a list's first array.

    Anything else with a shape belongs to NumPy, and plain lists to the active backend.
    """
    items = data if isinstance(data, list | tuple) else [data]
    array = next((item for item in items if hasattr(item, "shape")), None)
    name = tl.get_backend() if array is None else backend_of(array) or "numpy"
    return using(name)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator, where it is still there: it compiles in half the time."""
    jax, options = sys.modules["jax"], {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a pure function of fixed shapes: compiled whole on JAX, called plainly elsewhere.

    Keyword-only arguments are compile-time constants.
    """

    @functools.cache
    def compiled() -> Callable[P, T]:
        parameters = inspect.signature(function).parameters.values()
        constants = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        jit = sys.modules["jax"].jit
        return jit(function, static_argnames=constants, compiler_options=_compiler_options())

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        if tl.get_backend() != "jax" or _IN_STAGE.get():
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


def _traced() -> TypeError:
    return TypeError(
        "The solvers cannot run inside jax.jit or jax.vmap, because their steps depend on the "
        "data's values. Fit outside, and pass the result in."
    )


def without_autograd() -> AbstractContextManager[Any]:
    """Spare PyTorch its bookkeeping on each operation. ``cast`` makes the arrays ordinary again."""
    return sys.modules["torch"].inference_mode() if tl.get_backend() == "pytorch" else nullcontext()


def repeat(times: int, update: Callable[[T], T], value: T) -> T:
    """Apply an update a fixed number of times; JAX compiles its body only once."""
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.fori_loop(0, times, lambda _, v: update(v), value)
    for _ in range(times):
        value = update(value)
    return value


def dtype_name(array: Array) -> str:
    """The dtype as NumPy spells it, without byte order."""
    if isinstance(array.dtype, np.dtype):
        return array.dtype.type.__name__
    return str(array.dtype).removeprefix("torch.")


def is_complex(array: Array) -> bool:
    return array.dtype.kind == "c" if isinstance(array.dtype, np.dtype) else array.is_complex()


def is_sparse(array: object) -> bool:
    return backend_of(array) == "pytorch" and "sparse" in str(getattr(array, "layout", ""))


def has_double(array: Array) -> bool:
    """Whether the array's device computes in double precision."""
    return backend_of(array) != "pytorch" or array.device.type != "mps"


def wants_double(like: Array) -> bool:
    """Whether a result in double precision would be of any use to the caller."""
    return has_double(like) and (backend_of(like) != "jax" or _CALLERS_X64.get() is not False)


def concrete(array: Array) -> Array:
    """The array as plain data: outside any gradient, and on one device."""
    if backend_of(array) == "pytorch":
        return array.detach()
    if backend_of(array) != "jax":
        return array
    jax = sys.modules["jax"]
    array = jax.lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array
    if isinstance(array, jax.core.Tracer):
        raise _traced()
    if hasattr(array.sharding, "mesh"):
        array = jax.device_put(array, jax.NamedSharding(array.sharding.mesh, jax.P()))
        return array.addressable_data(0)
    return array


def register_pytree(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let a class pass through JAX's transformations, if the program has imported JAX."""
    if hasattr(sys.modules.get("jax"), "tree_util") and kind not in _PYTREES:
        with _LOADING:
            if kind not in _PYTREES:
                sys.modules["jax"].tree_util.register_pytree_node(kind, flatten, unflatten)
                _PYTREES.add(kind)


def epsilon(array: Array) -> float:
    return float(_library(array).finfo(array.dtype).eps)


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


def asarray(values: Any, like: Array, dtype: str | None = None) -> Array:
    """Put host values on the backend and device of ``like``, by default in its dtype.

    ``tl.tensor`` will not do: on PyTorch it passes through single precision.
    """
    if dtype is None and isinstance(like, np.ndarray):
        return np.asarray(values, like.dtype)
    library = _library(like)
    target = like.dtype if dtype is None else getattr(library, dtype)
    if library.__name__ == "torch":
        if not isinstance(values, library.Tensor):
            values = np.array(values, order="C")  # PyTorch wants writable, unreversed memory
        return library.as_tensor(values, dtype=target, device=like.device).detach()
    return library.asarray(values, dtype=target)


def prototype(backend: str, dtype: str) -> Array:
    """An empty array that stands for a backend's default device, to pass as ``like``."""
    module = {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy"}[backend]
    library = importlib.import_module(module)
    return library.zeros(0, dtype=getattr(library, dtype))


def to_numpy(array: Array) -> np.ndarray:
    """Copy to the host, for files and plots."""
    if dtype_name(array) == "bfloat16":
        array = cast(array, "float32")
    if backend_of(array) == "pytorch":
        return array.detach().cpu().resolve_conj().numpy()
    return np.asarray(array)


def scalars(array: Array) -> Any:
    """A few numbers as nested lists. Nothing but single numbers leaves a GPU."""
    if backend_of(array) != "pytorch":
        return array.tolist()
    return [scalars(part) for part in array] if array.ndim else array.item()


def is_free_to_read(array: Array) -> bool:
    """Whether Python can branch on the values with no wait for a device and no compilation."""
    return isinstance(array, np.ndarray)


def times_right(slices: Array, matrix: Array) -> Array:
    """Slices (..., K, I, J) times a matrix (..., J, S).

    One large product suits tiny slices, JAX and GPUs. Otherwise a thin product is two to four times
    quicker slice by slice in OpenBLAS, which then copies nothing, and transposed in PyTorch.
    """
    (*batch, K, I, J), S = slices.shape, matrix.shape[-1]
    if isinstance(slices, np.ndarray) and _TINY_SLICE <= I * J <= _UNCOPIED / max(S, 1):
        return slices @ matrix[..., None, :, :]
    rows = slices.reshape((*batch, K * I, J))
    thin = I * J >= _TINY_SLICE and J > 2 * S
    if thin and backend_of(slices) == "pytorch" and slices.is_cpu:
        product = (matrix.mT @ rows.mT).mT.contiguous()
    else:
        product = rows @ matrix
    return product.reshape((*product.shape[:-2], K, I, S))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    if backend_of(like) == "pytorch":
        return like.new_zeros(shape)
    return _library(like).zeros(shape, dtype=like.dtype)


@functools.lru_cache(maxsize=32)
def _small_eye(size: int, dtype: np.dtype) -> np.ndarray:
    identity = np.eye(size, dtype=dtype)
    identity.flags.writeable = False
    return identity


def eye(size: int, like: Array) -> Array:
    if isinstance(like, np.ndarray) and size <= 100:
        return _small_eye(size, like.dtype)
    if backend_of(like) == "pytorch":
        return sys.modules["torch"].eye(size, dtype=like.dtype, device=like.device)
    return _library(like).eye(size, dtype=like.dtype)


def contiguous(array: Array) -> Array:
    """Lay an array out row by row, which batched products need to be fast."""
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    return array.contiguous() if backend_of(array) == "pytorch" else array


def broadcast_to(array: Array, shape: tuple[int, ...]) -> Array:
    return _library(array).broadcast_to(array, shape)


def dot(left: Array, right: Array) -> Array:
    """Σ conj(left) right along the last axis."""
    return _library(left).linalg.vecdot(left, right)


def largest(array: Array) -> Array:
    """The maximum along the last axis, which is kept."""
    return array.amax(-1, True) if backend_of(array) == "pytorch" else array.max(-1, keepdims=True)


def arctan2(sine: Array, cosine: Array) -> Array:
    return _library(sine).arctan2(sine, cosine)


def isfinite(array: Array) -> Array:
    return _library(array).isfinite(array)


def _factorise(name: str, *arrays: Array, **options: Any) -> Any:
    """A routine of the library's ``linalg``, run on the host if the device has no kernel for it."""
    routine = getattr(_library(arrays[0]).linalg, name)
    try:
        return routine(*arrays, **options)
    except NotImplementedError:
        if backend_of(arrays[0]) != "pytorch":
            raise
    parts = routine(*(array.cpu() for array in arrays), **options)
    return tuple(part.to(arrays[0].device) for part in parts)


def solve(matrices: Array, right: Array) -> Array:
    """Batched solve. A singular member gives values that are not finite, not an exception."""
    if backend_of(matrices) == "pytorch":
        # The checked variant would also make a GPU wait for the host.
        return _factorise("solve_ex", matrices, right)[0]
    try:
        return _factorise("solve", matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        return np.linalg.solve(np.where(singular, np.nan, matrices), right)


def eig(matrices: Array) -> tuple[Array, Array]:
    """Batched eigenvalues and right eigenvectors of general matrices."""
    return tuple(_factorise("eig", matrices))


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors, of Hermitian matrices."""
    return tuple(_factorise("eigh", matrices))


def svd(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    return tuple(_factorise("svd", matrices, full_matrices=full))


def orthonormal(columns: Array) -> Array:
    """Q of the QR decomposition. CUDA loops over a batch of these."""
    return _factorise("qr", columns)[0]


def triangular_factor(matrices: Array) -> Array:
    """R of the batched QR decomposition, without forming Q."""
    result = _factorise("qr", matrices, mode="r")
    return result[1] if backend_of(matrices) == "pytorch" else result


def cholesky(matrices: Array) -> Array:
    """The lower triangular factors of positive definite matrices."""
    if backend_of(matrices) == "pytorch":
        return _factorise("cholesky_ex", matrices)[0]
    return _factorise("cholesky", matrices)


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive definite matrix once, and return a function that solves with it."""
    # NumPy factors it, since SciPy has its own thread pool that would compete with NumPy's.
    backend, lower = backend_of(matrix), cholesky(matrix)
    if backend == "pytorch":
        return lambda right: sys.modules["torch"].cholesky_solve(right, lower)
    linalg = scipy.linalg if backend == "numpy" else importlib.import_module("jax.scipy.linalg")
    upper = lower.conj().T  # laid out by columns, as LAPACK wants
    return lambda right: linalg.cho_solve((upper, False), right, check_finite=False)


def numerical_errors() -> tuple[type[Exception], ...]:
    """The exceptions by which the loaded libraries report a failed factorisation."""
    if "torch" in sys.modules:
        return (np.linalg.LinAlgError, sys.modules["torch"].linalg.LinAlgError)
    return (np.linalg.LinAlgError,)
