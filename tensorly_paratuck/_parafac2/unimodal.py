"""The nearest non-negative profiles with one peak. This is sequential, so it runs on the host."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from .. import _backend as xp
from .._backend import Array

BLURS = (0.0, 0.02, 0.06)  # as shares of the rows: noise can hide a peak from the largest entry


class Unimodal(NamedTuple):
    """Given where each profile peaks, the nearest one is two isotonic regressions."""

    order: np.ndarray  # of all entries, such that each side of each peak should rise
    sides: np.ndarray  # the number of the side, for each entry in that order

    @classmethod
    def of(cls, profiles: Array) -> "Unimodal":
        """Place the peaks of profiles (..., rows, R) where they fit best, among a few guesses."""
        lines = _lines(profiles)
        blurred = (
            scipy.ndimage.gaussian_filter1d(lines, blur * lines.shape[1]) if blur else lines
            for blur in BLURS
        )
        guesses = np.array([smooth.argmax(1) for smooth in blurred])
        costs = [((cls._at(at, lines)._fitted(lines) - lines) ** 2).sum(1) for at in guesses]
        return cls._at(guesses[np.argmin(costs, axis=0), np.arange(len(lines))], lines)

    @classmethod
    def _at(cls, peaks: np.ndarray, lines: np.ndarray) -> "Unimodal":
        count, size = lines.shape
        places, line = np.arange(size), np.arange(count)[:, None]
        falling = places > peaks[:, None]
        order = np.where(falling, size + peaks[:, None] - places, places) + size * line
        return cls(order.ravel(), (2 * line + falling).ravel())

    def _fitted(self, lines: np.ndarray) -> np.ndarray:
        # Lifting each side above all before it lets one regression serve them all.
        lift, fitted = self.sides * (2 * abs(lines).max() + 1), np.empty(lines.size)
        found = scipy.optimize.isotonic_regression(lines.ravel()[self.order] + lift)
        fitted[self.order] = found.x - lift
        return np.maximum(fitted, 0).reshape(lines.shape)

    def nearest(self, profiles: Array) -> Array:
        fitted = self._fitted(_lines(profiles)).reshape(profiles.mT.shape)
        return xp.asarray(fitted.mT, profiles)


def _lines(profiles: Array) -> np.ndarray:
    return xp.to_numpy(profiles).astype(float).mT.reshape((-1, profiles.shape[-2]))
