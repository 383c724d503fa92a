"""Telling gross outliers from signal, given a fit. The data is dense and in memory.

Noise often grows with the signal, so one scale for all residuals would take every tall peak for
an outlier. Each residual is measured against those of entries with a like fitted size instead.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import power_of_two
from .._input.stack import Stack
from .._linalg import TINY, abs2, flatten, stack_rows, times_right
from .._optimize.tuning import UNRESOLVED
from .._storage.batches import Dense, by_batch
from .._storage.in_memory import InMemory
from .._storage.slices import Slices

CUTOFF = 6  # median residuals, or four standard deviations of normal noise
DISCOUNTED = 0.5  # the weight under which an entry is reported as discounted
SMALLEST_BAND = 50  # entries, whose median is then good to about a sixth

# Residuals show gross outliers if those past GROSS medians hold this share of the squared error.
# Normal noise has none there, and the heavy tails of real counts hold less.
GROSS = 10
GROSS_SHARE = 0.6
HEAVY_TAILS = 8  # the kurtosis under which that need not be checked; normal noise has 3
SAMPLE = 2**16  # entries that suffice to judge by
SAMPLE_ROWS = 64  # and rows of each slice


def fitted_values(lefts: list[Array], right: Array) -> list[Array]:
    """The slices L_k Rᵀ of each batch."""
    return [times_right(left, right.mT) for left in lefts]


def offsets(data: Slices) -> list[Array]:
    """What centring has subtracted from each batch, in a shape that broadcasts against it."""
    if data.means is None:
        return [0.0] * len(data.batches)
    means = data.means / data.scale
    if data.gains is None:
        return [means] * len(data.batches)
    return [gain[0, :, None, None] * means for gain in by_batch(data.gains[None], data.batches)]


def has_own_means(stack: Stack) -> bool:
    """Whether the means are to be estimated, rather than taken from a model."""
    return stack.centre and stack.means is None


def load_with_outliers(stack: Stack, least_rows: int) -> InMemory:
    """Slices whose largest entries may dwarf the signal, as a fill value of 1e36 would.

    They are scaled by their median size. Their own means stay zero until they are reweighted.
    """
    data = InMemory.load(stack, least_rows)
    if has_own_means(stack):
        uncentred = InMemory.load(replace(stack, centre=False), least_rows)
        data = replace(uncentred, stack=stack, means=xp.zeros((stack.shape[2],), stack.like))
    size = power_of_two(median_residual(data, [0 * X.values for X in data.batches]) or 1.0)
    batches = tuple(Dense(X / size, W) for X, W in data.batches)
    return replace(data, batches=batches, scale=data.scale * size)


@xp.stage
def robust_weight(size: Array, cutoff: float = CUTOFF) -> Array:
    """u = min(1, (cutoff / size)⁴), for residuals of so many medians.

    It never underflows to zero, since an outlier still counts as observed.
    """
    return ((size / cutoff).clip(1.0, None) ** -4).clip(xp.epsilon(size) ** 5, None)


def robust_weights(data: Slices, fitted: list[Array]) -> list[Array]:
    """The loss's u (k, I, J) for each batch, and one for what is not observed."""
    return [robust_weight(size) for size in standardised_residuals(data, fitted)]


def discounted_count(weights: list[Array]) -> int:
    return sum(int((part < DISCOUNTED).sum()) for part in weights)


def standardised_residuals(data: Slices, fitted: list[Array], least: float = 0.0) -> list[Array]:
    """The size of each residual, in medians of its band, or in ``least`` if that is larger.

    The lowest band has the half of the entries with the smallest fitted size, the next has half
    of the rest, and so on. A slice or a column that is noisier throughout is measured by its own
    noise.
    """
    parts = list(map(_sizes, data.batches, data.observed, fitted, offsets(data)))
    errors, signals, counted = (list(part) for part in zip(*parts, strict=True))
    count = sum(int(marks.sum()) for marks in counted)
    if not count:
        return [0 * part for part in errors]
    edges = [0]
    while count - edges[-1] >= 2 * SMALLEST_BAND:
        edges.append((edges[-1] + count) // 2)
    edges.append(count)
    exact = max(data.stack.exact, UNRESOLVED)
    return _standardised(errors, signals, counted, data.observed, exact, least, edges=tuple(edges))


def median_residual(data: Slices, fitted: list[Array]) -> float:
    """Over all the bands together."""
    parts = map(_sizes, data.batches, data.observed, fitted, offsets(data))
    errors, _, counted = (_joined(part) for part in zip(*parts, strict=True))
    return float(median(errors, xp.asarray(counted, errors)))


@xp.stage
def _sizes(batch: Dense, observed: Array, fitted: Array, offset: Array) -> tuple[Array, ...]:
    """Of the residuals and of the uncentred fit, and which entries count towards the medians."""
    errors = abs(batch.values - fitted) * observed
    if batch.weights is not None:
        errors = errors * batch.weights**0.5
    # Sparse counts are mostly zeros that any model fits, beside which all else would stand out.
    nonzero = abs(batch.values + offset) > 100 * xp.epsilon(errors) * abs(offset)
    return errors, abs(fitted + offset) * observed, nonzero & (observed > 0)


@xp.stage
def _standardised(
    errors: list[Array],
    signals: list[Array],
    counted: list[Array],
    observed: list[Array],
    exact: float,
    least: float,
    *,
    edges: tuple[int, ...],
) -> list[Array]:
    keys = tl.where(_joined(counted), _joined(signals), math.inf)
    order = tl.argsort(keys, axis=0)
    ranked = _joined(errors)[order]
    rounding = exact * keys[order[edges[-1] - 1]] + TINY
    bands = []
    for first, end in itertools.pairwise(edges):
        middle = tl.sort(ranked[first:end], axis=0)[(end - first) // 2]
        bands.append((keys[order[first]], (middle + rounding).clip(least, None)))
    sizes = []
    for error, signal, seen in zip(errors, signals, observed, strict=True):
        scale = bands[0][1]
        for lowest_signal, middle in bands[1:]:
            scale = tl.where(signal > lowest_signal, middle, scale)
        size = error / scale
        sizes.append(size / median(flatten(size), flatten(seen)).clip(1.0, None)[:, None, None])
    columns, seen = (tl.concatenate(list(map(stack_rows, parts))).mT for parts in (sizes, observed))
    column_medians = median(columns, seen).clip(1.0, None)
    return [size / column_medians for size in sizes]


def _joined(parts: Sequence[Array]) -> Array:
    return tl.concatenate([part.reshape((-1,)) for part in parts])


def median(values: Array, observed: Array) -> Array:
    """Along the last axis, over the entries where ``observed`` is 1."""
    ranked = tl.sort(tl.where(observed > 0, values, math.inf), axis=-1)
    places = (0 * observed + 1).cumsum(-1)
    count = observed.sum(-1, keepdims=True)
    middle = (places > count / 2) & (places <= count / 2 + 1) & (count > 0)
    return tl.where(middle, ranked, 0.0).sum(-1)


def shows_outliers(data: Slices, lefts: list[Array], right: Array) -> bool:
    """Whether a few residuals, far beyond the others of their row and column, hold the error.

    Every plain fit asks this, so it looks at a sample only.
    """
    at = max(range(len(lefts)), key=lambda at: len(lefts[at]))
    batch = data.batches[at]
    K, I, J = batch.shape
    step = max(1, K * J // (SAMPLE // min(I, SAMPLE_ROWS)))
    rows = SAMPLE // J + SAMPLE_ROWS
    squares, kurtosis = _sampled_squares(batch, lefts[at], right, step=step, rows=rows)
    if not float(kurtosis) > HEAVY_TAILS:
        return False
    share = _gross_share(squares, data.observed[at], batch.values, step=step, rows=rows)
    return float(share) > GROSS_SHARE


@xp.stage
def _sampled_squares(
    batch: Dense, left: Array, right: Array, *, step: int, rows: int
) -> tuple[Array, Array]:
    """The squared residuals of every so many slices' first rows, and their kurtosis."""
    squares = abs2(batch.values[::step, :rows] - left[::step, :rows] @ right.mT)
    if batch.weights is not None:
        squares = squares * batch.weights[::step, :rows]
    return squares, (squares * squares).mean() / (squares.mean() ** 2 + TINY**2)


@xp.stage
def _gross_share(squares: Array, observed: Array, values: Array, *, step: int, rows: int) -> Array:
    counted = (observed * (values != 0))[::step, :rows]
    sizes = squares**0.5 * counted
    for axes in [(0, 1), (0, 2), (1, 2)]:  # columns, rows and slices may differ in their noise
        means = sizes.sum(axes, keepdims=True) / (counted.sum(axes, keepdims=True) + TINY)
        sizes = sizes / (means + TINY)
    gross = sizes > GROSS * median(sizes.reshape((-1,)), counted.reshape((-1,)))
    return (sizes**2 * gross).sum() / ((sizes**2).sum() + TINY)
