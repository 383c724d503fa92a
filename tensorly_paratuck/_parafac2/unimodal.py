"""The nearest non-negative profiles with one peak. This is sequential, so it runs on the host."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from .. import _backend as xp
from .._backend import Array

BLUR = 0.04  # as a share of the rows: noise can hide a peak from the largest entry


class Unimodal(NamedTuple):
    """Given where each profile peaks, the nearest one is two isotonic regressions."""

    order: np.ndarray  # of all entries, in which each side of each peak runs towards that peak
    sides: np.ndarray  # the number of the side, for each entry in that order

    @classmethod
    def of(cls, profiles: Array) -> "Unimodal":
        """Place each peak of profiles (..., rows, R) at the plain or the blurred maximum.

        Of the two, the one that fits better is taken.
        """
        lines = _lines(profiles)
        blurred = scipy.ndimage.gaussian_filter1d(lines, BLUR * lines.shape[1])

        def costs(peaks: np.ndarray) -> np.ndarray:
            return ((cls._at(peaks, lines)._fitted(lines) - lines) ** 2).sum(1)

        plain_peaks = lines.argmax(1)
        blurred_peaks = blurred.argmax(1)
        peaks = np.where(costs(blurred_peaks) < costs(plain_peaks), blurred_peaks, plain_peaks)
        return cls._at(peaks, lines)

    @classmethod
    def _at(cls, peaks: np.ndarray, lines: np.ndarray) -> "Unimodal":
        """For lines (count, rows) that peak at the given rows (count,)."""
        count, size = lines.shape
        rows = np.arange(size)
        line = np.arange(count)[:, None]
        falling = rows > peaks[:, None]
        order = np.where(falling, size + peaks[:, None] - rows, rows) + size * line
        sides = np.where(falling, 2 * line + 1, 2 * line)
        return cls(order.ravel(), sides.ravel())

    def _fitted(self, lines: np.ndarray) -> np.ndarray:
        # Raising each side above all before it lets one regression serve them all.
        offsets = self.sides * (2 * abs(lines).max() + 1)
        regression = scipy.optimize.isotonic_regression(lines.ravel()[self.order] + offsets)
        fitted = np.empty(lines.size)
        fitted[self.order] = regression.x - offsets
        return np.maximum(fitted, 0).reshape(lines.shape)

    def nearest(self, profiles: Array) -> Array:
        """The nearest non-negative profiles (..., rows, R) with these peaks."""
        fitted = self._fitted(_lines(profiles)).reshape(profiles.mT.shape)
        return xp.asarray(fitted.mT, profiles)


def _lines(profiles: Array) -> np.ndarray:
    """One profile in each row, on the host."""
    return xp.to_numpy(profiles).astype(float).mT.reshape((-1, profiles.shape[-2]))
