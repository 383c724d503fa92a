"""The projections of slices with weighted entries, which have no closed form."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._linalg import TIE, finite_or, polar
from .._probes import generic
from .._storage.batches import Batch, by_batch
from .factors import Factors, cores, projected_sides
from .objective import evaluated, refilled

NUDGE = 0.05  # moves the projections of wholly missing rows off zero, which is a saddle point


def closed_form(batches: tuple[Batch, ...], factors: Factors) -> list[Array]:
    M, C = finite_or(cores(factors), 0.0), finite_or(factors.C, 0.0)
    pairs = zip(batches, by_batch(M, batches), strict=True)
    return [polar(batch.times(C) @ own.mT) for batch, own in pairs]


def completed(batches: tuple[Batch, ...], factors: Factors) -> Factors:
    """The factors with a projection for every batch."""
    held = factors.P or (None,) * len(batches)
    if all(P is not None for P in held):
        return factors
    pairs = zip(held, closed_form(batches, factors), strict=True)
    return factors._replace(P=tuple(free if P is None else P for P, free in pairs))


@xp.stage
def sides(batches: tuple[Batch, ...], factors: Factors) -> tuple[list[Array], Array]:
    return projected_sides(completed(batches, factors))


@xp.stage
def first(batches: tuple[Batch, ...], complete: tuple[Batch, ...], factors: Factors) -> Factors:
    """The factors with projections from the completed slices, where they need any."""

    def nudged(batch: Batch, P: Array) -> Array:
        return P + NUDGE * (xp.largest(batch.weights) == 0) * generic(tuple(P.shape[1:]), P)

    pairs = zip(batches, closed_form(complete, factors), strict=True)
    held = tuple(None if X.weights is None else nudged(X, P) for X, P in pairs)
    return refilled(batches, factors._replace(P=held))


@xp.stage
def unsigned(batches: tuple[Batch, ...], factors: Factors, negligible: float) -> Factors:
    """Positive weights in each slice that fits as well with them."""

    def costs(factors: Factors) -> Array:
        return evaluated(batches, factors, None, constraints=Constraints()).residual.costs

    A, B = factors.A, factors.B[:, None]
    turns = polar((B * A[:, :, None]) @ (B * abs(A)[:, :, None]).mT)
    positive = refilled(batches, factors._replace(A=abs(A), P=factors.turned(turns, batches)))
    slack = 100 * negligible / A.shape[1]
    take = (costs(positive) <= costs(factors) * (1 + TIE**1.5) + slack)[..., None]
    parts = zip(by_batch(take[..., None], batches), positive.P, factors.P, strict=False)
    held = tuple(P if P is None else tl.where(mark, new, P) for mark, new, P in parts)
    return factors._replace(A=tl.where(take, abs(A), A), P=held)
