"""New slices under a fitted model."""

from typing import Any

from .. import _backend as xp
from .._formats.tensors import Model
from .._solvers import SOLVERS
from .families import family_of, read_as


def project(model: Model, new_slices: Any, *, mask: Any = None, **options: Any) -> Any:
    """Find the weights of new slices, with the model's shared factors held.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Its A, B and F are held, or for PARAFAC2 its B, C and weights. Shared weights stay shared.
    new_slices
        In any form that the model's solver takes, or a single matrix.
    mask : optional
        1 for observed and 0 for missing entries.
    **options
        Passed to the solver, such as ``non_negative`` or ``nn_modes``.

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
    if len(getattr(new_slices, "shape", ())) == 2:
        new_slices, mask = [new_slices], None if mask is None else [mask]
    with xp.using_backend_for(new_slices):
        stack = read_as(family, new_slices, mask)
        shape, expected = stack.shapes[0], family.shapes(model)[0]
        expected = (shape[0], expected[1]) if family.RAGGED else expected
        if shape != expected:
            raise ValueError(f"The new slices are {shape}, but the model's are {expected}.")
        # Complete slices have a closed form, which leaves little for further starts to find.
        options = {"n_starts": 1 if stack.mask is None else None, "mask": mask} | options
        new = family.project(
            model, lambda name, **held: SOLVERS[name](new_slices, **held, **options)
        )
    return (new, list(new.report.errors)) if return_errors else new
