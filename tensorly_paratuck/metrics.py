"""Comparisons of decompositions, blind to the scale, sign and order of their components."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from . import _backend as xp
from ._analysis.fitted import fitted_data, opened_for
from ._analysis.matching import (
    Vectors,
    check_alike,
    cosines,
    directions,
    lengths,
    vectors_of,
    working_like,
)
from ._analysis.residuals import relative_error as slices_error
from ._arguments import flag
from ._backend import Array
from ._families import family_of, solver_of
from ._formats.labels import labels_of
from ._formats.tensors import Model, as_model
from ._input.arrays import converted, in_memory
from ._input.labels import Labelled, order_of, picked
from ._input.reading import By, opened
from ._input.stack import LAST, Stack
from ._linalg import abs2, adjoint, energy, flatten, outer
from ._parafac2 import analysis as parafac2
from ._paratuck2.analysis import all_five
from ._paratuck2.factors import Factors
from ._storage.in_memory import InMemory
from ._storage.slices import open_slices
from ._subspaces.compression import total

__all__ = ["core_consistency", "factor_match_score", "relative_error", "sum_squared_sines"]


def sum_squared_sines(reference: Array, estimate: Array) -> float:
    """The paper's SSS: the squared sines between two matrices' columns, best matched and summed.

    It is 0 for columns that agree up to scale and order, and resolves values down to 1e-30.

    Examples
    --------
    >>> from tensorly_paratuck import metrics
    >>> round(metrics.sum_squared_sines([[1, 0], [0, 1]], [[0, 3], [-2, 3]]), 12)
    0.5
    """
    tables = [Labelled.of(matrix, "A factor") for matrix in (reference, estimate)]
    if tables[0].labels and tables[1].labels:
        tables[1] = tables[1].aligned(0, tables[0].labels[0], "the estimate")
    pair = [in_memory(table.array, "A factor") for table in tables]
    if pair[0].ndim != 2 or pair[0].shape != pair[1].shape:
        shapes = " and ".join(str(tuple(matrix.shape)) for matrix in pair)
        raise ValueError(f"Expected two matrices of one shape, but got {shapes}.")
    with xp.using_backend_for(like := working_like(pair)):
        first, second = (directions(converted(M, like, "the other factor")) for M in pair)
        # 1 − cos² would lose everything under 1e-16; the residual of a projection does not.
        rest = first[:, :, None] - second[:, None] * (adjoint(second) @ first).mT
        is_zero = (abs2(first).sum(0) == 0)[:, None]
        sines = xp.to_numpy(tl.where(is_zero, 1.0, abs2(rest).sum(0)))
    return float(sines[scipy.optimize.linear_sum_assignment(sines)].sum())


def relative_error(tensor: Any, model: Model | Array, mask: Any = None, *, by: By = None) -> float:
    """‖tensor − model‖ / ‖tensor‖ over the observed entries, whatever loss the fit minimised.

    A centred fit's means are subtracted from the tensor first.

    Parameters
    ----------
    tensor
        The data, in any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor, Parafac2Tensor or array
        Or a tuple of factors, as the algorithms of ``lifting`` return.
    mask : optional
        1 for observed and 0 for missing entries. If the fit had one, a call without warns.
    by : column name or array, optional
        Split one table's rows into slices by this key; see :doc:`input`.
    """
    model = as_model(model)
    if xp.backend_of(model):
        with opened(tensor, LAST, mask, by=by) as stack:
            return _dense_error(stack, model)
    with opened_for(model, tensor, mask, None, by) as stack:
        return slices_error(open_slices(stack, 1 if stack.layout.ragged else 0), model)


def core_consistency(
    data: Any,
    model: Model,
    mask: Any = None,
    *,
    sigma: Any = None,
    robust: bool | None = None,
    by: By = None,
) -> float:
    """PARAFAC2's core consistency in per cent: near 100 unless the rank is too high.

    It is that of the CP model of the projected slices ``P_kᵀ X_k`` (Kamstrup-Nielsen, Johnsen and
    Bro, 2013). Entries are weighted as in the fit, and the model fills in those that are missing.

    Parameters
    ----------
    data
        In any form that :func:`~tensorly_paratuck.parafac2` takes.
    model : Parafac2Tensor
    mask, sigma, by : optional
        As they were given to the solver. If the fit had a mask or ``sigma``, a call without warns.
    robust : bool, optional
        Whether outliers get little weight. The default follows the fit.
    """
    if solver_of(model) != "parafac2":
        raise TypeError(
            f"Core consistency is defined for PARAFAC2, not for a {type(model).__name__}."
        )
    with fitted_data(model, data, mask=mask, sigma=sigma, robust=robust, by=by) as fitted:
        return parafac2.core_consistency(model, fitted.slices)


def factor_match_score(first: Model | Any, second: Model | Any, *, profiles: bool = True) -> float:
    """How alike two decompositions are, from 0 to 1 for the same factors.

    A model is a sum of rank-one terms: one per entry of F, or per PARAFAC2 component. With the
    terms best matched, the score is ``Σ |cos| (smaller norm) / Σ (larger norm)``.

    Parameters
    ----------
    first, second : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Or tuples of factors, as the algorithms of ``lifting`` return.
    profiles : bool
        Whether PARAFAC2's rows are the same in both. If not, as after resampling them, a term is
        its column of C and its root mean square in each slice. Fits whose row counts differ are
        always compared so.
    """
    first, second = as_model(first), as_model(second)
    named = [family_of(model).named(model) for model in (first, second)]
    check_alike(*(own if "C" in own else all_five(own) for own in named))
    with xp.using_backend_for(like := working_like([*named[0].values(), *named[1].values()])):
        ours, theirs = vectors_of(first, like), vectors_of(second, like, labels_of(first))
        rows = flag(profiles, "profiles")
        if isinstance(first, Parafac2Tensor):
            order = order_of(labels_of(second).slices, labels_of(first).slices, "the slices")
            P, Q = (
                _profiles(first, like),
                picked(_profiles(second, like), order),
            )
            rows = rows and list(map(len, P)) == list(map(len, Q))
            terms = _components(ours, P, rows), _components(theirs, Q, rows)
        else:
            terms = _interactions(ours), _interactions(theirs)
        alike = xp.to_numpy(math.prod(map(cosines, *terms)))
        norms, others = (xp.to_numpy(math.prod(map(lengths, own))) for own in terms)
    common = alike * np.minimum.outer(norms, others)
    matched = scipy.optimize.linear_sum_assignment(common, maximize=True)
    return min(1.0, float(common[matched].sum() / np.maximum.outer(norms, others)[matched].sum()))


def _interactions(factors: Vectors) -> list[Array]:
    """ParaTuck-2's rank-one terms, as their vectors along the rows, columns and slices."""
    A, B, F, G, H = Factors(**all_five(factors))
    return [flatten(A[:, :, None] * F), flatten(B[:, None] + 0 * F), flatten(outer(G, H))]


def _profiles(model: Parafac2Tensor, like: Array) -> list[Array]:
    """Those that the model multiplies."""
    convert = partial(converted, like=like, what="the model")
    if flexible := getattr(model, "_flexible_profiles", None):
        return list(map(convert, flexible))
    B = convert(model.factors[1])
    return [convert(P) @ B for P in model.projections]


def _components(factors: Vectors, profiles: list[Array], rows: bool) -> list[Array]:
    """PARAFAC2's terms. Without ``rows``, a profile counts as its root mean square."""
    A, B, C = factors.values()
    if not rows:
        heights = xp.asarray([[len(N)] for N in profiles], A)
        return [abs(A) * lengths(B) / heights**0.5, C]
    return [tl.concatenate([N * a for N, a in zip(profiles, A, strict=True)]), C]


def _dense_error(stack: Stack, model: Array) -> float:
    if stack.storage:
        raise stack.refuse("A model given as a full array")
    data = InMemory.load(stack)
    K, I, J = stack.shape
    if tuple(model.shape) != (I, J, K):
        raise ValueError(f"The model has shape {tuple(model.shape)}, which is not the data's.")
    values, mask = data.batches[0]
    residual = values - tl.moveaxis(converted(model, stack.like, "the model"), 2, 0) / data.scale
    observed = residual if mask is None else tl.where(mask != 0, residual, 0.0)
    return math.sqrt(float(energy(observed, 3)) / total(data))
