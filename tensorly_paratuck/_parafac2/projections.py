"""The projections of slices with weighted entries, which have no closed form."""

from collections.abc import Callable

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    energy,
    finite_or,
    flatten,
    inverse,
    polar,
    regularised,
    rough_polar,
    times_right,
)
from .._probes import generic
from .._storage.batches import Batch, by_batch, dense, weighs_entries
from .factors import Factors, cores, projected_sides

IMPUTATIONS = 4  # after each Gauss-Newton step; more gain less than a step
PROXIMITY = 1e-5  # of a target's norm: enough for its Gram matrix to resolve every direction
NUDGE = 0.05  # moves the projections of wholly missing rows off zero, which is a saddle point


def completed(batches: tuple[Batch, ...], factors: Factors, precise: bool = True) -> Factors:
    """The factors with a projection for every batch."""
    nearest = polar if precise else rough_polar
    if len(factors.P) != len(batches):
        factors = carried(factors, batches)
    C = finite_or(factors.C, 0.0)
    M = by_batch(finite_or(cores(factors), 0.0), batches)
    parts = zip(factors.P or (None,) * len(batches), batches, M, strict=True)
    return factors._replace(
        P=tuple(nearest(X.times(C) @ own.mT) if P is None else P for P, X, own in parts)
    )


@xp.stage
def sides(batches: tuple[Batch, ...], factors: Factors) -> tuple[list[Array], Array]:
    return projected_sides(completed(batches, factors))


@xp.stage
def first(batches: tuple[Batch, ...], complete: tuple[Batch, ...], factors: Factors) -> Factors:
    """The factors with projections from the completed slices, where they need any."""
    if all(batch.weights is None for batch in batches):
        return factors
    M = by_batch(finite_or(cores(factors), 0.0), batches)
    held: list[Array | None] = [None] * len(batches)
    for at, batch in enumerate(batches):
        if batch.weights is not None:
            P = polar(complete[at].times(finite_or(factors.C, 0.0)) @ M[at].mT)
            missing_rows = xp.largest(batch.weights) == 0
            held[at] = P + NUDGE * missing_rows * generic(tuple(P.shape[1:]), P)
    factors = factors._replace(P=tuple(held))
    return imputed(batches, refilled(batches, factors))


def tangent(P: Array, change: Array) -> Array:
    """The part of a change that keeps the columns of P orthonormal, to first order."""
    along = P.mT @ change
    return change - P @ ((along + along.mT) / 2)


def retracted(P: Array, change: Array) -> Array:
    """P after a change, with orthonormal columns again."""
    moved = P + tangent(P, change)
    return moved @ inverse(xp.cholesky(regularised(moved.mT @ moved))).mT


@xp.stage
def refilled(batches: tuple[Batch, ...], factors: Factors, *, precise: bool = True) -> Factors:
    """Better projections for slices with missing rows, from those rows filled in by the model."""

    def refill(batch: Batch, P: Array, M: Array, C: Array) -> Array:
        fitted = P @ times_right(M, C.mT @ C)
        target = finite_or((fitted + _shares(batch) * (batch.times(C) - fitted)) @ M.mT, 0.0)
        return polar(target) if precise else polar_near(target, P)

    return _updated(batches, factors, refill, by_entry=False)


@xp.stage
def imputed(batches: tuple[Batch, ...], factors: Factors) -> Factors:
    """The same for slices with weighted entries, which are drawn towards the model a few times."""

    def impute(batch: Batch, P: Array, M: Array, C: Array) -> Array:
        values, shares, model = dense(batch).values, _shares(batch), times_right(M, C.mT)

        def refit(P: Array) -> Array:
            fitted = P @ model
            filled = fitted + shares * (values - fitted)
            return polar(finite_or(times_right(filled, C) @ M.mT, 0.0))

        return xp.repeat(IMPUTATIONS, refit, P)

    return _updated(batches, factors, impute, by_entry=True)


def _updated(
    batches: tuple[Batch, ...], factors: Factors, update: Callable[..., Array], by_entry: bool
) -> Factors:
    """With ``update(batch, P, M, C)`` applied to each batch with weights by entry, or by row."""
    if not factors.P:
        return factors
    C = finite_or(factors.C, 0.0)
    parts = zip(batches, factors.P, by_batch(finite_or(cores(factors), 0.0), batches), strict=True)
    held = (
        update(X, P, M, C) if X.weights is not None and weighs_entries(X) == by_entry else P
        for X, P, M in parts
    )
    return factors._replace(P=tuple(held))


def _shares(batch: Batch) -> Array:
    return batch.weights / xp.largest(flatten(batch.weights))[..., None]


def polar_near(target: Array, P: Array) -> Array:
    """The polar factor of the target, in half the time of an SVD. Where it is loose, P decides."""
    size = energy(target)[..., None, None] ** 0.5 + TINY
    Q = rough_polar(target / size + PROXIMITY * P)
    return Q @ (1.5 * xp.eye(Q.shape[-1], Q) - 0.5 * (Q.mT @ Q))  # a Newton step cleans it


def carried(factors: Factors, batches: tuple[Batch, ...]) -> Factors:
    """With only the projections that have no closed form, for the same slices in other batches.

    Weighted batches stand last, and no compression merges them.
    """
    count = sum(batch.weights is not None for batch in batches)
    if not count:
        return factors._replace(P=())
    return factors._replace(P=(*[None] * (len(batches) - count), *factors.P[-count:]))
