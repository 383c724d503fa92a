"""Judging fits by data that they did not see: hidden entries, or the other half of the data.

Both ways give each candidate's squared errors, as shares of the energy of all that was held out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._fitting.options import recorded
from .._fitting.outliers import fitted_values
from .._formats.tensors import Model
from .._input.stack import Stack, matrices
from .._linalg import abs2, orthonormal
from .._storage.in_memory import InMemory
from .._storage.slices import open_slices
from .condensing import Condensed
from .fitted import fitted_data
from .resampling import Half, refit_options


def by_entries(
    solvers: Sequence[Callable[..., Model]],
    models: Sequence[Model],
    stack: Stack,
    share: float,
    rng: np.random.Generator,
) -> list[Array]:
    """Hide a share of the entries, and predict them. ``models`` are the fits to all the data."""
    masks = matrices(stack.mask) if stack.mask else [np.ones(shape, bool) for shape in stack.shapes]
    observed = [xp.to_numpy(mask) for mask in masks]
    hidden = [_hide(mask, share, stack.layout.square, rng) for mask in observed]
    if not any(mask.any() for mask in hidden):
        raise ValueError("The slices are too small to hide entries in. Raise held_out.")
    training = _masked(stack, [seen & ~mask for seen, mask in zip(observed, hidden, strict=True)])
    test = _masked(stack, hidden)
    trained = [solve(training) for solve in solvers]
    weights = _robust_weights(models, trained, stack, test)
    return [_losses(model, test, weights) for model in trained]


def by_columns(
    solve: Callable[..., Model], model: Model, data: Condensed, pair: Sequence[Half]
) -> Array:
    """PARAFAC2 without a mask: fit each half, and predict the other's columns through its C."""
    sums = []
    for training, test in (pair, pair[::-1]):
        fixed = refit_options(model, training.slices)["fixed"]
        fit = solve(training.of(data.stack), fixed=fixed)
        sums.append(_column_errors(fit, test.of(data.stack), data.lost / 2))
    errors, energies = (first + second for first, second in zip(*sums, strict=True))
    return errors / energies.sum()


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
    if not recorded(models[0]).get("robust"):
        return None
    losses = (tl.sort(_losses(model, test, None), axis=0) for model in trained)
    medians = [float(ranked[len(ranked) // 2]) for ranked in losses]
    with fitted_data(models[medians.index(min(medians))], stack) as fitted:
        return fitted.robust_weights


def _column_errors(model: Model, test: Stack, lost: Array) -> tuple[Array, Array]:
    """The squared error of predicting each column from the rest, and each column's energy.

    Leaving a column out only divides its residuals by one minus its leverage. ``lost`` is the
    energy that the columns lack.
    """
    data = open_slices(test.less_means_of(model), 1)
    basis = orthonormal(xp.asarray(family_of(model).named(model)["C"], test.like))
    inside, _ = data.split(basis)
    residuals = data.squares(inside, basis)[1] * data.scale**2 + lost
    energies = data.squares(inside, 0 * basis)[1] * data.scale**2 + lost
    spare = 1 - (basis**2).sum(1)
    predictable = (spare > math.sqrt(test.exact)) & (residuals < spare**2 * energies)
    return tl.where(predictable, residuals / spare**2, energies), energies


def _hide(
    observed: np.ndarray, share: float, mirrored: bool, rng: np.random.Generator
) -> np.ndarray:
    draws = rng.random(observed.shape)
    if mirrored and draws.shape[0] == draws.shape[1]:
        draws = np.triu(draws) + np.triu(draws, 1).T
    hidden = observed & (draws < share)
    left = observed & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)  # never a whole line
