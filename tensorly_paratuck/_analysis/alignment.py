"""A model with its components arranged like those of another."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

from .. import _backend as xp
from .._backend import Array
from .._families import family_of
from .._formats.labels import labels_of
from .._input.arrays import converted, taken
from .._input.labels import order_of, same
from .._linalg import polar
from .matching import Vectors, best_orders, column_scales, slice_scales, vectors_of, weight_names

Fitted = TypeVar("Fitted")


def align(model: Fitted, reference: Any) -> Fitted:
    """The same model, with its components in the order, signs and scales nearest to a reference's.

    Components are paired by the cosines between the columns of the shared factors: A and B, or
    PARAFAC2's C. Each column then gets the length and sign of its partner. If both models describe
    the same slices, so do the slices' weights. F, or PARAFAC2's B and projections, absorb the
    changes, so the model's slices stay the same.

    Parameters
    ----------
    model, reference : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Of one kind and rank, with shared factors of the same shapes. Labels are matched.

    Returns
    -------
    ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        A new model, which is not in canonical form. Its report still describes the original fit,
        so pass the original to other functions if it had known entries or per-component terms.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> truth = tlp.random_dedicom((8, 8, 20), 3, random_state=0)
    >>> aligned = tlp.align(tlp.dedicom(truth.to_tensor(), 3), truth)
    >>> np.allclose(aligned.A, truth.A), np.allclose(aligned.F, truth.F)
    (True, True)
    """
    fit: Any = model
    if _description(fit) != _description(reference):
        raise ValueError(
            "align needs two models of one kind, whose shared factors have the same shapes, but "
            f"got {_description(fit)} and {_description(reference)}."
        )
    like = family_of(fit).shared(fit)[0]
    with xp.using_backend_for(like):
        own = vectors_of(fit, like)
        target = _in_order_of(fit, reference, like)
        orders = best_orders(own, target)
        own = {name: M[:, orders[name]] for name, M in own.items()}
        by_slice = slice_scales(own, target) if own.keys() == target.keys() else {}
        own = {name: M * by_slice.get(name, 1) for name, M in own.items()}
        scales = {name: column_scales(M, target.get(name, M)) for name, M in own.items()}
        own = {name: M * scales[name] for name, M in own.items()}
        # What each component was multiplied by, under the name of its shared factor.
        gains = {name: scales[name] * scales[other] for name, other in weight_names(own).items()}
        aligned = copy.copy(fit)
        if "C" in own:
            signs = by_slice.get("A", [1] * len(own["A"]))
            _set_parafac2(aligned, reference, own, orders["C"], gains["C"], signs)
        else:
            right = "B" if "B" in own else "A"
            aligned.F = fit.F[orders["A"]][:, orders[right]] / gains["A"][:, None] / gains[right]
            vars(aligned).update({name: M.mT if name in "GH" else M for name, M in own.items()})
    if getattr(fit, "report", None):  # this field lists the components in their old order
        aligned.report = replace(fit.report, component_agreement=None)
    return aligned


def _description(model: Any) -> str:
    family = family_of(model)
    return f"{family.solver(model)} with {[tuple(M.shape) for M in family.shared(model)]}"


def _in_order_of(model: Any, reference: Any, like: Array) -> Vectors:
    """The reference's vectors in the order of the model's labels, without other slices' weights."""
    vectors = vectors_of(reference, like)
    ours, theirs = labels_of(model), labels_of(reference)
    names = weight_names(vectors)
    axes = {name: "rows" if name == "A" else "columns" for name in names}
    counts = {len(family_of(fit).shapes(fit)) for fit in (model, reference)}
    if len(counts) == 1 and (not ours.slices or same(ours.slices, theirs.slices or ours.slices)):
        axes |= dict.fromkeys(names.values(), "slices")
    orders = {n: order_of(theirs[axis], ours[axis], f"the {axis}") for n, axis in axes.items()}
    return {n: taken(vectors[n], order, 0) if order else vectors[n] for n, order in orders.items()}


def _set_parafac2(
    model: Any, reference: Any, own: Vectors, order: Array, gains: Array, signs: Array
) -> None:
    """B absorbs the components' gains, and is rotated towards the reference's B."""
    B = model.factors[1][:, order] / gains
    rotation = polar(converted(reference.factors[1], B, "the reference") @ B.mT)
    model.weights = xp.zeros((len(B),), B) + 1
    model.factors = [own["A"], rotation @ B, own["C"]]
    model.projections = [s * P @ rotation.mT for s, P in zip(signs, model.projections, strict=True)]
    if profiles := getattr(model, "_profiles", None):
        model._profiles = [s * N[:, order] / gains for s, N in zip(signs, profiles, strict=True)]
