"""The ranks that the data's singular values suggest."""

from dataclasses import replace
from typing import Any

import scipy.sparse
import tensorly as tl

from .._input.annotated import Selection
from .._input.arrays import converted
from .._input.containers import labelled_slices
from .._input.reading import By, opened
from .._input.stack import LAST, RAGGED, Stack
from .._storage.slices import open_slices
from .._subspaces.ranks import mode_ranks


def estimate_rank(
    tensor: Any, *, mask: Any = None, by: By = None, layer: str | None = None, mask_var: Any = None
) -> tuple[int, int]:
    """Estimate (R, S) from the singular values of the first two unfoldings.

    On exact data these are the numerical ranks. Under noise, singular values count if they stand
    above the plateau that white noise would leave. Real data often has no such plateau. The
    estimate then fills a mode, and a warning advises :func:`compare_ranks`.

    Parameters
    ----------
    tensor : I×J×K array, or list of K matrices
        In any form that :func:`paratuck2` takes. For DEDICOM take the larger number. For PARAFAC2
        pass the slices as a list, and take the second number.
    mask : optional
        1 for observed and 0 for missing entries. The ranks are then those that best predict a
        tenth of the observed entries from the rest.
    by : column name or array, optional
        Split one table's rows into slices by this key; see :doc:`input`.
    layer, mask_var : optional
        The layer and the variables of an AnnData to read, as in scanpy.

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tlp.estimate_rank(tlp.random_paratuck2((9, 8, 30), (4, 2), full=True, random_state=0))
    (4, 2)
    """
    slices = labelled_slices(tensor, LAST, {}, by, Selection(layer, mask_var))
    if len(set(slices.stack.heights)) > 1:
        slices = replace(slices, layout=RAGGED, given_axes=RAGGED.axes)
    with opened(slices, slices.layout, mask) as stack:
        if not stack.layout.ragged:
            return mode_ranks(open_slices(stack))
        _, S = mode_ranks(open_slices(_one_row_each(stack)))
    return S, S


def _one_row_each(stack: Stack) -> Stack:
    """Ragged slices as a stack of their rows, which has the same second unfolding."""
    if stack.storage == "sparse":
        return Stack([scipy.sparse.vstack(stack.parts)], None, stack.backend, stack.stored)
    if stack.storage:
        raise stack.refuse("estimate_rank on slices of differing shapes")
    rows = tl.concatenate([converted(X, stack.like, "the data") for X in stack.parts])[:, None]
    mask = stack.mask and _one_row_each(replace(stack, parts=stack.mask.parts, mask=None))
    return Stack([rows], 0, stack.backend, stack.stored, mask, whole=stack.whole)
