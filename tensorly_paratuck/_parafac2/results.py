"""From fitted factors to the decomposition that the user gets."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.scaling import Scaling
from .._formats.tensors import FittedParafac2Tensor
from .._input.arrays import peak
from .._input.stack import cropped
from .._linalg import abs2, energy, orthonormal, polar
from .._storage.batches import Batch, by_batch, dense
from .._storage.slices import Slices, places, relative_error
from .factors import Factors, cores
from .profiles import allowed


def decomposition(
    data: Slices,
    batches: tuple[Batch, ...],
    factors: Factors,
    scaling: Scaling,
    normalise: bool,
    kind: str | None,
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
        inner = Scaling(data.scale, {}, ("A",), data.gains, "A").inward(parts)
        factors = factors._replace(**{name: M[None] for name, M in inner.items()})
    basis, given = orthonormal(factors.C[0]), data.stack.padded_heights or data.stack.heights
    heights, order = tuple(given[k] for group in data.groups for k in group), places(data)

    def by_slice(groups: list[Array]) -> list[Array]:
        own = cropped(groups, heights=heights)
        return [own[at] for at in order]

    found, costs = _projected(batches, *data.split(basis), basis, factors, dtype=dtype)
    A = A[xp.asarray(order, like, "int64")] if len(data.groups) > 1 else A
    model = FittedParafac2Tensor(weights, [A, B, C], by_slice(found), None)
    if kind is not None:
        profiles = (xp.asarray(P, like) @ xp.asarray(B, like) for P in found)
        model._profiles = by_slice([xp.cast(allowed(N, kind), dtype) for N in profiles])
    model.labels = data.stack.kept_labels
    model.means = None if data.means is None else xp.cast(data.means, dtype)
    return model, relative_error(data, costs)


@xp.stage
def _projected(
    batches: tuple[Batch, ...],
    inside: list[Array],
    outside: Array,
    basis: Array,
    factors: Factors,
    *,
    dtype: str,
) -> tuple[list[Array], Array]:
    """Each group's projections, and each slice's cost."""
    C, found, costs = factors.C[0], [], []
    own, rests = by_batch(cores(factors), batches), by_batch(outside[None], batches)
    for at, (batch, Y) in enumerate(zip(batches, inside, strict=True)):
        M, given = own[at][0], factors.P[at] if factors.P else None
        small = M @ (C.mT @ basis)
        rounded = xp.cast(polar(Y @ small.mT) if given is None else given[0], dtype)
        P = xp.asarray(rounded, C)
        if batch.weights is None:
            costs.append(rests[at][0] + energy(Y - P @ small))
        else:
            costs.append(energy((dense(batch).values - P @ M @ C.mT) * (batch.weights > 0)))
        found.append(rounded)
    return found, tl.concatenate(costs)
