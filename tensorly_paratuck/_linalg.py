"""Small batched linear algebra. Every function acts on the last one or two axes."""

import math

import tensorly as tl

from . import _backend as xp
from ._backend import Array

# Keeps divisions finite. Data is scaled to about one, so this is far below any rounding error.
TINY = 1e-30


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def abs2(array: Array) -> Array:
    return (array.conj() * array).real if xp.is_complex(array) else array * array


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def diagonal_matrix(vector: Array) -> Array:
    return vector[..., None] * xp.eye(vector.shape[-1], vector)


def flatten(array: Array, axes: int = 2) -> Array:
    """Merge the last axes into one."""
    return array.reshape((*array.shape[:-axes], math.prod(array.shape[-axes:])))


def stack_rows(slices: Array) -> Array:
    """Put slices (..., K, I, J) under one another as (..., K I, J)."""
    *batch, count, rows, columns = slices.shape
    return slices.reshape((*batch, count * rows, columns))


def kron(left: Array, right: Array) -> Array:
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    return blocks.reshape((*blocks.shape[:-4], left.shape[-2] * right.shape[-2], -1))


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def energy(array: Array, axes: int = 2) -> Array:
    """The squared norm over the last axes."""
    flat = flatten(array, axes)
    return xp.dot(flat, flat).real


def unit(array: Array, axis: int = -1) -> Array:
    """Scale the vectors along an axis to length one; zero vectors stay zero."""
    return array / tl.sqrt(abs2(array).sum(axis, keepdims=True) + TINY)


def phase(array: Array) -> Array:
    """The sign or complex phase of each entry, and 1 for a zero."""
    nonzero = array + (array == 0)
    return nonzero / abs(nonzero)


def ridge(gram: Array, size: float | None = None) -> Array:
    """Lift a Gram matrix's diagonal just enough, relative to its trace, to solve with it."""
    size = 10 * xp.epsilon(gram) if size is None else size
    trace = diagonal(gram).real.sum(-1)[..., None, None]
    return gram + (size * trace + TINY) * xp.eye(gram.shape[-1], gram)


def inverse(matrix: Array) -> Array:
    identity = xp.eye(matrix.shape[-1], matrix)
    return xp.solve(matrix, identity[(None,) * (matrix.ndim - 2)])


def pseudo_inverse(tall: Array) -> Array:
    """The left inverse of a tall matrix, with numerically null directions dropped."""
    left, values, right = tl.svd(tall, full_matrices=False)
    cutoff = 100 * xp.epsilon(tall) * values[..., :1]
    inverted = (values > cutoff) / (values + TINY)
    return (adjoint(right) * inverted[..., None, :]) @ adjoint(left)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis that spans the columns."""
    return tl.qr(columns)[0]


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns."""
    left, _, right = tl.svd(matrix, full_matrices=False)
    return left @ right


def leading_eigenvectors(gram: Array, count: int) -> Array:
    return tl.flip(tl.eigh(gram)[1], axis=-1)[..., :count]


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """A full left singular basis of a matrix, and its singular values."""
    basis, values, _ = tl.svd(matrix, full_matrices=matrix.shape[-1] < matrix.shape[-2])
    return basis, values


def strongest(scores: Array) -> Array:
    """Mark the first of the highest scores with a one. Rounding errors do not break ties."""
    top = xp.largest(scores)
    candidates = scores >= top - 1e-6 * abs(top)
    return xp.asarray(candidates & (candidates.cumsum(-1) == 1), scores)


def finite_or(array: Array, fallback: Array | float) -> Array:
    return tl.where(xp.isfinite(array), array, fallback)
