"""Complete, evenly weighted slices for the starts, filled in from a fit of low rank."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, flatten, orthonormal, rough_polar, stack_rows, times_right
from .._probes import generic
from .._storage.batches import Dense
from .._storage.in_memory import InMemory
from .compression import Known, compress, refitted, truncated

RIDGE = 0.01  # of each column's variance, added to the covariance's diagonal
ROUNDS = 40  # enough for a start, with 30% of the entries missing

# From complete slices and its last state, a smoother gives fitted slices and its next state.
Smoother: TypeAlias = Callable[[list[Array], Any], tuple[list[Array], Any]]
Clip: TypeAlias = Callable[[list[Array]], list[Array]]
LowRank: TypeAlias = Callable[[Any], tuple[Smoother, Any]]


def completed(data: Any, low_rank: LowRank) -> InMemory:
    """The slices, drawn towards a fit of low rank wherever their weight is under one."""
    return _holding(data, _filled(data, low_rank_fit(data, low_rank), list))


def low_rank_fit(data: Any, low_rank: LowRank, clip: Clip = list) -> list[Array]:
    """Each batch of a fit to the weighted entries, whose residuals count as ``clip`` has them."""
    fitted = [_slice_means(batch) for batch in data.batches]
    smooth, state = low_rank(_holding(data, _filled(data, fitted, clip)))
    for _ in range(ROUNDS):
        fitted, state = smooth(_filled(data, fitted, clip), state)
    return fitted


def _filled(data: InMemory, fitted: list[Array], clip: Clip) -> list[Array]:
    residuals = clip([X.values - Y for X, Y in zip(data.batches, fitted, strict=True)])
    return list(map(_blended, data.batches, fitted, residuals))


def _holding(data: InMemory, values: list[Array]) -> InMemory:
    return replace(data, batches=tuple(map(Dense, values)), weighted=False)


@xp.stage
def _slice_means(data: Dense) -> Array:
    weights = 0 * data.values.real + 1 if data.weights is None else data.weights
    means = flatten(data.values * weights).sum(-1) / (flatten(weights).sum(-1) + TINY)
    return means[:, None, None]


@xp.stage
def _blended(data: Dense, fitted: Array, residual: Array) -> Array:
    return fitted + (residual if data.weights is None else data.weights.clip(0, 1) * residual)


def both_modes(ranks: tuple[int, int], known: Known, data: Any) -> tuple[Smoother, Any]:
    """The Tucker-2 model, which shares a subspace among the rows and one among the columns."""

    def smooth(values: list[Array], fit: Any) -> tuple[list[Array], Any]:
        fitted, fit = step(values[0], fit)
        return [fitted], fit

    step = partial(refitted, moving=(known.left is None, known.right is None), tied=known.tied)
    return smooth, truncated(compress(data, ranks, known), ranks=ranks, tied=known.tied)


@xp.stage
def shared_columns(values: list[Array], basis: Array) -> tuple[list[Array], Array]:
    """The smoother that shares a subspace among the columns only."""
    scores = [stack_rows(X) @ basis for X in values]
    image: Array = sum(stack_rows(X).mT @ Y for X, Y in zip(values, scores, strict=True))
    basis = rough_polar(image / (abs(image).sum(0) + TINY))
    return [times_right(times_right(X, basis), basis.mT) for X in values], basis


def gaussian_rows(count: int, data: Any) -> tuple[Smoother, Any]:
    """All rows as Gaussian, with a covariance of rank ``count`` plus a diagonal.

    Filling gaps from this converges to their conditional means. A plain fit of low rank would
    spend its components on the few columns that hold most of the energy, and could not fill those.
    """
    values = [batch.values for batch in data.batches]
    basis = orthonormal(generic((data.stack.shape[2], count), values[0]))
    return _shrunk_columns, basis


@xp.stage
def _shrunk_columns(values: list[Array], basis: Array) -> tuple[list[Array], Array]:
    """Probabilistic PCA of the standardised columns, with one step of subspace iteration."""
    rows = tl.concatenate([stack_rows(X) for X in values])
    scales = tl.sqrt((rows * rows).sum(0)) + TINY
    rows = rows / scales
    basis = orthonormal(rows.mT @ (rows @ basis) + RIDGE * basis)
    scores = rows @ basis
    gram = scores.mT @ scores
    J, count = basis.shape
    noise = RIDGE + abs((rows * rows).sum() - tl.trace(gram)) / max(J - count, 1)
    shrink = xp.solve(gram + noise * xp.eye(count, gram), gram)
    inward, outward = basis / scales[:, None], shrink @ basis.mT * scales
    return [times_right(times_right(X, inward), outward) for X in values], basis
