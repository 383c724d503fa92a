"""Batched factorisations: TensorLy's where it has them, and else the array's own library's."""

import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .devices import with_host_fallback
from .dispatch import Array, backend_of, library_of, operation


def _from_tensorly(name: str, *arrays: Array, **options: Any) -> Any:
    return with_host_fallback(operation(name, arrays[0]), *arrays, **options)


def _from_library(name: str, *arrays: Array) -> Any:
    return with_host_fallback(getattr(library_of(arrays[0]).linalg, name), *arrays)


def svd(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """U, the falling singular values, and Vᴴ."""
    return tuple(_from_tensorly("svd", matrices, full_matrices=full))


def singular_values(matrices: Array) -> Array:
    """The falling singular values alone. On PyTorch ``tl.svd`` cannot skip the vectors."""
    return _from_library("svdvals", matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors, of Hermitian matrices."""
    return tuple(_from_tensorly("eigh", matrices))


def eig(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors of general matrices. TensorLy has no ``eig``."""
    return tuple(_from_library("eig", matrices))


def orthonormal(columns: Array) -> Array:
    """Q of the QR decomposition."""
    return _from_tensorly("qr", columns)[0]


def triangular_factor(matrices: Array) -> Array:
    """R of the QR decomposition, without forming Q."""
    result = _from_tensorly("qr", matrices, mode="r")
    return result[1] if backend_of(matrices) == "pytorch" else result


def solve(matrices: Array, right: Array) -> Array:
    """Solve linear systems. A singular one gives values that are not finite, not an exception."""
    if backend_of(matrices) == "pytorch":
        # There tl.solve fails for the whole batch, and makes a GPU wait to find that out.
        return _from_library("solve_ex", matrices, right)[0]
    try:
        return _from_tensorly("solve", matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        return _from_tensorly("solve", np.where(singular, np.nan, matrices), right)


def cholesky(matrices: Array) -> Array:
    """The lower triangular factors of positive definite matrices. TensorLy has no ``cholesky``."""
    if backend_of(matrices) == "pytorch":
        return _from_library("cholesky_ex", matrices)[0]
    return _from_library("cholesky", matrices)


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a positive definite matrix once, and return a function that solves with it."""
    # NumPy factors it, since SciPy has its own thread pool that would compete with NumPy's.
    lower = cholesky(matrix)
    backend = backend_of(matrix)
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
