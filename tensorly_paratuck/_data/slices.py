"""The interface between data and solvers, and its implementation for an array in memory.

Slices lie along axis 0 here, and factors carry a leading axis over starts: A is (n, I, R),
B is (n, J, S), and the cores M are (n, K, R, S).
"""

from typing import NamedTuple, Protocol

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, adjoint, energy, flatten, outer, stack_rows


class Summary(NamedTuple):
    """What one pass learns about slices E_k, which are the data or its residual."""

    cost: Array  # Σ ‖E_k‖², (n,)
    left: Array  # Σ E_k conj(B) M_kᴴ, (n, I, R)
    right: Array  # Σ E_kᵀ conj(A M_k), (n, J, S)
    core: Array  # Aᴴ E_k conj(B), (n, K, R, S)


class Slices(Protocol):
    """K matrices of I×J, scaled to about one, and reached only through products."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(K, I, J)."""

    @property
    def like(self) -> Array:
        """An array with the backend, device and dtype to compute in."""

    def core(self, A: Array, B: Array) -> Array:
        """Aᴴ T_k conj(B)."""

    def summarise(self, A: Array, M: Array, B: Array, residual: bool = True) -> Summary:
        """Summarise T_k − A M_k Bᵀ or, without ``residual``, T_k itself."""


class Dense(NamedTuple):
    """Slices in one array. Missing entries are zero in ``values`` and in ``mask``."""

    values: Array
    mask: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self.values.shape
        return count, rows, columns

    @property
    def like(self) -> Array:
        return self.values

    def core(self, A: Array, B: Array) -> Array:
        return _core(self.values, A, B)

    def summarise(self, A: Array, M: Array, B: Array, residual: bool = True) -> Summary:
        return _summarise(self, A, M, B, residual=residual)


def times_right(slices: Array, matrix: Array) -> Array:
    """Slices (..., K, I, J) times a matrix (..., J, S), as one large product."""
    product = stack_rows(slices) @ matrix
    return product.reshape((*product.shape[:-2], *slices.shape[-3:-1], matrix.shape[-1]))


@xp.stage
def _core(values: Array, A: Array, B: Array) -> Array:
    return adjoint(A)[:, None] @ times_right(values, B.conj())


@xp.stage
def _summarise(data: Dense, A: Array, M: Array, B: Array, *, residual: bool) -> Summary:
    AM = A[:, None] @ M
    E = data.values - times_right(AM, B.mT) if residual else data.values[None]
    if data.mask is not None:
        E = E * data.mask
    EB = times_right(E, B.conj())
    return from_products(energy(E, 3), EB, stack_rows(E).mT @ stack_rows(AM).conj(), A, M)


def from_products(cost: Array, EB: Array, right: Array, A: Array, M: Array) -> Summary:
    """Complete a summary from E_k conj(B), which is (n, K, I, S)."""
    left = (EB @ adjoint(M)).sum(1)
    return Summary(cost, left, right, adjoint(A)[:, None] @ EB)


def masked_metric(mask: Array, A: Array, B: Array) -> Array:
    """The Gram matrices (n, K, RS, RS) of A ⊗ B over each slice's observed entries."""
    (n, _, R), S = A.shape, B.shape[-1]
    rows, columns = flatten(outer(A.conj(), A)), flatten(outer(B.conj(), B))
    products = rows.mT[:, None] @ times_right(mask, columns)
    return products.reshape((n, -1, R, R, S, S)).swapaxes(3, 4).reshape((n, -1, R * S, R * S))


@xp.stage
def observed_shares(mask: Array, *, tied: bool) -> tuple[Array, Array]:
    """Weights (I, 1) and (J, 1) whose outer product is the mask's mean over the slices, roughly."""
    mean = mask.real.mean(0)
    rows, columns = mean.mean(1), mean.mean(0)
    if tied:
        rows = columns = (rows + columns) / 2
    scale = mean.mean() ** 0.5
    return rows[:, None] / scale + TINY, columns[:, None] / scale + TINY
