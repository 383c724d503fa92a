"""Small batched linear algebra. Every function acts on the last one or two axes."""

import contextlib
import math

import tensorly as tl

from . import _backend as xp
from ._backend import Array
from ._backend import kron as kron
from ._backend import orthonormal as orthonormal
from ._backend import times_right as times_right
from ._probes import generic

# Keeps divisions finite. Data is scaled to about one, so this is far below any rounding error.
TINY = 1e-30
TIE = 1e-6  # scores within this share of each other differ by rounding only
FULL_RANK = 1e-8  # the smallest relative pivot at which a Gram matrix is accurate enough


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return matrix.conj().mT


def abs2(array: Array) -> Array:
    """The squared modulus of each entry."""
    return (array.conj() * array).real if xp.is_complex(array) else array * array


def diagonal(matrix: Array) -> Array:
    """(..., n, n) to (..., n). ``tl.diag`` takes no batches."""
    return matrix.diagonal(0, -2, -1)


def diagonal_matrix(vector: Array) -> Array:
    """(..., n) to (..., n, n)."""
    return vector[..., None] * xp.eye(vector.shape[-1], vector)


def flatten(array: Array, axes: int = 2) -> Array:
    """Merge the last axes into one."""
    return array.reshape((*array.shape[:-axes], math.prod(array.shape[-axes:])))


def stack_rows(slices: Array) -> Array:
    """Put slices (..., K, I, J) under one another as (..., K I, J)."""
    *batch, count, rows, columns = slices.shape
    return slices.reshape((*batch, count * rows, columns))


def times_rows(matrices: Array, rows: Array) -> Array:
    """Each of the rows (..., I, R) times its own matrix (..., I, S, R), or one (..., 1, S, R)."""
    if matrices.shape[-3] == 1:
        return rows @ matrices[..., 0, :, :].mT
    return xp.dot(matrices.conj(), rows[..., None, :])


def block_matrix(rows: list[list[Array]]) -> Array:
    return tl.concatenate([tl.concatenate(row, axis=-1) for row in rows], axis=-2)


def outer(left: Array, right: Array) -> Array:
    """(..., R) and (..., S) to (..., R, S). TensorLy's ``batched_outer`` takes one batch axis."""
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


def regularised(gram: Array, size: float | None = None) -> Array:
    """Add to a Gram matrix's diagonal just enough, relative to its trace, to solve with it."""
    size = 10 * xp.epsilon(gram) if size is None else size
    trace = diagonal(gram).real.sum(-1)[..., None, None]
    return gram + (size * trace + TINY) * xp.eye(gram.shape[-1], gram)


def inverse(matrix: Array) -> Array:
    identity = xp.eye(matrix.shape[-1], matrix)
    return xp.solve(matrix, identity[(None,) * (matrix.ndim - 2)])


def pseudo_inverse(tall: Array) -> Array:
    """The left inverse of a tall matrix, with numerically null directions dropped.

    ``tl.lstsq`` takes no batches on NumPy, and on PyTorch uses a driver that CUDA lacks.
    """
    left, values, right = xp.svd(tall)
    cutoff = 100 * xp.epsilon(tall) * values[..., :1]
    inverted = tl.where(values > cutoff, 1 / (values + TINY), 0)
    return (adjoint(right) * inverted[..., None, :]) @ adjoint(left)


def singular_bases(tall: Array) -> tuple[Array, Array]:
    """U and V of the SVD of real matrices, by operations that CUDA batches at any size.

    U is orthonormal and spans the columns to rounding, whatever their rank. Its rotation within
    that span is only as good as the eigenvectors of the Gram matrix.
    """
    values, V = xp.eigh(tall.mT @ tall)
    V = tl.flip(V, axis=-1)
    # Noise at the size of rounding gives the null directions something to span.
    rounding = 10 * xp.epsilon(tall) * tl.sqrt(abs(values[..., -1:, None])) + TINY**0.5
    U = tall @ V + rounding * generic(tuple(tall.shape[-2:]), tall) / tall.shape[-2] ** 0.5
    U = U / tl.sqrt(xp.dot(U.mT, U.mT))[..., None, :]
    # Gram-Schmidt by Cholesky, strongest column first. The second round undoes the first's shift.
    U = xp.repeat(2, lambda U: U @ inverse(xp.cholesky(regularised(U.mT @ U)).mT), U)
    return U, V


def polar(tall: Array) -> Array:
    """The nearest real matrices with orthonormal columns."""
    if xp.has_batched_svd(tall):
        left, _, right = xp.svd(tall)
        return left @ right
    U, V = singular_bases(tall)
    square = U.mT @ tall
    return U @ (polar(square) if xp.has_batched_svd(square) else V.mT)


def rough_polar(tall: Array) -> Array:
    """The same from Gram matrices. Directions under about 1e-7 of the largest shrink to zero."""
    values, vectors = xp.eigh(tall.mT @ tall)
    scales = (abs(values) + 10 * xp.epsilon(tall) * values[..., -1:] + TINY) ** -0.5
    return tall @ ((vectors * scales[..., None, :]) @ vectors.mT)


def square_root(slices: Array) -> Array:
    """Square matrices with the same cross-products as real slices (K, I, J)."""
    count, rows, columns = slices.shape
    if rows <= columns:
        return tl.concatenate([slices, xp.zeros((count, columns - rows, columns), slices)], axis=1)
    with contextlib.suppress(*xp.numerical_errors()):
        root, full_rank = _cholesky_root(slices)
        if bool(full_rank):
            return root
    return xp.triangular_factor(slices)


@xp.stage
def _cholesky_root(slices: Array) -> tuple[Array, Array]:
    gram = slices.mT @ slices
    lower = xp.cholesky(regularised(gram, 0.0))
    pivots = diagonal(lower) ** 2
    trace = diagonal(gram).sum(-1)[:, None]
    return xp.contiguous(lower.mT), (pivots >= FULL_RANK * trace).all()


def root_maps(grams: Array, rows: int, rounding: float) -> Array:
    """M (K, rows, w) such that Y Mᵀ is orthonormal, from the Gram matrices YᵀY (K, w, w).

    The directions that are lost in the relative ``rounding`` of those get zeros.
    """
    values, vectors = xp.eigh(grams)
    values = tl.flip(values, axis=-1)[:, :rows]
    vectors = tl.flip(vectors, axis=-1)[..., :rows]
    kept = values > 10 * rounding * values.sum(-1, keepdims=True)
    return (vectors * (kept / (abs(values) + TINY) ** 0.5)[:, None]).mT


def leading_phase(rows: Array) -> Array:
    """The sign or phase of each row's largest entry."""
    return phase((rows * strongest(abs2(rows))).sum(-1))


def signed_columns(basis: Array) -> Array:
    """With each column's largest entry positive.

    Rounding picks the signs of eigenvectors. A random start in their basis would then differ
    between dense and sparse data, or between backends.
    """
    return basis / leading_phase(basis.mT)[..., None, :]


def leading_eigenvectors(gram: Array, count: int) -> Array:
    return tl.flip(xp.eigh(gram)[1], axis=-1)[..., :count]


def strongest(scores: Array) -> Array:
    """Mark the first of the highest scores with a one. Rounding errors do not break ties."""
    top = xp.largest(scores)
    candidates = scores >= top - TIE * abs(top)
    return xp.asarray(candidates & (candidates.cumsum(-1) == 1), scores)


def finite_or(array: Array, fallback: Array | float) -> Array:
    return tl.where(xp.isfinite(array), array, fallback)


def one_if_zero(sizes: Array) -> Array:
    """Sizes that are safe to divide by. On small arrays this is quicker than ``where``."""
    return sizes + (sizes == 0)


def length(rows: Array) -> Array:
    """The norm of each row, and 1 for a zero row."""
    return tl.sqrt(one_if_zero(abs2(rows).sum(-1)))


def independence(matrices: Array) -> Array:
    """The squared sine between each column and the span of the others."""
    columns = unit(matrices, -2)
    return 1 / diagonal(inverse(regularised(adjoint(columns) @ columns))).real


@xp.stage
def spread(matrix: Array) -> Array:
    """The least eigenvalue of the columns' cosines: 1 if they are orthogonal, 0 if dependent."""
    columns = unit(matrix, 0)
    if len(columns) < len(columns.mT):
        return 0 * columns.real.sum()
    return xp.eigenvalues(adjoint(columns) @ columns)[0]


def descending(sizes: Array) -> Array:
    """Permutation matrices (n, R, R) that sort columns by decreasing sizes (n, R)."""
    return xp.eye(sizes.shape[-1], sizes)[tl.argsort(-sizes, axis=-1)].mT
