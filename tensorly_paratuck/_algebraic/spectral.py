"""Singular vectors and eigenvectors that are smooth functions of their matrices.

On exact data the singular values of a kernel are all zero. The SVD then returns an arbitrary basis,
and its own derivative divides by zero, although the kernel as a subspace is smooth. So a
decomposition is computed as a constant, and is then corrected by the terms of perturbation theory
that matter. These corrections are zero in value and carry the derivatives. A fixed choice of bases
and signs makes the values follow those derivatives.
"""

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, adjoint, energy, signed_columns, unit
from .._probes import generic

ORDER = 2  # of the highest derivative that is correct; each correction adds one


def leading_vectors(matrix: Array, count: int) -> Array:
    """The leading left singular vectors (..., m, count) of matrices (..., m, n)."""
    if count > min(matrix.shape[-2:]):
        raise ValueError(
            f"The rank {count} is more than an unfolding of shape {tuple(matrix.shape[-2:])} can "
            "have. Lower the rank, and check that the slices are on the last axis."
        )
    full = xp.may_be_differentiated(matrix)
    return signed_columns(_left_vectors(matrix, np.arange(count + 1), full)[..., :count])


def left_kernel(matrix: Array, dimension: int) -> Array:
    """Orthonormal rows (..., dimension, m) whose product with matrices (..., m, n) is least."""
    rows = matrix.shape[-2]
    basis = _left_vectors(matrix, np.array([0, rows - dimension]), True)[..., -dimension:]
    return steady_rows(basis)


def steady_rows(basis: Array) -> Array:
    """Of all orthonormal rows that span the conjugate columns, the nearest to a fixed matrix."""
    left, _, right = xp.svd(generic(tuple(basis.mT.shape[-2:]), basis) @ basis)
    return left @ right @ adjoint(basis)


def _left_vectors(matrix: Array, firsts: np.ndarray, full: bool) -> Array:
    """Left singular vectors, in groups that begin at ``firsts``. Each group's span is smooth."""
    rows, columns = matrix.shape[-2:]
    basis, values, _ = xp.svd(xp.detached(matrix), full=full and columns < rows)
    if not xp.may_be_differentiated(matrix):
        return basis
    matrix = matrix / (values[..., :1, None] + (values[..., :1, None] == 0))
    squares = energy(adjoint(basis) @ xp.detached(matrix), 1)
    groups = np.searchsorted(firsts, np.arange(rows), side="right")
    weights = _inverse_gaps(squares) * xp.asarray(groups[:, None] != groups, squares)
    for _ in range(ORDER):
        rotated = adjoint(basis) @ matrix
        basis = basis + basis @ (_change(rotated @ adjoint(rotated)) * weights)
        basis = basis - basis @ _change(adjoint(basis) @ basis) / 2
    return basis


def eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues, as constants, and the unit eigenvectors of general matrices."""
    values, vectors = xp.eig(xp.detached(matrices))
    for _ in range(ORDER if xp.may_be_differentiated(matrices) else 0):
        transformed = xp.solve(vectors, (matrices + 0j) @ vectors)
        vectors = vectors + vectors @ (_change(transformed) * _inverse_gaps(values))
    return values, signed_columns(unit(vectors, -2))


def sensitivity(values: Array) -> Array:
    """About the squared error in a matrix's eigenvectors, per squared relative error in it."""
    gaps = abs2(values[..., None, :] - values[..., None]) / energy(values, 1)[..., None, None]
    return ((1 - xp.eye(values.shape[-1], gaps)) / (gaps + TINY)).sum((-2, -1))


def _inverse_gaps(values: Array) -> Array:
    """1 / (λ_j − λ_i), or zero where the two are equal but for rounding."""
    gaps = values[..., None, :] - values[..., None]
    apart = abs(gaps) > xp.epsilon(values) ** 0.5 * abs(values[..., None])
    return apart / (gaps + ~apart)


def _change(array: Array) -> Array:
    """Zero, with the derivatives of the array."""
    return array - xp.detached(array)
