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
from .._storage import batches as products
from .._storage.batches import Dense
from .._storage.slices import Slices
from .compression import Compressed, Known, compress, next_bases, truncated

RIDGE = 0.01  # of each column's variance, added to the covariance's diagonal
ROUNDS = 40  # enough for a start, with 30% of the entries missing

# From complete slices and its last state, a smoother gives fitted slices and its next state.
Smoother: TypeAlias = Callable[[list[Array], Any], tuple[list[Array], Any]]
# A model of low rank gives its smoother, and the first state for some complete slices.
LowRank: TypeAlias = Callable[[Slices], tuple[Smoother, Any]]


def completed(data: Slices, low_rank: LowRank) -> Slices:
    """The slices, drawn towards a fit of low rank wherever their weight is under one.

    This is expectation-maximisation: fill the gaps from the fit, and refit the filled slices.
    """
    if not data.weighted:
        return data
    filled = [_blended(batch, _slice_means(batch)) for batch in data.batches]
    smooth, state = low_rank(_holding(data, filled))
    for _ in range(ROUNDS):
        fitted, state = smooth(filled, state)
        filled = list(map(_blended, data.batches, fitted))
    return _holding(data, filled)


def _holding(data: Slices, values: list[Array]) -> Slices:
    return replace(data, batches=tuple(map(Dense, values)), weighted=False)


@xp.stage
def _slice_means(data: Dense) -> Array:
    """The weighted mean of each slice, as (K, 1, 1)."""
    weights = 0 * data.values.real + 1 if data.weights is None else data.weights
    means = flatten(data.values * weights).sum(-1) / (flatten(weights).sum(-1) + TINY)
    return means[:, None, None]


@xp.stage
def _blended(data: Dense, fitted: Array) -> Array:
    """w X + (1 − w) times the fit, with the weights w cut off at one."""
    if data.weights is None:
        return data.values
    return fitted + data.weights.clip(0, 1) * (data.values - fitted)


def both_modes(ranks: tuple[int, int], known: Known, data: Slices) -> tuple[Smoother, Compressed]:
    """The Tucker-2 model, which shares a subspace among the rows and one among the columns."""
    moving = (known.left is None, known.right is None)
    smooth = partial(_refitted, moving=moving, tied=known.tied)
    return smooth, truncated(compress(data, ranks, known), ranks=ranks, tied=known.tied)


@xp.stage
def _refitted(
    values: list[Array], fit: Compressed, *, moving: tuple[bool, bool], tied: bool
) -> tuple[list[Array], Compressed]:
    """One step of subspace iteration on new values: their projection, and the new fit."""
    data = Dense(values[0])
    found = products.summary(data, fit.left[None], fit.core[None], fit.right[None], mode="data")
    U, V = next_bases(fit, found, moving, tied)
    fit = Compressed(products.core(data, U, V)[0], U[0], V[0])
    return [times_right(fit.left @ fit.core, fit.right.mT)], fit


@xp.stage
def shared_columns(values: list[Array], basis: Array) -> tuple[list[Array], Array]:
    """The smoother that shares a subspace (J, R) among the columns only."""
    scores = [stack_rows(X) @ basis for X in values]
    image: Array = sum(stack_rows(X).mT @ Y for X, Y in zip(values, scores, strict=True))
    basis = rough_polar(image / (abs(image).sum(0) + TINY))
    return [times_right(times_right(X, basis), basis.mT) for X in values], basis


def gaussian_rows(count: int, data: Slices) -> tuple[Smoother, Array]:
    """All rows as Gaussian, with a covariance of rank ``count`` plus a diagonal.

    Filling gaps from this converges to their conditional means. A plain fit of low rank would
    spend its components on the few columns that hold most of the energy, and could not fill those.
    """
    basis = orthonormal(generic((data.stack.shape[2], count), data.batches[0].values))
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
    to_scores = basis / scales[:, None]
    from_scores = shrink @ basis.mT * scales
    return [times_right(times_right(X, to_scores), from_scores) for X in values], basis
