"""Judging fits by data that they did not see: hidden entries, or the other half of the slices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._fitting.loss import Loss
from .._fitting.matching import matched_cosines
from .._fitting.outliers import fitted_values
from .._formats.tensors import Model
from .._input.stack import Stack, matrices
from .._linalg import abs2, orthonormal
from .._storage.in_memory import InMemory
from .._storage.slices import open_slices
from .condensing import Condensed
from .fitted import fitted_data


class Trial(NamedTuple):
    """How one rank did."""

    losses: Array  # squared errors, as shares of the energy of all that was held out
    agreement: float  # between the fits to two halves of the slices


def by_entries(
    solve: Callable[..., Model],
    ranks: Sequence[Any],
    stack: Stack,
    models: Sequence[Model],
    share: float,
    rng: np.random.Generator,
) -> list[Trial]:
    """Hide a share of the entries, and predict them. ``models`` are the fits to all the data."""
    split = _split(stack, share, rng)
    trained = [solve(split.training, rank) for rank in ranks]
    weights = _robust_weights(models, trained, stack, split.test)
    pairs = (_on_halves(partial(solve, rank=rank), stack, split.halves) for rank in ranks)
    return [
        Trial(_losses(model, split.test, weights), _agreement(pair))
        for model, pair in zip(trained, pairs, strict=True)
    ]


def by_columns(
    solve: Callable[..., Model], ranks: Sequence[Any], data: Condensed, rng: np.random.Generator
) -> list[Trial]:
    """PARAFAC2 without a mask: fit half of the slices, and predict the others' columns by its C."""
    halves = np.array_split(rng.permutation(data.stack.shape[0]), 2)
    trials = []
    for rank in ranks:
        if (pair := _on_halves(partial(solve, rank=rank), data.stack, halves)) is None:
            raise ValueError(
                f"compare_ranks judges sparse and on-disk data by fits to halves of its slices, "
                f"and a half cannot be fitted at rank {rank}. Load the data into dense arrays."
            )
        tests = [_some(data.stack, half) for half in reversed(halves)]
        sums = [_column_errors(*own, data.lost / 2) for own in zip(pair, tests, strict=True)]
        errors, energies = (first + second for first, second in zip(*sums, strict=True))
        trials.append(Trial(errors / energies.sum(), _agreement(pair)))
    return trials


class Split(NamedTuple):
    """The hidden entries and the halves, which all ranks share."""

    training: Stack
    test: Stack
    halves: list[np.ndarray]  # of the slices' indices


def _split(stack: Stack, share: float, rng: np.random.Generator) -> Split:
    if stack.mask is None:
        observed = [np.ones(shape, bool) for shape in stack.shapes]
    else:
        observed = [xp.to_numpy(mask) for mask in matrices(stack.mask)]
    hidden = [_hide(mask, share, stack.layout.square, rng) for mask in observed]
    if not any(mask.any() for mask in hidden):
        raise ValueError("The slices are too small to hide entries in. Raise held_out.")
    kept = [seen & ~mask for seen, mask in zip(observed, hidden, strict=True)]
    halves = np.array_split(rng.permutation(len(observed)), 2)
    return Split(_masked(stack, kept), _masked(stack, hidden), halves)


def _masked(stack: Stack, masks: list[np.ndarray]) -> Stack:
    return replace(stack, mask=Stack(masks, None, "numpy", "float64"), whole=True)


def _losses(model: Model, test: Stack, weights: list[Array] | None) -> Array:
    """The weighted squared error at each hidden entry, as a share of those entries' energy."""
    data = InMemory.load(test.less_means_of(model), 1)
    hidden = data.observed
    if weights is not None:
        data = data.reweighted(weights)
    parts = zip(
        data.batches, fitted_values(*family_of(model).sides(model, data)), hidden, strict=True
    )
    squares = [(W * abs2(X - Y))[marks > 0] for (X, W), Y, marks in parts]
    return tl.concatenate(squares) / data.energies.sum()


def _robust_weights(
    models: Sequence[Model], trained: Sequence[Model], stack: Stack, test: Stack
) -> list[Array] | None:
    """One set for all the ranks, or each would discount the entries that it predicts badly.

    They come from the fit to all the data, at the rank whose median error in the test is least.
    """
    if not Loss.of(models[0]).robust:
        return None
    losses = (tl.sort(_losses(model, test, None), axis=0) for model in trained)
    medians = [float(ranked[len(ranked) // 2]) for ranked in losses]
    with fitted_data(models[medians.index(min(medians))], stack) as fitted:
        return fitted.robust_weights


def _on_halves(
    solve: Callable[..., Model], stack: Stack, halves: list[np.ndarray]
) -> list[Model] | None:
    """A fit of each half of the slices; ``None`` if one is empty, or too small for the options."""
    try:
        return [solve(_some(stack, half)) for half in halves]
    except ValueError:
        return None


def _agreement(pair: list[Model] | None) -> float:
    if pair is None:
        return math.nan
    shared = map(family_of(pair[0]).shared, pair)
    return float(np.mean(np.concatenate(list(map(matched_cosines, *shared)))))


def _column_errors(model: Model, test: Stack, lost: Array) -> tuple[Array, Array]:
    """The squared error of predicting each column from the rest, and each column's energy.

    Leaving a column out only divides its residuals by one minus its leverage. ``lost`` is the
    energy that the columns lack.
    """
    data = open_slices(test.less_means_of(model), 1)
    basis = orthonormal(xp.asarray(family_of(model).shared(model)[0], test.like))
    inside, _ = data.split(basis)
    residuals = data.squares(inside, basis)[1] * data.scale**2 + lost
    energies = data.squares(inside, 0 * basis)[1] * data.scale**2 + lost
    spare = 1 - (basis**2).sum(1)
    predictable = (spare > math.sqrt(test.exact)) & (residuals < spare**2 * energies)
    return tl.where(predictable, residuals / spare**2, energies), energies


def _some(stack: Stack, chosen: np.ndarray) -> Stack:
    if not len(chosen):
        raise ValueError("There are no slices.")
    slices = matrices(stack)
    return replace(
        stack,
        parts=[slices[k] for k in chosen],
        axis=None,
        mask=stack.mask and _some(stack.mask, chosen),
        sigma=stack.sigma and _some(stack.sigma, chosen),
        gains=None if stack.gains is None else stack.gains[chosen],
        padded_heights=None,
        labels=stack.layout.shared(stack.labels),
    )


def _hide(
    observed: np.ndarray, share: float, mirrored: bool, rng: np.random.Generator
) -> np.ndarray:
    draws = rng.random(observed.shape)
    if mirrored and draws.shape[0] == draws.shape[1]:
        draws = np.triu(draws) + np.triu(draws, 1).T
    hidden = observed & (draws < share)
    left = observed & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)  # never a whole line
