"""From fitted factors to the decomposition that the user gets."""

import math

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.arrays import peak
from .._data.buckets import Bucket, by_bucket
from .._data.compression import total
from .._data.slices import Slices
from .._fitting.scaling import Scaling
from .._formats.tensors import FittedParafac2Tensor
from .._linalg import abs2, energy, orthonormal, polar
from .factors import Factors, cores


def decomposition(
    data: Slices, buckets: tuple[Bucket, ...], factors: Factors, scaling: Scaling, normalise: bool
) -> tuple[FittedParafac2Tensor, float]:
    """The model in the user's order, scale and dtype, and its relative error. It takes a pass."""
    dtype, like = data.stack.dtype, data.stack.like
    parts = scaling.outward({name: getattr(factors, name)[0] for name in "ABC"})
    weights = xp.zeros((factors.A.shape[-1],), like) + 1
    for name in sorted(parts.keys() - scaling.given.keys()) if normalise else []:
        size = peak(parts[name])
        lengths = size * tl.sqrt(abs2(parts[name] / size).sum(0))
        weights, parts[name] = weights * lengths, parts[name] / (lengths + (lengths == 0))
    weights, A, B, C = (xp.cast(M, dtype) for M in (weights, *(parts[name] for name in "ABC")))
    if dtype != xp.dtype_name(like):  # the error includes the rounding
        parts = {name: xp.asarray(M, like) for name, M in zip("ABC", (A, B, C), strict=True)}
        parts["A"] = parts["A"] * xp.asarray(weights, like)
        inner = Scaling(data.scale, {}, ("A",)).inward(parts)
        factors = factors._replace(**{name: M[None] for name, M in inner.items()})
    basis, order = orthonormal(factors.C[0]), [k for group in data.groups for k in group]
    heights = tuple(data.stack.heights[k] for k in order)
    found, costs = _projected(
        buckets, *data.split(basis), basis, factors, heights=heights, dtype=dtype
    )
    places = sorted(range(len(order)), key=order.__getitem__)
    A = A[xp.asarray(places, like, "int64")]
    model = FittedParafac2Tensor(weights, [A, B, C], [found[at] for at in places], None)
    return model, math.sqrt(float(costs.sum()) / total(data))


@xp.stage
def _projected(
    buckets: tuple[Bucket, ...],
    inside: list[Array],
    outside: Array,
    basis: Array,
    factors: Factors,
    *,
    heights: tuple[int, ...],
    dtype: str,
) -> tuple[list[Array], Array]:
    """Each slice's projection and cost. In one stage, or JAX would compile for each height."""
    C, found, costs = factors.C[0], [], []
    own, rests = by_bucket(cores(factors), buckets), by_bucket(outside[None], buckets)
    for at, (bucket, Y) in enumerate(zip(buckets, inside, strict=True)):
        M, given = own[at][0], factors.P[at] if factors.P else None
        small = M @ (C.mT @ basis)
        rounded = xp.cast(polar(Y @ small.mT) if given is None else given[0], dtype)
        P = xp.asarray(rounded, C)
        if bucket.weights is None:
            costs.append(rests[at][0] + energy(Y - P @ small))
        else:
            costs.append(energy((bucket.values - P @ M @ C.mT) * (bucket.weights > 0)))
        found += list(rounded)
    return [P[:rows] for P, rows in zip(found, heights, strict=True)], tl.concatenate(costs)
