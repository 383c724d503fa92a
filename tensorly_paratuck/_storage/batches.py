"""Slices of one shape in memory, dense or sparse, and their products with factors.

Slices lie along axis 0, and factors carry a leading axis over starts: A is (n, I, R), B is
(n, J, S), and the cores M are (n, K, R, S).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .. import _backend as xp
from .._backend import Array
from .._input.stack import sparse_work
from .._linalg import abs2, adjoint, energy, stack_rows, times_right


class Dense(NamedTuple):
    """Slices in one array. Missing entries are zero in ``values`` and in ``weights``."""

    values: Array  # (K, I, J)
    weights: Array = None  # of the squared errors

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self.values.shape
        return count, rows, columns

    @property
    def like(self) -> Array:
        return self.values

    @property
    def work(self) -> int:
        return math.prod(self.shape)

    def gram(self) -> Array:
        """Σ X_kᵀ X_k."""
        rows = stack_rows(self.values)
        return rows.mT @ rows

    def energies(self) -> Array:
        """(K,)."""
        return energy(self.values if self.weights is None else self.values * self.weights**0.5)

    def times(self, right: Array) -> Array:
        """X_k times (n, J, S), as (n, K, I, S)."""
        return times_right(self.values, right)

    def pulled(self, left: Array) -> Array:
        """Σ X_kᵀ times (n, K, I, S), as (n, J, S)."""
        return (stack_rows(left).mT @ stack_rows(self.values)).mT

    def turned(self, left: Array) -> Array:
        """The transposes of (K, I, w) times X_k, as (K, w, J)."""
        return left.mT @ self.values

    def adjusted(self, rows: Array, means: Array | None, gains: Array) -> "Dense":
        """Less ``means`` in the ``rows`` (K, I) that are 1, and times each slice's gain."""
        values = self.values if means is None else self.values - rows[..., None] * means
        return Dense(values * gains[:, None, None], self.weights)


class Sparse(NamedTuple):
    """The same for sparse slices under one another, less a part of rank one that centres them."""

    rows: Any  # (K I, J)
    slices: int
    offset: tuple[np.ndarray, np.ndarray] | None = None  # (K, I) and (J,)
    weights: None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.slices, self.rows.shape[0] // self.slices, self.rows.shape[1]

    @property
    def like(self) -> Array:
        return self.rows.data

    @property
    def work(self) -> int:
        return sparse_work(math.prod(self.shape), self.rows.nnz)

    def gram(self) -> Array:
        gram = (self.rows.T @ self.rows).toarray()
        if self.offset is None:
            return gram
        left, right = self.offset[0].ravel(), self.offset[1]
        cross = np.outer(self.rows.T @ left - (left @ left) / 2 * right, right)
        return gram - cross - cross.T

    def energies(self) -> Array:
        ends = self.rows.indptr[:: self.shape[1]]
        own = np.array([energy(part, 1) for part in np.split(self.rows.data, ends[1:-1])])
        if self.offset is None:
            return own
        left, right = self.offset
        inner = (self.rows @ right).reshape(left.shape)
        return abs(own + (left * (left * (right @ right) - 2 * inner)).sum(1))

    def times(self, right: Array) -> Array:
        product = np.stack([(self.rows @ b).reshape((*self.shape[:2], -1)) for b in right])
        if self.offset is not None:
            product -= self.offset[0][..., None] * (self.offset[1] @ right)[:, None, None]
        return product

    def pulled(self, left: Array) -> Array:
        product = np.stack([self.rows.T @ rows for rows in stack_rows(left)])
        if self.offset is not None:
            sums = self.offset[0].ravel() @ stack_rows(left)
            product -= self.offset[1][:, None] * sums[:, None]
        return product

    def turned(self, left: Array) -> Array:
        I = self.shape[1]
        product = np.stack([Q.T @ self.rows[k * I : (k + 1) * I] for k, Q in enumerate(left)])
        if self.offset is not None:
            product -= (left.mT @ self.offset[0][..., None]) * self.offset[1]
        return product

    def adjusted(self, rows: Array, means: Array | None, gains: Array) -> "Sparse":
        matrix, ends = self.rows, self.rows.indptr[:: self.shape[1]]
        data = matrix.data * np.repeat(gains, np.diff(ends))
        matrix = scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
        return Sparse(
            matrix, self.slices, None if means is None else (rows * gains[:, None], means)
        )


Batch: TypeAlias = Dense | Sparse


def dense(batch: Batch) -> Dense:
    """For options that sparse data has refused already."""
    assert isinstance(batch, Dense)
    return batch


def sparse_rows(matrices: Sequence[Any], rows: int, dtype: str) -> Any:
    """Sparse matrices under one another, each padded to so many rows."""
    parts = []
    for matrix in matrices:
        # Repeated entries add up in the matrix's own dtype, where True and True make True.
        part = scipy.sparse.csr_array(matrix, copy=True)
        part.sum_duplicates()
        part.resize((rows, part.shape[1]))
        parts.append(part)
    return scipy.sparse.vstack(parts, "csr", dtype)


def height_groups(heights: Sequence[int], least_rows: int) -> list[list[int]]:
    """Group slices so that padding at most doubles any. Those under ``least_rows`` go last."""
    groups: list[list[int]] = []
    for k in sorted(range(len(heights)), key=lambda k: heights[k]):
        if heights[k] >= least_rows:
            if not groups or heights[k] > 2 * heights[groups[-1][0]]:
                groups.append([])
            groups[-1].append(k)
    short = [k for k, rows in enumerate(heights) if rows < least_rows]
    return [sorted(group) for group in (*groups, short) if group]


def by_batch(array: Array, batches: Sequence[Any]) -> list[Array]:
    """Split an array (n, K, ...) over the slices into one part for each batch."""
    first = 0
    return [array[:, first : (first := first + batch.shape[0])] for batch in batches]


def entries(batches: Sequence[Batch]) -> int:
    return sum(math.prod(batch.shape) for batch in batches)


class Summary(NamedTuple):
    """What one pass learns about the weighted residuals E_k."""

    costs: Array  # ‖E_k‖², (n, K)
    left: Array  # Σ E_k conj(B) M_kᴴ, (n, I, R)
    right: Array  # Σ E_kᵀ conj(A M_k), (n, J, S)
    core: Array  # Aᴴ E_k conj(B), (n, K, R, S)


@xp.stage
def core(data: Batch, A: Array, B: Array) -> Array:
    """Aᴴ T_k conj(B), with the entries weighted."""
    data = data if data.weights is None else Dense(dense(data).values * data.weights)
    return adjoint(A)[:, None] @ data.times(B.conj())


@xp.stage
def summary(data: Batch, A: Array, M: Array, B: Array, *, mode: str = "precise") -> Summary:
    """Summarise T_k − A M_k Bᵀ, or with the mode "data" T_k itself.

    The mode "quick" never forms the residual, so its costs resolve only to the energy's rounding.
    """
    AM = A[:, None] @ M
    if isinstance(data, Dense) and mode != "data" and (mode != "quick" or data.weights is not None):
        plain = data.values - times_right(AM, B.mT)
        E = plain if data.weights is None else plain * data.weights
        EB, costs = times_right(E, B.conj()), inner(E, plain)
        right = stack_rows(E).mT @ stack_rows(AM).conj()
        return Summary(costs, _left(EB, M), right, adjoint(A)[:, None] @ EB)
    TB, costs = data.times(B.conj()), data.energies()[None]
    left, right, inside = _left(TB, M), data.pulled(AM.conj()), adjoint(A)[:, None] @ TB
    if mode == "data":
        return Summary(costs, left, right, inside)
    aM, Mb = (adjoint(A) @ A)[:, None] @ M, times_right(M, B.mT @ B.conj())
    rest = inside - times_right(aM, B.mT @ B.conj())
    left, right = left - A @ _left(Mb, M), right - B @ (stack_rows(M).mT @ stack_rows(aM).conj())
    return Summary(abs(costs - inner(M, inside + rest)), left, right, rest)


@xp.stage
def squares(data: Batch, left: Array, right: Array) -> tuple[Array, Array]:
    """The weighted squares of X_k − L_k Rᵀ, summed in each row (K, I) and in each column (J,)."""
    if isinstance(data, Dense):
        power = abs2(data.values - times_right(left, right.mT))
        power = power if data.weights is None else power * data.weights
        return power.sum(-1), power.sum((0, 1))
    if data.offset is not None:  # centring is one more component
        left = np.concatenate([left, data.offset[0][..., None]], axis=-1)
        right = np.concatenate([right, data.offset[1][:, None]], axis=-1)
    own, L = abs(data.rows).power(2), stack_rows(left)
    rows = own.sum(1) + xp.dot(L, L @ (right.T @ right.conj()) - 2 * (data.rows @ right.conj()))
    columns = own.sum(0) + xp.dot(right, right @ (L.T @ L.conj()) - 2 * (data.rows.T @ L.conj()))
    return np.maximum(rows.real, 0).reshape(left.shape[:2]), np.maximum(columns.real, 0)


def inner(left: Array, right: Array) -> Array:
    """The real inner products of matrices."""
    shape = (*left.shape[:-2], -1)
    return xp.dot(left.reshape(shape), right.reshape(shape)).real


def _left(EB: Array, M: Array) -> Array:
    return (EB @ adjoint(M)).sum(1)
