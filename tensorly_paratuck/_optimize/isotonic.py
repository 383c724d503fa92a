"""The nearest vectors with one peak. Isotonic regression is sequential, so it runs on the host."""

import numpy as np
import scipy.ndimage
import scipy.optimize

from .. import _backend as xp
from .._backend import Array

BLUR = 0.04  # as a share of the rows: noise can hide a peak from the largest entry


class Peaks:
    """Where each of some vectors (..., rows, R) peaks. Given that, the nearest is a regression."""

    def __init__(self, vectors: Array, present: Array) -> None:
        """Each peak lies at the plain or at the blurred maximum, whichever fits better."""
        self.present = _lines(present + 0 * vectors) > 0
        lines = self._padded(vectors)
        plain = lines.argmax(1)
        blurred = scipy.ndimage.gaussian_filter1d(lines, BLUR * lines.shape[1]).argmax(1)
        costs = [((_fitted(lines, peaks) - lines) ** 2).sum(1) for peaks in (plain, blurred)]
        self.peaks = np.where(costs[1] < costs[0], blurred, plain)

    def nearest(self, vectors: Array) -> Array:
        """The nearest vectors with these peaks."""
        fitted = _fitted(self._padded(vectors), self.peaks) * self.present
        return xp.asarray(fitted.reshape(vectors.mT.shape).mT, vectors)

    def _padded(self, vectors: Array) -> np.ndarray:
        """With the padding so low that it binds nothing."""
        lines = _lines(vectors)
        return np.where(self.present, lines, lines.min(1, keepdims=True))


def _lines(vectors: Array) -> np.ndarray:
    """One vector in each row, on the host."""
    return xp.to_numpy(vectors).astype(float).mT.reshape((-1, vectors.shape[-2]))


def _fitted(lines: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The nearest lines (count, rows) that rise up to their peaks (count,), and then fall."""
    count, size = lines.shape
    rows = np.arange(size)
    line = np.arange(count)[:, None]
    falling = rows > peaks[:, None]
    # In this order each side of each peak runs towards that peak.
    order = (np.where(falling, size + peaks[:, None] - rows, rows) + size * line).ravel()
    # Raising each side above all before it lets one regression serve them all.
    scales = abs(lines).max(1, keepdims=True) + np.finfo(float).tiny
    offsets = 3 * (2 * line + falling).ravel()
    regression = scipy.optimize.isotonic_regression((lines / scales).ravel()[order] + offsets)
    fitted = np.empty(lines.size)
    fitted[order] = regression.x - offsets
    return fitted.reshape(lines.shape) * scales
