"""A model set against data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _backend as xp
from .._families import family_of, slices_for
from .._formats.labels import Labels
from .._formats.tensors import Model
from .._linalg import abs2
from .._storage.slices import Slices
from .._subspaces.compression import total

# An outlier's log error exceeds the median by so many robust standard deviations, as Iglewicz and
# Hoaglin advise.
DEVIATIONS = 3.5
LEAST_RATIO = 2.0  # and this many times the median's squared error, however alike the others are
# A bad slice bends the model, and so spreads the errors of the good ones. One whose squared error
# is this many times theirs is an outlier whatever their spread, and clears them of suspicion.
DOMINANT = 8.0
RESOLVED = 1e-8  # of the data's mean square root: a residual under this is rounding
ABSORBED = 0.9  # a leverage from which the model has spent a component on the slice alone
RANK = 1e-8  # the least singular value of the weights, as a share, that counts for the leverage


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Where a model misses its data. All arrays are NumPy's.

    Attributes
    ----------
    slices, rows, columns : array
        The relative error of each. PARAFAC2's ``rows`` are a list with an array for each slice.
    leverage : array
        From 0 to 1, how far each slice's weights lie from the others', and so how much it pulls.
    outliers : array of int
        The slices that do not belong: their error is far above the others', or a component
        serves them alone. A far worse slice hides milder ones, so remove it and look again.
    labels : dict or None
        The model's.
    """

    slices: np.ndarray
    rows: Any
    columns: np.ndarray
    leverage: np.ndarray
    outliers: np.ndarray
    labels: Labels | None = None

    def __repr__(self) -> str:
        names = self.labels.slices if self.labels else None
        found = [names[k] if names else k for k in self.outliers.tolist()]
        low, middle, high = np.quantile(self.slices, [0, 0.5, 1], method="nearest")
        return (
            f"Relative error per slice: {low:.3g} to {high:.3g}, with a median of {middle:.3g}\n"
            f"Slices that do not belong: {', '.join(map(str, found)) or 'none'}"
        )


def relative_error(data: Slices, model: Any) -> float:
    _, columns = data.squares(*family_of(model).sides(model, data))
    return math.sqrt(float(columns.sum()) / total(data))


def residuals(data: Any, model: Model, *, mask: Any = None, sigma: Any = None) -> Residuals:
    """The error of each slice, row and column, and the slices that do not belong.

    Parameters
    ----------
    data
        In any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    mask, sigma : optional
        As they were given to the solver. With ``sigma`` the errors are weighted.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> tensor = tlp.random_dedicom((8, 8, 20), 2, full=True, random_state=0)
    >>> noise = np.random.default_rng(0).standard_normal(tensor.shape)
    >>> tensor += noise * np.where(np.arange(20) == 7, 0.5, 0.02)
    >>> model = tlp.dedicom(tensor, 2, robust=True)
    >>> tlp.residuals(tensor, model).outliers
    array([7])
    """
    family = family_of(model)
    with slices_for(model, data, mask, sigma) as slices:
        lefts, right = family.sides(model, slices)
        (misses, miss), (wholes, whole) = (slices.squares(lefts, R) for R in (right, 0 * right))
        misses, wholes = (_by_slice(slices, parts) for parts in (misses, wholes))
        basis, values, _ = xp.svd(family.weights(model, slices.stack.like))
        leverage = xp.to_numpy((abs2(basis) * (values > RANK * values[0])).sum(1))
        counts = np.array(slices.stack.heights) * slices.stack.shape[2]
        if slices.weighted:
            seen = _by_slice(slices, [marks.sum(-1) for marks in slices.observed])
            counts = np.array([rows.sum() for rows in seen])
        costs, energies = (np.array([rows.sum() for rows in part]) for part in (misses, wholes))
        rows: Any = list(map(_ratio, misses, wholes))
        rows = rows if slices.stack.layout.ragged else _ratio(sum(misses), sum(wholes))
        columns, errors = _ratio(xp.to_numpy(miss), xp.to_numpy(whole)), _ratio(costs, energies)
        floor = max(RESOLVED, 10 * slices.stack.exact) ** 2 * energies.sum() / counts.sum()
    outliers = _outliers(costs / np.maximum(counts, 1) + floor, errors, leverage)
    return Residuals(errors, rows, columns, leverage, outliers, getattr(model, "labels", None))


def _by_slice(data: Slices, groups: list[Any]) -> list[np.ndarray]:
    """From an array (k, rows) for each group to one for each slice, in the user's order."""
    pairs = zip(data.groups, map(xp.to_numpy, groups), strict=True)
    found = {k: rows for group, part in pairs for k, rows in zip(group, part, strict=True)}
    return [found[k][:height] for k, height in enumerate(data.stack.heights)]


def _ratio(costs: Any, energies: Any) -> np.ndarray:
    return np.sqrt(np.where(costs > 0, costs / energies, 0.0))


def _outliers(variances: np.ndarray, errors: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    logs = np.log(variances) - np.median(np.log(variances))
    deviation = 1.4826 * np.median(abs(logs))  # as the standard deviation of normal values
    second = np.sort(logs)[-min(2, len(logs))]
    unusual = max(DEVIATIONS * deviation, math.log(LEAST_RATIO))
    far = logs > min(unusual, second + math.log(DOMINANT))
    misfit = far & (errors > np.median(errors)) & (logs > logs.max() - math.log(DOMINANT))
    return np.flatnonzero(misfit | (leverage > max(ABSORBED, 3 * leverage.mean())))
