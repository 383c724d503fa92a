"""Batched products and factorisations, by TensorLy if it has them, or by the array's library."""

import importlib
import sys
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .arrays import contiguous
from .compilation import in_turn, stage
from .dispatch import Array, backend_of, library_of, operation

_TINY_SLICE = 2**10  # entries
_UNCOPIED = 10**6  # multiplications up to which OpenBLAS works in place


def dot(left: Array, right: Array) -> Array:
    """Σ conj(left) right along the last axis."""
    return library_of(left).linalg.vecdot(left, right)


def kron(left: Array, right: Array) -> Array:
    """The Kronecker products of matrices (..., I, J) and (..., R, S), pair by pair."""
    if left.ndim == right.ndim == 2:
        # On PyTorch it fails on a transposed view.
        return operation("kron", left)(contiguous(left), contiguous(right))
    # tl.kron would pair each matrix of one batch with all of the other.
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    return blocks.reshape((*blocks.shape[:-4], left.shape[-2] * right.shape[-2], -1))


def times_right(slices: Array, matrix: Array) -> Array:
    """Slices (..., K, I, J) times a matrix (..., J, S).

    One large product suits tiny slices, JAX and GPUs. Otherwise a thin product is two to four times
    quicker slice by slice in OpenBLAS, which then copies nothing, and transposed in PyTorch.
    """
    *batch, K, I, J = slices.shape
    S = matrix.shape[-1]
    if isinstance(slices, np.ndarray) and _TINY_SLICE <= I * J <= _UNCOPIED / max(S, 1):
        return slices @ matrix[..., None, :, :]
    rows = slices.reshape((*batch, K * I, J))
    thin = I * J >= _TINY_SLICE and J > 2 * S
    if thin and backend_of(slices) == "pytorch" and slices.is_cpu:
        product = (matrix.mT @ rows.mT).mT.contiguous()
    else:
        product = rows @ matrix
    return product.reshape((*product.shape[:-2], K, I, S))


@in_turn
def svd(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """U, the singular values in decreasing order, and Vᴴ."""
    return tuple(operation("svd", matrices)(matrices, full_matrices=full))


@in_turn
def singular_values(matrices: Array) -> Array:
    """The singular values alone. On PyTorch ``tl.svd`` cannot skip the vectors."""
    return library_of(matrices).linalg.svdvals(matrices)


@in_turn
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues in increasing order, and eigenvectors, of Hermitian matrices."""
    return tuple(operation("eigh", matrices)(matrices))


@in_turn
def eigenvalues(matrices: Array) -> Array:
    """Those alone, which ``tl.eigh`` cannot give."""
    return library_of(matrices).linalg.eigvalsh(matrices)


@in_turn
def eig(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors of general matrices. TensorLy has no ``eig``."""
    return tuple(library_of(matrices).linalg.eig(matrices))


@stage
@in_turn
def orthonormal(columns: Array) -> Array:
    """Q of the QR decomposition."""
    return operation("qr", columns)(columns)[0]


@in_turn
def triangular_factor(matrices: Array) -> Array:
    """R of the QR decomposition, without forming Q."""
    result = operation("qr", matrices)(matrices, mode="r")
    return result[1] if backend_of(matrices) == "pytorch" else result


@in_turn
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


@in_turn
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
