"""New slices under a fitted model."""

from typing import Any

from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._data.reading import read
from .._formats.tensors import DedicomTensor, Model, check_model, has_shared_weights
from .._solvers.dedicom import dedicom
from .._solvers.parafac2 import parafac2
from .._solvers.paratuck2 import paratuck2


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
    ragged = isinstance(check_model(model), Parafac2Tensor)
    if "fixed" in options:
        raise TypeError("project sets fixed itself. To hold other factors, call the solver.")
    if len(getattr(new_slices, "shape", ())) == 2:
        new_slices, mask = [new_slices], None if mask is None else [mask]
    with xp.using_backend_for(new_slices):
        stack = read(new_slices, mask, axis=0 if ragged else 2, ragged=ragged)
    rows, columns = stack.shapes[0]
    shape: Any = model.shape
    expected = (rows, shape[0][1]) if ragged else shape[:2]
    if (rows, columns) != expected:
        raise ValueError(f"The new slices are {(rows, columns)}, but the model's are {expected}.")
    # Complete slices have a closed form, which leaves little for further starts to find.
    options = {"n_starts": 1 if stack.mask is None else None, "mask": mask} | options
    if ragged:
        return _project_ragged(model, new_slices, options)
    if isinstance(model, DedicomTensor):
        return dedicom(new_slices, fixed={"A": model.A, "F": model.F}, **options)
    fixed = {"A": model.A, "B": model.B, "F": model.F}
    return paratuck2(new_slices, fixed=fixed, shared_weights=has_shared_weights(model), **options)


def _project_ragged(model: Parafac2Tensor, new_slices: Any, options: dict[str, Any]) -> Any:
    _, B, C = model.factors
    result = parafac2(new_slices, model.rank, fixed={"B": B, "C": C}, **options)
    new = result[0] if options.get("return_errors") else result
    with xp.using_backend_for([new.weights]):
        weights = xp.asarray(model.weights, new.weights)
        weights = weights + (weights == 0)
        new.factors[0], new.weights = new.factors[0] * new.weights / weights, weights
    return result
