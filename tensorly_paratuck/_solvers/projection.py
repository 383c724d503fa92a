"""New slices under a fitted model."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeVar, overload

import tensorly as tl

from .._families import LAYOUTS, check_modes, family_of, known_factors, solver_of
from .._fitting.options import recorded
from .._formats.labels import labels_of
from .._formats.tensors import DedicomTensor, FittedParafac2Tensor, Model, ParaTuck2Tensor
from .._input.arrays import converted
from .._input.reading import By, opened_as_new
from .._input.stack import Stack
from .._optimize.terms import Penalty
from .._parafac2.request import shorthands as parafac2_shorthands
from .._paratuck2.analysis import shorthands
from .._warnings import warn
from .dedicom import dedicom
from .parafac2 import parafac2
from .paratuck2 import paratuck2

SOLVERS: dict[str, Callable[..., Any]] = {
    "paratuck2": paratuck2,
    "dedicom": dedicom,
    "parafac2": parafac2,
}
# The options that data which is not dense and in memory cannot have.
NEED_MEMORY = ("robust", "profiles", "smoothness", "coupling")
UNSUPPORTED: dict[str | None, tuple[str, ...]] = {None: (), "sparse": ("robust",)}

Fitted = TypeVar("Fitted", ParaTuck2Tensor, DedicomTensor, FittedParafac2Tensor)


@overload
def project(
    model: Fitted, new_slices: Any, *, return_errors: Literal[False] = ..., **options: Any
) -> Fitted: ...
@overload
def project(
    model: Fitted, new_slices: Any, *, return_errors: Literal[True], **options: Any
) -> tuple[Fitted, list[float]]: ...
@overload
def project(model: Model, new_slices: Any, *, return_errors: bool = ..., **options: Any) -> Any: ...
def project(
    model: Model,
    new_slices: Any,
    *,
    mask: Any = None,
    sigma: Any = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    return_errors: bool = False,
    **options: Any,
) -> Model | tuple[Model, list[float]]:
    """Find the weights of new slices, with the model's shared factors held.

    The new slices are fitted under the model's ``report.options``: ``robust``, all its penalties,
    and its constraints on the slices' weights and profiles. Known entries of G and H that were the
    same in all the model's slices, such as a G of ones, hold for the new slices too.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Its A, B and F are held, or for PARAFAC2 its B, C and weights. Shared weights stay shared.
    new_slices
        In any form that the model's solver takes, or a single matrix. Its labels are aligned with
        the model's, and the model's ``means`` are subtracted.
    mask, sigma, by, layer, mask_var : optional
        Those of the new slices, as the solver takes them. If the fit had a mask, a call warns
        unless it has one too, or NaN, or ``mask=False``.
    return_errors : bool
        Also return ``report.errors`` as a list.
    **options
        Passed to the solver. They override the model's, as ``nn_modes=None`` or ``ridge=0`` would.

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
    family = family_of(model)
    if "fixed" in options:
        raise TypeError("project sets fixed itself. To hold other factors, call the solver.")
    centred = getattr(model, "means", None) is not None
    if options.pop("center", None) not in (None, centred):
        raise TypeError("project centres new slices exactly when the model has means.")
    unmasked = mask is None and recorded(model).get("mask")
    mask = None if mask is False else mask
    layout = LAYOUTS[solver_of(model)]
    with opened_as_new(
        new_slices, layout, mask, sigma, labels_of(model), by=by, layer=layer, mask_var=mask_var
    ) as stack:
        shape, expected = stack.shapes[0], family.shapes(model)[0]
        if shape[1] != expected[1] or (shape != expected and not stack.layout.ragged):
            raise ValueError(f"The new slices are {shape}, but the model's are {expected}.")
        check_modes(model, stack)
        if unmasked and not stack.missing:
            warn(
                "The fit had a mask, but this call has none, so every entry of the new slices "
                "counts as data. Pass their mask, or mask=False if they are complete.",
                UserWarning,
            )
        options = _inherited(model, stack, options) | options
        if centred:
            options["center"] = True

        def solve(name: str, fixed: dict[str, Any], **own: Any) -> Any:
            own |= options | {"fixed": fixed | _constant_weights(model, stack)}
            # The stack holds the mask already. The solver only records that there was one.
            return SOLVERS[name](stack.less_means_of(model), mask=mask, **own)

        new = family.project(model, solve)
    return (new, list(new.report.errors)) if return_errors else new


def _constant_weights(model: Model, stack: Stack) -> dict[str, Any]:
    """For the new slices, the rows of G and H that were known and alike in every slice."""
    weights = {name: M for name, M in known_factors(model).items() if name in "GH"}
    known = {n: converted(M, stack.like, "the model") for n, M in weights.items() if M.shape[1] > 1}
    rows = {n: tl.where((M[:, :1] == M).all(1), M[:, 0], math.nan) for n, M in known.items()}
    return {name: tl.stack([row] * stack.shape[0], axis=1) for name, row in rows.items()}


def _inherited(model: Model, stack: Stack, given: dict[str, Any]) -> dict[str, Any]:
    """The model's options that bear on new slices."""
    loss = recorded(model)
    options = {name: value for name, value in loss.items() if name in ("ridge", *NEED_MEMORY)}
    if stack.layout.ragged:
        options["nn_modes"] = [0] if "A" in dict(parafac2_shorthands(loss)) else None
    else:
        options["non_negative"] = [name for name, _ in shorthands(model) if name in "GH"]
    # A penalty on a shared factor still weighs on the size of each component.
    of_slices = ("A", "profiles") if stack.layout.ragged else ("G", "H")
    options["constraints"] = {
        name: [term for term in terms if name in of_slices or isinstance(term, Penalty)]
        for name, terms in loss.get("constraints", {}).items()
    }
    for name in UNSUPPORTED.get(stack.storage, NEED_MEMORY):
        used = options.get(name) or (name == "coupling" and name in options)
        if used and name not in given:
            warn(
                f"The model was fitted with {name}={options.pop(name)!r}, which is not supported "
                f"for {stack.storage} data, so the new slices are fitted without it. To apply "
                "it, load them into an ordinary dense array.",
                UserWarning,
            )
    return options
