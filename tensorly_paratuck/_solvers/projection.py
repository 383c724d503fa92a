"""New slices under a fitted model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._families import family_of, layout_of
from .._formats.labels import Labels, labels_of
from .._formats.tensors import Model
from .._input.reading import opened
from .dedicom import dedicom
from .parafac2 import parafac2
from .paratuck2 import paratuck2

SOLVERS: dict[str, Callable[..., Any]] = {f.__name__: f for f in (paratuck2, dedicom, parafac2)}


def project(model: Model, new_slices: Any, *, mask: Any = None, **options: Any) -> Any:
    """Find the weights of new slices, with the model's shared factors held.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Its A, B and F are held, or for PARAFAC2 its B, C and weights. Shared weights stay shared.
    new_slices
        In any form that the model's solver takes, or a single matrix. Its labels are aligned with
        the model's, and the model's ``means`` are subtracted.
    mask : optional
        1 for observed and 0 for missing entries.
    **options
        Passed to the solver, such as ``sigma``, ``non_negative`` or ``nn_modes``.

    Returns
    -------
    ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        A decomposition of the new slices, with a ``report``.

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tensor = tlp.random_paratuck2((8, 7, 50), rank=(3, 2), full=True, random_state=0)
    >>> new = tlp.project(tlp.paratuck2(tensor[:, :, :45], (3, 2)), tensor[:, :, 45:])
    >>> new.G.shape, new.report.relative_error < 1e-7
    ((3, 5), True)
    """
    family, return_errors = family_of(model), options.pop("return_errors", False)
    if "fixed" in options:
        raise TypeError("project sets fixed itself. To hold other factors, call the solver.")
    if options.pop("center", None) not in (None, getattr(model, "means", None) is not None):
        raise TypeError("project centres new slices exactly when the model has means.")
    layout, sigma = layout_of(family.solver(model)), options.pop("sigma", None)
    if _is_matrix(new_slices):
        new_slices, mask, sigma = ([x] if x is not None else x for x in (new_slices, mask, sigma))
    shared = layout.shared(labels_of(model))
    with opened(new_slices, layout, mask, sigma, shared) as stack:
        shape, expected = stack.shapes[0], family.shapes(model)[0]
        expected = (shape[0], expected[1]) if layout.ragged else expected
        if shape != expected:
            raise ValueError(f"The new slices are {shape}, but the model's are {expected}.")
        inherited = Labels(stack.labels | shared, shared.names | stack.labels.names)
        stack = replace(stack.less_means_of(model), labels=inherited)
        # Complete slices have a closed form. Under large residuals a second start still gains.
        plain = not (stack.mask or stack.sigma or options.get("robust")) and all(
            len(M) >= M.shape[1] for M in family.shared(model)
        )
        options = {"n_starts": 2 if plain else None} | options
        new = family.project(model, lambda name, **held: SOLVERS[name](stack, **held, **options))
    return (new, list(new.report.errors)) if return_errors else new


def _is_matrix(data: Any) -> bool:
    cells = isinstance(data, np.ndarray) and data.dtype == object and np.ndim(data.flat[0])
    return len(getattr(data, "shape", ())) == 2 and not cells
