"""From fitted factors to the decomposition that the user gets."""

from dataclasses import replace

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.scaling import Scaling
from .._formats.tensors import FittedParafac2Tensor
from .._input.arrays import peak
from .._input.stack import Stack, cropped
from .._linalg import abs2, energy, length, one_if_zero, orthonormal, polar
from .._optimize.loss import Terms
from .._optimize.trees import only
from .._storage.batches import Dense, by_batch, missing_rows
from .._storage.in_memory import padded
from .._storage.slices import Slices, places, relative_error
from .factors import Factors, cores, projected_sides


def decomposition(
    data: Slices, factors: Factors, scaling: Scaling, normalise: bool, terms: Terms
) -> tuple[FittedParafac2Tensor, float]:
    """The model in the user's order, scale and dtype, and its relative error. It takes a pass."""
    dtype = data.stack.dtype
    like = data.stack.like
    parts = scaling.outward(only({name: getattr(factors, name) for name in "ABC"}))
    weights = xp.zeros((factors.A.shape[-1],), like) + 1
    if normalise:
        for name in sorted(parts.keys() - scaling.held):
            lengths = _column_lengths(parts[name])
            weights = weights * lengths
            parts[name] = parts[name] / one_if_zero(lengths)
    weights = xp.cast(weights, dtype)
    A, B, C = (xp.cast(parts[name], dtype) for name in "ABC")
    if dtype != xp.dtype_name(like):  # the error includes the rounding
        rounded = _in_working_terms(data, weights, A, B, C)
        sizes = length(rounded["B"].mT) / length(factors.B.mT)
        factors = factors._replace(**rounded, N=tuple(N * sizes for N in factors.N))

    basis = orthonormal(factors.C[0])
    inside, outside = data.split(basis)
    weighted = data.batches if data.weighted else None
    heights = [[data.stack.heights[k] for k in group] for group in data.groups]
    own_rows = [missing_rows(own, len(B), like) for own in heights]
    projections, costs = _projected(
        inside, outside, weighted, basis, factors, own_rows, dtype=dtype
    )

    if len(data.groups) > 1:
        A = A[xp.asarray(places(data), like, "int64")]
    model = FittedParafac2Tensor(weights, [A, B, C], _by_slice(data, projections), None)
    if factors.N:
        sizes = _column_lengths(xp.asarray(B, like)) / length(factors.B[0].mT)
        pairs = zip(factors.N, terms.regions["P"], strict=True)
        flexible = [xp.cast(N[0] * region.present * sizes, dtype) for N, region in pairs]
        model._flexible_profiles = _by_slice(data, flexible)
    elif "P" in dict(terms.structure.projections):
        profiles = (xp.asarray(P, like) @ xp.asarray(B, like) for P in projections)
        regions = (replace(region, units=1.0) for region in terms.regions["P"])
        pairs = zip(profiles, regions, strict=True)
        exact = [region.projected(N * region.present)[0] for N, region in pairs]
        model._profiles = _by_slice(data, [xp.cast(N, dtype) for N in exact])
    model._mode_shape = data.stack.modes or None
    model.labels = data.stack.kept_labels
    model.means = None if data.means is None else xp.cast(data.means, dtype)
    return model, relative_error(data, costs)


def _column_lengths(matrix: Array) -> Array:
    """Without overflow or underflow in the squares."""
    size = peak(matrix)
    return size * tl.sqrt(abs2(matrix / size).sum(0))


def _in_working_terms(
    data: Slices, weights: Array, A: Array, B: Array, C: Array
) -> dict[str, Array]:
    """The user's factors as a batch of one, at the fit's scale and in its precision."""
    weights, A, B, C = (xp.asarray(M, data.stack.like) for M in (weights, A, B, C))
    scaling = Scaling(data.scale, given={}, carriers="A", gains=data.gains, per_slice="A")
    parts = scaling.inward({"A": A * weights, "B": B, "C": C})
    return {name: M[None] for name, M in parts.items()}


def grouped(matrices: list[Array], data: Slices) -> tuple[Array, ...]:
    """From a matrix for each of the user's slices to an array (1, k, rows, R) for each group."""
    stack = data.stack
    given = Stack(
        cropped(list(matrices), heights=tuple(stack.heights)), None, stack.backend, stack.stored
    )
    pairs = zip(data.groups, data.rows, strict=True)
    return tuple(padded(given, *pair, stack.like, "the model")[None] for pair in pairs)


def _by_slice(data: Slices, groups: list[Array]) -> list[Array]:
    """From a padded array (k, rows, R) for each group to a matrix for each of the user's slices."""
    heights = data.stack.padded_heights or data.stack.heights
    matrices = cropped(groups, heights=tuple(heights[k] for group in data.groups for k in group))
    return [matrices[at] for at in places(data)]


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
    For a group of short slices, ``own_rows`` (k, R, 1) has 1 for the rows that they have.
    """
    C = factors.C[0]
    energies_outside = by_batch(outside[None], inside)
    # A sketch may have merged the first groups, whose projections have a closed form.
    fitted = ((None,) * len(inside) + factors.P)[-len(inside) :]
    projections = []
    costs = []
    flexible = projected_sides(factors)[0] if factors.N else None
    for at, M in enumerate(by_batch(cores(factors), inside)):
        model = M[0] @ (C.mT @ basis)  # B diag(a_k) Cᵀ in the basis
        target = fitted[at]
        target = inside[at] @ model.mT if target is None else target[0]
        projections.append(xp.cast(polar(target), dtype))
        L = flexible[at] if flexible else xp.asarray(projections[at], C) @ M[0]
        if weighted is not None and weighted[at].weights is not None:
            values, weights = weighted[at]
            costs.append(energy(tl.where(weights > 0, values - L @ C.mT, 0.0)))
        else:
            if own_rows[at] is not None:
                L = L * own_rows[at]
            costs.append(energies_outside[at][0] + energy(inside[at] - L @ (C.mT @ basis)))
    return projections, tl.concatenate(costs)
