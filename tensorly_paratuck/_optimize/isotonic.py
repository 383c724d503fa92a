"""The nearest vectors with one peak. Isotonic regression is sequential, so it runs on the host."""

import numpy as np
import scipy.ndimage
import scipy.optimize

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY

BLUR = 0.04  # as a share of the rows: noise can hide a peak from the largest entry


def unimodal(vectors: Array, weights: Array, near: Array | None, lowest: float) -> Array:
    """The nearest vectors (..., rows, R) with one peak, and no entry under ``lowest``.

    Given its peak, the nearest vector is a regression. Each one tries the peak at its own largest
    entry and at that of ``near``, which is by default a blurred copy. ``weights`` are those of the
    squared differences, and zero for padding.
    """
    lines, weights = _lines(vectors), _lines(weights + 0 * vectors)
    present = weights > 0
    lines = np.where(present, lines, lines.min(1, keepdims=True))  # so the padding binds nothing
    if near is None:
        guide = scipy.ndimage.gaussian_filter1d(lines * weights, BLUR * lines.shape[1])
    else:
        guide = _lines(near)
    first, second = np.where(present, guide, -np.inf).argmax(1), lines.argmax(1)

    # All the lines, and then again those whose two peaks differ.
    count, again = len(lines), np.flatnonzero(first != second)
    lines, weights = (np.concatenate([M, M[again]]) for M in (lines, weights))
    fits = _regressions(lines, weights, np.concatenate([first, second[again]]))
    fits = np.maximum(fits, lowest)
    costs = np.vecdot(weights, (fits - lines) ** 2)
    better = costs[count:] < costs[again]
    fits[again[better]] = fits[count:][better]
    return xp.asarray((fits[:count] * present).reshape(vectors.mT.shape).mT, vectors)


def _lines(vectors: Array) -> np.ndarray:
    """One vector in each row, on the host."""
    return xp.on_host(vectors).mT.reshape((-1, vectors.shape[-2]))


def _regressions(lines: np.ndarray, weights: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The nearest lines (count, rows) that rise up to their peaks (count,), and then fall."""
    count, size = lines.shape
    rows, numbers = np.arange(size), np.arange(count)[:, None]
    falling = rows > peaks[:, None]
    # In this order each side of each peak runs towards that peak. Taken twice, it undoes itself.
    order = np.where(falling, size + peaks[:, None] - rows, rows) + size * numbers
    # Raising each side above all before it lets one regression serve them all.
    offsets = 6.0 * numbers + 3.0 * falling
    scales = abs(lines).max(1, keepdims=True) + TINY
    raised = (lines.take(order) / scales + offsets).ravel()
    fitted = scipy.optimize.isotonic_regression(raised, weights=weights.take(order).ravel() + TINY)
    return (fitted.x.take(order) - offsets) * scales
