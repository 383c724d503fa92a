"""Sparse or on-disk data as small dense data, made once for the fits at every rank."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._formats.labels import Labels
from .._formats.tensors import DedicomTensor, FittedParafac2Tensor, ParaTuck2Tensor
from .._input.stack import Stack
from .._linalg import adjoint, energy, orthonormal, polar
from .._parafac2.compression import first_batches
from .._paratuck2.analysis import structure_of
from .._paratuck2.canonical import canonical
from .._paratuck2.factors import Factors, by_slice
from .._probes import generic
from .._storage.batches import Dense
from .._storage.slices import Slices, in_groups, open_slices, places, relative_error
from .._subspaces.compression import Compressed, Known, compress


class Condensed(NamedTuple):
    stack: Stack  # in the user's units
    restore: Callable[[Any], Any] = lambda model: model  # from a fit of that to a fit of the data
    lost: Array = 0.0  # PARAFAC2: the weighted energy that each column lacks, (J,)
    is_centred: bool = False


def to_core(stack: Stack, ranks: tuple[int, int]) -> Condensed:
    """The core in the leading subspaces of both modes, with spare directions."""
    data = open_slices(stack)
    core, U, V = compress(data, ranks, Known(tied=stack.layout.square))
    # In singular bases a few entries would hold most of the energy, and could not be predicted.
    left, right = (orthonormal(generic((size, size), core)) for size in core.shape[1:])
    turned = Compressed(adjoint(left) @ core @ right.conj(), U @ left, V @ right)
    small = _dense_stack(data, list(_in_user_units(data, turned.core)), ["slices"])
    return Condensed(small, partial(_from_core, data, turned))


def to_sketches(stack: Stack, rank: int, centre: bool) -> Condensed:
    """Each tall slice as a few rows with its leading cross-products. Short ones need no sketch."""
    data = open_slices(replace(stack, centre=centre), rank)
    batches, lossless = first_batches(data, rank)
    if lossless and data.resident:
        return Condensed(stack)
    dense = [batch.values if isinstance(batch, Dense) else batch.dense() for batch in batches]
    zeros = [
        xp.zeros((len(group), rows, 1), stack.like)
        for group, rows in zip(data.groups, data.rows, strict=True)
    ]
    _, whole = data.squares(zeros, xp.zeros((stack.shape[2], 1), stack.like))
    lost = (whole - sum((values**2).sum((0, 1)) for values in dense)).clip(0, None)
    sketches = [sketch for values in dense for sketch in values]
    units = _in_user_units(data, xp.zeros((len(sketches), 1, 1), stack.like) + 1)
    pairs = zip(places(data), stack.heights, strict=True)
    parts = [units[at] * sketches[at][:height] for at, height in pairs]
    small = _dense_stack(data, parts, ["slices", "columns"])
    return Condensed(small, partial(_from_sketches, data), lost * data.scale**2, centre)


def _in_user_units(data: Slices, slices: Array) -> Array:
    return data.scale * (slices if data.gains is None else slices / data.gains[:, None, None])


def _dense_stack(data: Slices, parts: list[Array], labelled: list[str]) -> Stack:
    stack = data.stack
    labels = Labels({axis: stack.labels[axis] for axis in labelled}, stack.labels.names)
    stored = xp.dtype_name(stack.like)
    return replace(stack, parts=parts, axis=None, stored=stored, centre=False, labels=labels)


def _from_core(data: Slices, core: Compressed, fit: Any) -> ParaTuck2Tensor | DedicomTensor:
    A, B, F, G, H = fit._five()
    parts = by_slice({"A": core.left @ A, "B": core.right @ B, "F": F, "G": G, "H": H})
    factors = canonical(Factors.of(parts), structure=structure_of(fit))
    found = by_slice(
        {name: xp.cast(M[0], data.stack.dtype) for name, M in factors._asdict().items()}
    )
    tied = isinstance(fit, DedicomTensor)
    model = DedicomTensor(found[n] for n in "AFG") if tied else ParaTuck2Tensor(found.values())
    fitted = tl.moveaxis(fit.to_tensor(), 2, 0) / _in_user_units(data, 0 * core.core.real + 1)
    costs = abs(data.energies - energy(core.core)) + energy(core.core - fitted)
    return _described(model, fit, data, costs)


def _from_sketches(data: Slices, fit: FittedParafac2Tensor) -> FittedParafac2Tensor:
    """It takes a pass, for the projections."""
    stack, (A, B, C) = data.stack, fit.factors
    basis = orthonormal(C)
    inside, outside = data.split(basis)
    cores = B * in_groups(data, A * fit.weights)[:, None] @ (C.mT @ basis)
    cores = cores / _in_user_units(data, 0 * cores + 1)
    scores = [own for group in inside for own in group]
    projections, costs = [], []
    for k, at in enumerate(places(data)):
        Y = scores[at][: stack.heights[k]]
        P = polar(Y @ cores[at].mT) if len(Y) >= fit.rank else fit.projections[k]
        projections.append(xp.cast(P, stack.dtype))
        costs.append(outside[at] + energy(Y - P @ cores[at]))
    weights, *factors = (xp.cast(M, stack.dtype) for M in (fit.weights, A, B, C))
    model = FittedParafac2Tensor(weights, factors, projections, None)
    model.means = None if data.means is None else xp.cast(data.means, stack.dtype)
    return _described(model, fit, data, in_groups(data, tl.stack(costs)))


def _described(model: Any, fit: Any, data: Slices, costs: Array) -> Any:
    """With the labels of the data, and the report of the fit at its error on the data."""
    error = relative_error(data, costs)
    options = dict(fit.report.options)
    if data.means is not None:
        options["center"] = True
    errors = (*fit.report.errors[:-1], error)
    model.report = replace(fit.report, relative_error=error, errors=errors, options=options)
    model.labels = data.stack.kept_labels
    return model
