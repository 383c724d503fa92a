"""The projections of slices with weighted entries, which have no closed form."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.buckets import Bucket, by_bucket
from .._fitting.constraints import Constraints
from .._linalg import TIE, finite_or, polar
from .._probes import generic
from .factors import Factors, cores, projected_sides
from .objective import evaluated, refilled

NUDGE = 0.05  # moves the projections of wholly missing rows off zero, which is a saddle point


def closed_form(buckets: tuple[Bucket, ...], factors: Factors) -> list[Array]:
    M, C = finite_or(cores(factors), 0.0), finite_or(factors.C, 0.0)
    pairs = zip(buckets, by_bucket(M, buckets), strict=True)
    return [polar(bucket.times(C) @ own.mT) for bucket, own in pairs]


def completed(buckets: tuple[Bucket, ...], factors: Factors) -> Factors:
    """The factors with a projection for every bucket."""
    held = factors.P or (None,) * len(buckets)
    if all(P is not None for P in held):
        return factors
    pairs = zip(held, closed_form(buckets, factors), strict=True)
    return factors._replace(P=tuple(free if P is None else P for P, free in pairs))


@xp.stage
def sides(buckets: tuple[Bucket, ...], factors: Factors) -> tuple[list[Array], Array]:
    return projected_sides(completed(buckets, factors))


@xp.stage
def first(buckets: tuple[Bucket, ...], complete: tuple[Bucket, ...], factors: Factors) -> Factors:
    """The factors with projections from the completed slices, where they need any."""

    def nudged(bucket: Bucket, P: Array) -> Array:
        return P + NUDGE * (xp.largest(bucket.weights) == 0) * generic(tuple(P.shape[1:]), P)

    pairs = zip(buckets, closed_form(complete, factors), strict=True)
    held = tuple(None if X.weights is None else nudged(X, P) for X, P in pairs)
    return refilled(buckets, factors._replace(P=held))


@xp.stage
def unsigned(buckets: tuple[Bucket, ...], factors: Factors, negligible: float) -> Factors:
    """Positive weights in each slice that fits as well with them."""

    def costs(factors: Factors) -> Array:
        return evaluated(buckets, factors, None, constraints=Constraints()).residual.costs

    A, B = factors.A, factors.B[:, None]
    turns = polar((B * A[:, :, None]) @ (B * abs(A)[:, :, None]).mT)
    positive = refilled(buckets, factors._replace(A=abs(A), P=factors.turned(turns, buckets)))
    slack = 100 * negligible / A.shape[1]
    take = (costs(positive) <= costs(factors) * (1 + TIE**1.5) + slack)[..., None]
    parts = zip(by_bucket(take[..., None], buckets), positive.P, factors.P, strict=False)
    held = tuple(P if P is None else tl.where(mark, new, P) for mark, new, P in parts)
    return factors._replace(A=tl.where(take, abs(A), A), P=held)
