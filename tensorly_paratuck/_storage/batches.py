"""Slices of one shape in memory, dense or sparse, and their products with factors.

Slices lie along axis 0, and factors carry a leading axis over starts: A is (n, I, R), B is
(n, J, S), and the cores M are (n, K, R, S).
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2, adjoint, energy, singular_bases, square_root, stack_rows, times_right
from .sparse_batch import Sparse

TALL = 1.5  # rows per column from which a square root of a slice saves more time than it takes


class Dense(NamedTuple):
    """Slices in one array. Missing entries are zero in ``values`` and in ``weights``."""

    values: Array  # (K, I, J), or (n, K, I, J) if each of n problems has its own
    weights: Array = None  # of the squared errors; (K, I, 1) if only whole rows are missing

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape[-3:]

    @property
    def like(self) -> Array:
        """An array with the slices' backend, dtype and device."""
        return self.values

    @property
    def work(self) -> int:
        """The multiplications in a product with one vector."""
        return math.prod(self.shape)

    def gram(self) -> Array:
        """Σ X_kᵀ X_k."""
        rows = stack_rows(self.values)
        return rows.mT @ rows

    def energies(self) -> Array:
        """The weighted squared norm of each slice, (K,)."""
        return energy(self.values if self.weights is None else self.values * self.weights**0.5)

    def times(self, right: Array) -> Array:
        """X_k times (n, J, S), as (n, K, I, S)."""
        return times_right(self.values, right)

    def transposed_times(self, left: Array) -> Array:
        """Σ X_kᵀ times (n, K, I, S), as (n, J, S)."""
        return (stack_rows(left).mT @ stack_rows(self.values)).mT

    @xp.stage
    def split(self, basis: Array) -> tuple[Array, Array]:
        """X_k times an orthonormal basis (J, w), and each slice's energy outside that basis."""
        inside = times_right(self.values, basis)
        rest = times_right(inside, basis.mT)
        rest -= self.values  # in place, to hold one copy of the data less
        return inside, energy(rest)

    @xp.stage
    def squares(self, left: Array, right: Array) -> tuple[Array, Array]:
        """The weighted squares of X_k − L_k Rᵀ, summed in each row (K, I) and each column (J,)."""
        power = abs2(self.values - times_right(left, right.mT))
        if self.weights is not None:
            power = power * self.weights
        return power.sum(-1), power.sum((0, 1))

    def shortened(self) -> "Dense":
        """Square roots of the cross-products, if the slices are tall and have no weights."""
        _, rows, columns = self.shape
        if self.weights is None and rows > TALL * columns:
            return Dense(square_root(self.values))
        return self


Batch: TypeAlias = Dense | Sparse


def weighs_entries(batch: Batch) -> bool:
    """Whether the weights differ within rows, so that cross-products do not determine the loss."""
    return batch.weights is not None and batch.weights.shape[-1] > 1


def dense(batch: Batch) -> Dense:
    """The batch, for options that have already been refused for sparse data."""
    assert isinstance(batch, Dense)
    return batch


def missing_rows(heights: Sequence[int], least_rows: int, like: Array) -> Array | None:
    """Weights (K, least_rows, 1) that leave out the rows that short slices lack, if any do."""
    if min(heights) >= least_rows:
        return None
    return xp.asarray(np.arange(least_rows) < np.c_[heights], like)[..., None]


def height_groups(heights: Sequence[int], least_rows: int) -> list[list[int]]:
    """Group slices so that padding at most doubles any. Those under ``least_rows`` go last."""
    groups: list[list[int]] = []
    short = []
    for k in sorted(range(len(heights)), key=lambda k: heights[k]):
        if heights[k] < least_rows:
            short.append(k)
        elif groups and heights[k] <= 2 * heights[groups[-1][0]]:
            groups[-1].append(k)
        else:
            groups.append([k])
    if short:
        groups.append(short)
    return [sorted(group) for group in groups]


def by_batch(array: Array, batches: Sequence[Batch | Array]) -> list[Array]:
    """Split an array (n, K, ...) over the slices into one part (n, k, ...) for each batch."""
    parts = []
    first = 0
    for batch in batches:
        last = first + batch.shape[0]
        parts.append(array[:, first:last])
        first = last
    return parts


def entries(batches: Sequence[Batch]) -> int:
    return sum(math.prod(batch.shape) for batch in batches)


@xp.stage
def energies(batches: tuple[Batch, ...]) -> Array:
    return tl.concatenate([batch.energies() for batch in batches])


@xp.stage
def sketched(batches: tuple[Batch, ...], basis: Array) -> tuple[Batch, ...]:
    """Q_kᵀ X_k, where Q_k spans X_k times ``basis`` (J, w), for the batches that this shortens.

    If it shortens none, the same tuple comes back.
    """
    sketches = list(batches)
    for at, batch in enumerate(batches):
        if isinstance(batch, Dense) and batch.weights is None and batch.shape[1] > basis.shape[1]:
            Q, _ = singular_bases(batch.times(basis[None])[0])
            sketches[at] = Dense(Q.mT @ batch.values)
    return batches if all(map(operator.is_, sketches, batches)) else tuple(sketches)


class Summary(NamedTuple):
    """The products of the weighted residuals E_k that one pass computes."""

    costs: Array  # ‖E_k‖², (n, K)
    left: Array  # Σ E_k conj(B) M_kᴴ, (n, I, R)
    right: Array  # Σ E_kᵀ conj(A M_k), (n, J, S)
    core: Array  # Aᴴ E_k conj(B), (n, K, R, S)

    def joined(self, other: "Summary") -> "Summary":
        """The summary of these slices followed by the other's."""
        return Summary(
            costs=tl.concatenate([self.costs, other.costs], axis=1),
            left=self.left + other.left,
            right=self.right + other.right,
            core=tl.concatenate([self.core, other.core], axis=1),
        )


@xp.stage
def core(data: Batch, A: Array, B: Array) -> Array:
    """Aᴴ T_k conj(B) as (n, K, R, S), with the entries weighted."""
    if data.weights is not None:
        data = Dense(dense(data).values * data.weights)
    return adjoint(A)[:, None] @ data.times(B.conj())


@xp.stage
def summary(data: Batch, A: Array, M: Array, B: Array, *, mode: str = "precise") -> Summary:
    """Summarise T_k − A M_k Bᵀ, or with the mode "data" T_k itself.

    The mode "quick" never forms the residual, so its costs carry the rounding of ‖T_k‖².
    """
    if mode == "data":
        return _of_data(data, A, M, B)
    if isinstance(data, Dense) and (mode == "precise" or data.weights is not None):
        return _of_residuals(data, A, M, B)
    return _less_model(_of_data(data, A, M, B), A, M, B)


def _of_residuals(data: Dense, A: Array, M: Array, B: Array) -> Summary:
    AM = A[:, None] @ M
    unweighted = data.values - times_right(AM, B.mT)
    E = unweighted if data.weights is None else unweighted * data.weights
    EB = times_right(E, B.conj())
    return Summary(
        costs=inner(E, unweighted),
        left=_left(EB, M),
        right=stack_rows(E).mT @ stack_rows(AM).conj(),
        core=adjoint(A)[:, None] @ EB,
    )


def _of_data(data: Batch, A: Array, M: Array, B: Array) -> Summary:
    TB = data.times(B.conj())
    return Summary(
        costs=data.energies().reshape((-1, data.shape[0])),
        left=_left(TB, M),
        right=data.transposed_times((A[:, None] @ M).conj()),
        core=adjoint(A)[:, None] @ TB,
    )


def _less_model(data: Summary, A: Array, M: Array, B: Array) -> Summary:
    """From the summary of the data to that of the residuals, through small Gram matrices."""
    gram_b = B.mT @ B.conj()
    aM = (adjoint(A) @ A)[:, None] @ M
    residual_core = data.core - times_right(aM, gram_b)
    return Summary(
        costs=abs(data.costs - inner(M, data.core + residual_core)),
        left=data.left - A @ _left(times_right(M, gram_b), M),
        right=data.right - B @ (stack_rows(M).mT @ stack_rows(aM).conj()),
        core=residual_core,
    )


def inner(left: Array, right: Array) -> Array:
    """The real inner products of matrices."""
    shape = (*left.shape[:-2], -1)
    return xp.dot(left.reshape(shape), right.reshape(shape)).real


def _left(EB: Array, M: Array) -> Array:
    """Σ EB_k M_kᴴ, (n, I, R)."""
    return (EB @ adjoint(M)).sum(1)
