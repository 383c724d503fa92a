"""Sparse slices stacked vertically, and their products with factors.

The entries are never scaled or centred themselves, so they can stay in the user's own arrays.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array, CompressedRows
from .._input.stack import sparse_work
from .._linalg import abs2, energy, stack_rows

DENSE_ENTRIES = 2**19  # that are made dense at a time: few enough to stay in the cache
BLAS_SPEEDUP = 20  # of a dense multiplication over a sparse one


class Sparse(NamedTuple):
    """Slice k is ``gains[k] * (matrix_k - own[k] meansᵀ)``. The methods are those of ``Dense``."""

    matrix: CompressedRows  # (K I, J), with empty rows as padding
    gains: Array  # (K,)
    own: Array  # (K, I): 1 for a slice's own rows, and 0 for padding
    like: Array
    means: Array = None  # (J,)
    weights: Array = None  # (K, I, 1), if the slices have fewer rows than the rank

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows = self.own.shape
        return count, rows, self.matrix.width

    @property
    def work(self) -> int:
        return sparse_work(math.prod(self.shape), len(self.matrix.values))

    def times(self, right: Array) -> Array:
        (n, J, S), (K, I, _) = right.shape, self.shape
        right = xp.contiguous(right.swapaxes(0, 1).reshape((J, n * S)))
        product = tl.concatenate([X @ right for _, X in _operands(self.matrix, right)])
        product = product.reshape((K, I, n * S))
        if self.means is not None:
            product -= self.own[..., None] * (self.means @ right)
        product *= self.gains[:, None, None]
        return tl.moveaxis(product.reshape((K, I, n, S)), 2, 0)

    def transposed_times(self, left: Array) -> Array:
        n, K, I, S = left.shape
        left = tl.moveaxis(left * self.gains[:, None, None], 0, 2).reshape((K * I, n * S))
        product: Array = sum(X.T @ left[rows] for rows, X in _operands(self.matrix, left))
        if self.means is not None:
            own = xp.asarray(self.own, left).reshape((-1,))
            product = product - self.means[:, None] * (own @ left)
        return product.reshape((-1, n, S)).swapaxes(0, 1)

    def gram(self) -> Array:
        identity = xp.eye(self.matrix.width, self.like)
        gains = (self.gains[:, None] * self.own).reshape((-1, 1))
        means = 0.0 if self.means is None else self.means
        runs = _operands(self.matrix, identity, dense=True)
        adjusted = (gains[rows] * (X - means) for rows, X in runs)
        return sum(X.mT @ X for X in adjusted)

    def dense(self) -> Array:
        """The slices (K, I, J) themselves, for a batch that is known to be small."""
        values = self.matrix._replace(values=xp.asarray(self.matrix.values, self.like)).dense()
        means = 0.0 if self.means is None else self.means
        return (self.gains[:, None] * self.own)[..., None] * (values.reshape(self.shape) - means)

    def cross_products(self, basis: Array) -> Iterator[Array]:
        """X_kᵀ X_k times a basis (J, w), for each slice. The work is in the basis's precision."""
        K, I, _ = self.shape
        means = 0 * basis[:, 0] if self.means is None else xp.asarray(self.means, basis)
        offset = means @ basis
        for k in range(K):
            own = xp.asarray(self.own[k, :, None], basis)
            product: Array = 0
            sums: Array = 0
            for rows, X in _operands(self.matrix.between(k * I, (k + 1) * I), basis):
                scores = X @ basis - own[rows] * offset
                product = product + xp.asarray(X.T @ scores, self.like)
                sums = sums + xp.asarray(scores, self.like).sum(0)
            yield self.gains[k] ** 2 * (product - xp.asarray(means, self.like)[:, None] * sums)

    def energies(self) -> Array:
        return self._row_energies(self._stored_squares()).sum(1)

    def split(self, basis: Array) -> tuple[Array, Array]:
        inside = self.times(basis[None])[0]
        return inside, (self.energies() - energy(inside)).clip(0, None)

    def squares(self, left: Array, right: Array) -> tuple[Array, Array]:
        """The squares of X_k − L_k Rᵀ, summed in each row (K, I) and in each column (J,)."""
        stored = self._stored_squares()
        rows = self._row_energies(stored)
        columns = (stored.T @ self._power.reshape((-1, 1)))[:, 0]
        if self.means is not None:
            columns = columns + self.means**2 * self._power.sum()
        left = left * self.own[..., None]
        by_row = left @ (right.mT @ right.conj()) - 2 * self.times(right.conj()[None])[0]
        gram = stack_rows(left).mT @ stack_rows(left).conj()
        by_column = right @ gram - 2 * self.transposed_times(left.conj()[None])[0]
        rows = rows + xp.dot(left, by_row).real
        columns = columns + xp.dot(right, by_column).real
        return rows.clip(0, None), columns.clip(0, None)

    @property
    def _power(self) -> Array:
        """What each row's squares are multiplied by, (K, I)."""
        return self.gains[:, None] ** 2 * self.own

    def _stored_squares(self) -> CompressedRows:
        """A sparse matrix of what each stored x adds to a zero's square: (x − m)² − m²."""
        values = xp.asarray(self.matrix.values, self.like)
        if self.means is None:
            return self.matrix._replace(values=abs2(values))
        return self.matrix._replace(values=values * (values - 2 * self.means[self.matrix.columns]))

    def _row_energies(self, stored: CompressedRows) -> Array:
        ones = xp.zeros((self.matrix.width, 1), self.gains) + 1
        of_zeros = 0.0 if self.means is None else (self.means**2).sum()
        return self._power * abs((stored @ ones).reshape(self.own.shape) + of_zeros)


def _operands(
    matrix: CompressedRows, other: Array, dense: bool = False
) -> Iterator[tuple[slice, Any]]:
    """Runs of rows in the dtype of ``other``, dense if that multiplies it more quickly.

    Dense products run on BLAS's threads, and sparse ones do not. Making an entry dense takes about
    as long as one sparse multiplication.
    """
    width = other.shape[1]
    sparse_time = len(matrix.values) * width
    dense_time = matrix.height * matrix.width * (1 + width / BLAS_SPEEDUP)
    dense = dense or dense_time < sparse_time
    step = max(1, DENSE_ENTRIES // matrix.width) if dense else matrix.height
    for first in range(0, matrix.height, step):
        run = matrix.between(first, first + step)
        run = run._replace(values=xp.asarray(run.values, other))
        yield slice(first, first + step), run.dense() if dense else run
