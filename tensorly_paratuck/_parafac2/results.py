"""From fitted factors to the decomposition that the user gets."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.scaling import Scaling
from .._formats.tensors import FittedParafac2Tensor
from .._input.arrays import peak
from .._input.stack import cropped
from .._linalg import abs2, energy, orthonormal, polar
from .._storage.batches import Dense, by_batch, missing_rows
from .._storage.slices import Slices, places, relative_error
from .factors import Factors, cores
from .profiles import allowed


def decomposition(
    data: Slices,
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

    inside, outside = data.split(basis)
    weighted = data.batches if data.weighted else None
    found, costs = _projected(
        inside, outside, weighted, basis, factors, _own_rows(data, len(B)), dtype=dtype
    )
    A = A[xp.asarray(order, like, "int64")] if len(data.groups) > 1 else A
    model = FittedParafac2Tensor(weights, [A, B, C], by_slice(found), None)
    if kind is not None:
        profiles = (xp.asarray(P, like) @ xp.asarray(B, like) for P in found)
        model._profiles = by_slice([xp.cast(allowed(N, kind), dtype) for N in profiles])
    model.labels = data.stack.kept_labels
    model.means = None if data.means is None else xp.cast(data.means, dtype)
    return model, relative_error(data, costs)


def _own_rows(data: Slices, R: int) -> list[Array | None]:
    """For each group of short slices, 1 for the rows that they have, as (k, R, 1)."""
    heights = [[data.stack.heights[k] for k in group] for group in data.groups]
    return [missing_rows(own, R, data.stack.like) for own in heights]


@xp.stage
def _projected(
    inside: list[Array],
    outside: Array,
    weighted: tuple[Dense, ...] | None,
    basis: Array,
    factors: Factors,
    own_rows: list[Array | None],
    *,
    dtype: str,
) -> tuple[list[Array], Array]:
    """Each group's projections, and each slice's cost.

    ``inside`` has the groups times the basis of C, and ``outside`` each slice's other energy.
    """
    C = factors.C[0]
    rests = by_batch(outside[None], inside)
    # A sketch may have merged the first groups, whose projections have a closed form.
    held = [*[None] * len(inside), *factors.P][-len(inside) :]
    projections, costs = [], []
    for at, M in enumerate(by_batch(cores(factors), inside)):
        given = held[at]
        small = M[0] @ (C.mT @ basis)
        rounded = xp.cast(polar(inside[at] @ small.mT if given is None else given[0]), dtype)
        P = xp.asarray(rounded, C)
        if weighted and weighted[at].weights is not None:
            values, weights = weighted[at]
            costs.append(energy((values - P @ M[0] @ C.mT) * (weights > 0)))
        else:
            seen = P if own_rows[at] is None else P * own_rows[at]
            costs.append(rests[at][0] + energy(inside[at] - seen @ small))
        projections.append(rounded)
    return projections, tl.concatenate(costs)
