"""Products over batches, which TensorLy's own do not take."""

import numpy as np

from .arrays import contiguous
from .devices import is_pytorch_on_cpu
from .dispatch import Array, library_of, operation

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
    if thin and is_pytorch_on_cpu(slices):
        product = (matrix.mT @ rows.mT).mT.contiguous()
    else:
        product = rows @ matrix
    return product.reshape((*product.shape[:-2], K, I, S))
