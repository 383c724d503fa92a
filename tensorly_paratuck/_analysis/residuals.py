"""A model set against data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._fitting.outliers import DISCOUNTED
from .._formats.labels import Labels
from .._formats.tensors import Model
from .._input.arrays import peak
from .._input.reading import By
from .._input.stack import Stack, matrices
from .._linalg import abs2
from .._storage.slices import Slices
from .._subspaces.compression import total
from .fitted import FittedData, fitted_data
from .matching import Vectors, vectors_of, weight_names

# An outlier's log error exceeds the median by so many robust standard deviations, as Iglewicz and
# Hoaglin advise.
DEVIATIONS = 3.5
LEAST_RATIO = 2.0  # and this many times the median's squared error, however alike the others are
# A bad slice bends the model, and so spreads the errors of the good ones. One whose squared error
# is this many times theirs is an outlier whatever their spread, and clears them of suspicion.
DOMINANT = 8.0
RESOLVED = 1e-8  # of the data's mean square root: a residual under this is rounding
ABSORBED = 0.9  # a leverage from which the model has spent a component on the slice alone
CHANCE = 0.02  # or a higher one, if normal weights would give some slice that leverage this often
RANK = 1e-8  # the least singular value of the weights, as a share, that counts for the leverage


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Where a model misses its data. All arrays are NumPy's.

    Attributes
    ----------
    slices, rows, columns : array
        The relative error of each. PARAFAC2's ``rows`` are a list with an array for each slice.
    leverage : array
        From 0 to 1, how far each slice's weights lie from the others', and so how much it sways
        the fit.
    outliers : array of int
        The slices that do not belong: their error is far above the others', or a component
        serves them alone. A far worse slice hides milder ones, so remove it and look again.
        With no more slices than each has weights, every leverage is 1 and tells nothing.
    labels : dict or None
        The model's, which the arrays follow.
    discounted : boolean array, or None
        The entries to which a robust loss gives under half weight, as I×J×K, or for PARAFAC2 as
        a list with a matrix for each slice. ``None`` if the loss is not robust.
    """

    slices: np.ndarray
    rows: Any
    columns: np.ndarray
    leverage: np.ndarray
    outliers: np.ndarray
    labels: Labels | None = None
    discounted: Any = None

    @property
    def unexplained(self) -> np.ndarray:
        """The slices of which the model explains under half, at twice the median relative error.

        Unlike ``outliers``, they may be merely weak, such as blank runs that hold only noise.
        Either way, their weights mean little.
        """
        return np.flatnonzero((self.slices**2 > 0.5) & (self.slices > 2 * np.median(self.slices)))

    def __repr__(self) -> str:
        names = (self.labels and self.labels.slices) or range(len(self.slices))
        low, middle, high = np.quantile(self.slices, [0, 0.5, 1], method="nearest")
        unexplained = ", ".join(f"{names[k]} ({self.slices[k]:.2f})" for k in self.unexplained)
        outliers = ", ".join(str(names[k]) for k in self.outliers)
        return (
            f"Relative error per slice: {low:.3g} to {high:.3g}, with a median of {middle:.3g}\n"
            + f"Slices that are mostly unexplained: {unexplained}\n" * bool(unexplained)
            + f"Slices that do not belong: {outliers or 'none'}"
        )


def relative_error(data: Slices, model: Model) -> float:
    _, columns = data.squares(*family_of(model).sides(model, data))
    return math.sqrt(float(columns.sum()) / total(data))


def residuals(
    data: Any,
    model: Model,
    *,
    mask: Any = None,
    sigma: Any = None,
    robust: bool | None = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
) -> Residuals:
    """The error of each slice, row and column, and the slices that do not belong.

    The errors are weighted as the fit's loss weighs the entries.

    Parameters
    ----------
    data
        In any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    mask, sigma, by, layer, mask_var : optional
        As they were given to the solver. If the fit had a mask or ``sigma``, a call without warns.
    robust : bool, optional
        Whether outliers get little weight. The default follows the fit.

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
    with fitted_data(
        model, data, mask=mask, sigma=sigma, robust=robust, by=by, layer=layer, mask_var=mask_var
    ) as fitted:
        slices = fitted.slices
        stack = slices.stack
        lefts, right = family_of(model).sides(model, slices)
        row_costs, column_costs = _squares(slices, lefts, right)
        row_energies, column_energies = _squares(slices, lefts, 0 * right)
        leverage = _leverage(vectors_of(model, stack.like))
        counts = _observed_counts(stack)
        discounted = _discounted(fitted)
        rounding = max(RESOLVED, 10 * stack.exact)
    costs = np.array([rows.sum() for rows in row_costs])
    energies = np.array([rows.sum() for rows in row_energies])
    errors = _ratio(costs, energies)
    variances = costs / np.maximum(counts, 1) + rounding**2 * energies.sum() / counts.sum()
    if stack.layout.ragged:
        rows: Any = list(map(_ratio, row_costs, row_energies))
    else:
        rows = _ratio(sum(row_costs), sum(row_energies))
    return Residuals(
        slices=errors,
        rows=rows,
        columns=_ratio(column_costs, column_energies),
        leverage=leverage,
        outliers=np.flatnonzero(_misfits(variances, errors) | _absorbed(leverage)),
        labels=getattr(model, "labels", None),
        discounted=discounted,
    )


def _squares(data: Slices, lefts: list[Array], right: Array) -> tuple[list[np.ndarray], np.ndarray]:
    """The weighted squares of X_k − L_k Rᵀ, summed in each slice's rows and in each column."""
    rows, columns = data.squares(lefts, right)
    return _by_slice(data, rows), xp.to_numpy(columns)


def _observed_counts(stack: Stack) -> np.ndarray:
    if stack.mask is None:
        return np.array(stack.heights) * stack.shape[2]
    return np.array([int(mask.sum()) for mask in matrices(stack.mask)])


def _discounted(fitted: FittedData) -> np.ndarray | list[np.ndarray] | None:
    if fitted.robust_weights is None:
        return None
    stack = fitted.slices.stack
    marks = [own < DISCOUNTED for own in _by_slice(fitted.slices, fitted.robust_weights)]
    if not stack.layout.ragged:
        return np.stack(marks, axis=-1)
    pairs = zip(marks, stack.padded_heights or stack.heights, strict=True)
    return [np.pad(own, [(0, height - len(own)), (0, 0)]) for own, height in pairs]


def _by_slice(data: Slices, groups: list[Array]) -> list[np.ndarray]:
    """From an array (k, rows, ...) for each group to one for each slice, in the user's order."""
    pairs = zip(data.groups, map(xp.to_numpy, groups), strict=True)
    found = {k: rows for group, part in pairs for k, rows in zip(group, part, strict=True)}
    return [found[k][:height] for k, height in enumerate(data.stack.heights)]


def _ratio(costs: Any, energies: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.sqrt(np.where(costs > 0, costs / energies, 0.0))


def _leverage(factors: Vectors) -> np.ndarray:
    """The diagonal of the projection on the columns of the slices' weights."""
    weights = [factors[name] / peak(factors[name]) for name in weight_names(factors).values()]
    basis, values, _ = xp.svd(tl.concatenate(weights, axis=1))
    return xp.to_numpy((abs2(basis) * (values > RANK * values[0])).sum(1))


def _misfits(variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which slices' residuals are far above the others'."""
    logs = np.log(variances) - np.median(np.log(variances))
    deviation = 1.4826 * np.median(abs(logs))  # as the standard deviation of normal values
    second = np.sort(logs)[-min(2, len(logs))]
    unusual = max(DEVIATIONS * deviation, math.log(LEAST_RATIO))
    far = logs > min(unusual, second + math.log(DOMINANT))
    return far & (errors > np.median(errors)) & (logs > logs.max() - math.log(DOMINANT))


def _absorbed(leverage: np.ndarray) -> np.ndarray:
    """Which slices have a component to themselves.

    Among few slices all leverages are high. Under normal weights each has a beta distribution.
    """
    count = len(leverage)
    rank = round(float(leverage.sum()))
    if not 0 < rank < count:
        return np.zeros(count, bool)
    by_chance = scipy.special.betaincinv(rank / 2, (count - rank) / 2, 1 - CHANCE / count)
    return leverage > max(ABSORBED, by_chance)
