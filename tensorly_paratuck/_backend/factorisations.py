"""Batched factorisations: TensorLy's where it has them, and else the array's own library's."""

import importlib
import sys
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .dispatch import Array, backend_of, library_of, operation


def svd(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """U, the falling singular values, and Vᴴ."""
    return tuple(operation("svd", matrices)(matrices, full_matrices=full))


def singular_values(matrices: Array) -> Array:
    """The falling singular values alone. On PyTorch ``tl.svd`` cannot skip the vectors."""
    return library_of(matrices).linalg.svdvals(matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors, of Hermitian matrices."""
    return tuple(operation("eigh", matrices)(matrices))


def eig(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors of general matrices. TensorLy has no ``eig``."""
    return tuple(library_of(matrices).linalg.eig(matrices))


def orthonormal(columns: Array) -> Array:
    """Q of the QR decomposition."""
    return operation("qr", columns)(columns)[0]


def triangular_factor(matrices: Array) -> Array:
    """R of the QR decomposition, without forming Q."""
    result = operation("qr", matrices)(matrices, mode="r")
    return result[1] if backend_of(matrices) == "pytorch" else result


def solve(matrices: Array, right: Array) -> Array:
    """Solve linear systems. A singular one gives values that are not finite, not an exception."""
    if backend_of(matrices) == "pytorch":
        # There tl.solve fails for the whole batch, and makes a GPU wait to find that out.
        return library_of(matrices).linalg.solve_ex(matrices, right)[0]
    try:
        return operation("solve", matrices)(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        return operation("solve", matrices)(np.where(singular, np.nan, matrices), right)


def cholesky(matrices: Array) -> Array:
    """The lower triangular factors of positive definite matrices. TensorLy has no ``cholesky``."""
    if backend_of(matrices) == "pytorch":
        return library_of(matrices).linalg.cholesky_ex(matrices)[0]
    return library_of(matrices).linalg.cholesky(matrices)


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
