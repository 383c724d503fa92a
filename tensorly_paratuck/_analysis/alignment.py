"""A model with its components arranged like those of another."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from .. import _backend as xp
from .._backend import Array
from .._families import family_of, known_factors
from .._fitting.request import with_twins
from .._formats.labels import Labels, labels_of
from .._formats.report import FromInit, Report
from .._input.arrays import result_dtype, taken
from .._input.labels import same
from .._linalg import polar
from .._optimize.scalings import rescaled
from .._optimize.structure import Structure
from .._optimize.terms import Term
from .._parafac2.factors import Factors as Parafac2Factors
from .._paratuck2.factors import ORDER, Factors, by_slice
from .matching import (
    Vectors,
    best_orders,
    check_alike,
    column_scales,
    slice_scales,
    vectors_of,
    weight_names,
    working_like,
)

Fitted = TypeVar("Fitted")


def align(model: Fitted, reference: Any) -> Fitted:
    """The same model, with its components in the order, signs and scales nearest to a reference's.

    Components are paired by the cosines between the columns of the shared factors: A and B, or
    PARAFAC2's C. Each column then gets the length and sign of its partner. If both models describe
    the same slices, so do the slices' weights. F, or PARAFAC2's B and projections, absorb the
    changes, so the model's slices stay the same. Known entries and constraints move with their
    components, and a sign or scale that they set is left as it is.

    Parameters
    ----------
    model, reference : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        Of one kind and rank, with shared factors of the same shapes. Labels are matched.

    Returns
    -------
    ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
        A new model, which is not in canonical form. Its report's options follow the new order.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> truth = tlp.random_dedicom((8, 8, 20), 3, random_state=0)
    >>> aligned = tlp.align(tlp.dedicom(truth.to_tensor(), 3), truth)
    >>> np.allclose(aligned.A, truth.A), np.allclose(aligned.F, truth.F)
    (True, True)
    """
    fit: Any = model
    named = [family_of(own).named(own) for own in (fit, reference)]
    check_alike(*({name: own[name] for name in weight_names(own)} for own in named))
    arrays = list(named[0].values())
    with xp.using_backend_for(like := working_like(arrays)):
        own, target = vectors_of(model, like), _target(model, reference, like)
        orders = {name: xp.scalars(order) for name, order in best_orders(own, target).items()}
        known = by_slice(_permuted(by_slice(known_factors(fit)), orders))
        aligned: Any = copy.copy(model)
        if report := getattr(model, "report", None):
            aligned.report = _reordered(report, known, orders)
        structure, _ = family_of(fit).structure_of(aligned, known, like)

        own = _permuted(own, orders)
        weights = {*weight_names(own).values()}
        slices_are_free = not any(map(structure.restricts, {*weights, "P"}))
        scales = slice_scales(own, target) if slices_are_free and weights <= target.keys() else {}
        found = _rescaled({n: M * scales.get(n, 1) for n, M in own.items()}, target, structure)
        if "C" in own:
            turn = xp.eye(len(own["B"]), like)
            if not structure.restricts("B"):
                turn = polar(target["B"] @ found["B"].mT)
            mixing = xp.eye(len(turn), like)[:, orders["C"]] * column_scales(own["B"], found["B"])
            found = _parafac2_fields(model, found, scales, turn, mixing)
        stored = partial(xp.asarray, like=arrays[0], dtype=result_dtype(arrays))
        vars(aligned).update({n: xp.map_arrays(stored, M) for n, M in by_slice(found).items()})
    return aligned


def _target(model: Any, reference: Any, like: Array) -> Vectors:
    """The reference's factors in the order of the model's labels, without other slices' weights."""
    ours, theirs = labels_of(model), labels_of(reference)
    counts = {len(family_of(fit).shapes(fit)) for fit in (model, reference)}
    if len(counts) == 1 and (not ours.slices or same(ours.slices, theirs.slices or ours.slices)):
        return vectors_of(reference, like, ours)
    vectors = vectors_of(reference, like, Labels(ours | {"slices": None}))
    return {name: M for name, M in vectors.items() if name not in weight_names(vectors).values()}


def _permuted(factors: Vectors, orders: dict[str, list[int]]) -> Vectors:
    """The factors that have no order of their own follow B, or else A."""
    last = orders.get("B", orders["A"])
    moved = {name: taken(M, orders.get(name, last), 1) for name, M in factors.items()}
    return {name: taken(M, orders["A"], 0) if name == "F" else M for name, M in moved.items()}


def _reordered(report: Report, known: Vectors, orders: dict[str, list[int]]) -> Report:
    """With the known entries, and the components of each term, in their new places."""

    def moved(term: Term, name: str) -> Term:
        order = orders.get(name, orders["A"])
        return replace(term, components=term.components and map(order.index, term.components))

    listed = report.options.get("constraints", {})
    changed = {
        "fixed": {name: FromInit.of(M) for name, M in known.items()},
        "constraints": {name: [moved(term, name) for term in listed[name]] for name in listed},
    }
    options = {name: changed.get(name, value) for name, value in report.options.items()}
    return replace(report, options=options, component_agreement=None)


def _rescaled(own: Vectors, target: Vectors, structure: Structure) -> Vectors:
    """With the target's lengths and signs, as far as the known entries and the terms allow."""
    kind, order = (Parafac2Factors, "CAB") if "C" in own else (Factors, ORDER)
    factors = kind(**{name: M[None] for name, M in (with_twins(own, structure) | own).items()})
    names = (name for pair in weight_names(own).items() for name in pair)
    for name in sorted(target.keys() & set(names) & set(structure.moving), key=order.index):
        scale = column_scales(getattr(factors, name)[0], target[name])
        factors = rescaled(structure, factors, name, scale[None], order)
    return {name: getattr(factors, name)[0] for name in own}


def _parafac2_fields(
    model: Any, factors: Vectors, signs: Vectors, turn: Array, mixing: Array
) -> dict[str, Any]:
    """The projections make up for B's ``turn``, and for the slices' signs."""
    A, B, C = factors.values()

    def times(slices: list[Array], right: Array) -> list[Array]:
        pairs = zip(signs.get("A", [1] * len(A)), slices, strict=True)
        return [sign * xp.asarray(M, right) @ right for sign, M in pairs]

    profiles = {name: getattr(model, name, None) for name in ("_profiles", "_flexible_profiles")}
    return {
        "weights": 1 + 0 * B[0],
        "factors": [A, turn @ B, C],
        "projections": times(model.projections, turn.mT),
        **{name: held and times(held, mixing) for name, held in profiles.items()},
    }
