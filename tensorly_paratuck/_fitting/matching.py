"""How alike two fits are, whatever the order, scale and signs of their components."""

import numpy as np
import scipy.optimize

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, adjoint, finite_or, unit


@xp.stage
def column_cosines(first: Array, second: Array) -> Array:
    """The absolute cosine between each column of ``first`` and each of ``second``."""
    return finite_or(abs(adjoint(unit(first, 0)) @ unit(second, 0)), 0.0)


def best_order(scores: Array) -> Array:
    """The column to pair with each row of a square matrix, for the highest sum of scores."""
    _, columns = scipy.optimize.linear_sum_assignment(xp.on_host(scores), maximize=True)
    return xp.asarray(columns, scores, "int64")


def match_score(cosines: Array, first: Array, second: Array) -> Array:
    """``Σ |cos| (smaller norm) / Σ (larger norm)`` over paired rank-one terms with these norms."""
    gap = abs(first - second)
    smaller = (first + second - gap) / 2
    larger = smaller + gap
    return finite_or((cosines * smaller).sum() / (larger.sum() + TINY), 0.0)


def matched_cosines(first: Array, second: Array) -> list[float]:
    """For each column of ``first``, the absolute cosine with its match in ``second``."""
    cosines = xp.on_host(column_cosines(first, second))
    matched = scipy.optimize.linear_sum_assignment(cosines, maximize=True)
    return np.minimum(cosines[matched], 1.0).tolist()
