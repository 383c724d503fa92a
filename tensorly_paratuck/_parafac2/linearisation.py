"""PARAFAC2 near its fit."""

from collections.abc import Iterator
from functools import partial

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.linearisation import (
    Group,
    Linearisation,
    Tall,
    few_at_once,
)
from .._linalg import TINY, flatten, length, polar
from .._optimize.objective import Named
from .._storage.batches import by_batch
from .._storage.slices import Slices, places
from .areas import further_errors, own_rows_of
from .canonical import canonical
from .factors import Factors
from .gauss_newton import rotations
from .projections import tangent
from .structure import Structure


def linearised(
    factors: Factors,
    data: Slices,
    structure: Structure,
    movable: Named,
    normalised: bool,
    variance: float,
) -> Linearisation:
    """``factors`` are in the user's units, but in the data's groups, with their projections."""
    form = partial(canonical, structure=structure, signed=bool(factors.A.min() < 0))
    base = form(factors)
    A, B, C = (M[0] for M in base[:3])
    R, order = len(B), xp.asarray(places(data), A, "int64")
    sums = tl.concatenate(
        [(own.mT @ P)[0, :, 0] for own, P in zip(own_rows_of(data), base.P, strict=True)]
    )
    tall = {"C": Tall.of(C, data.weighted or "C" in movable), "B": Tall(B)}

    def canonical_form(parts: Named) -> Named:
        # The sums of a projection's rows take the same turns as the projection.
        moved = Factors(parts["A"], parts["B"], parts["C"], (parts["S"][:, :, None],))
        A, B, C, (sums,), _ = form(moved)
        A, sums = A[:, order], sums[:, order, 0]
        lengths = length(A.mT)[:, None] if normalised else 1.0
        return {"A": A / lengths, "B": B, "C": C, "areas": A * (sums @ B)}

    def further(deviation: float) -> Named:
        return {"areas": further_errors(base, data, structure, deviation)[order]}

    return Linearisation(
        groups=_groups(base, tall["C"].small, data, structure.fixed, variance),
        right=tall["C"].small,
        right_is="fixed" if "C" in structure.fixed else "free",
        factors={"A": A, "B": B, "C": C, "S": sums},
        structure=structure,
        shared={name: own for name, own in tall.items() if name in structure.moving},
        own=["A"],
        movable=movable,
        canonical=canonical_form,
        # Without weights, the part of each projection outside its own span is left out.
        spare=0 if data.weighted else R * sum(max(rows - R, 0) for rows in data.stack.heights),
        derived="S",
        further=further,
    )


def _groups(
    factors: Factors, C: Array, data: Slices, fixed: frozenset[str], variance: float
) -> Iterator[Group]:
    """The slices P_k B diag(a_k) Cᵀ, a few at a time. ``C`` is the small form of the model's."""
    B = factors.B[0]
    R = len(B)
    identity, own_rows = xp.eye(R, B), own_rows_of(data)
    all_gains = 1 + 0 * factors.A[..., 0] if data.gains is None else data.gains[None]
    parts = (by_batch(M, [P[0] for P in factors.P]) for M in (factors.A, all_gains / data.scale))
    for number, (group, A, gains) in enumerate(zip(data.groups, *parts, strict=True)):
        height = data.rows[number]
        # Weights and short slices make each entry of a projection an unknown. Otherwise only its
        # rotations matter, since the noise outside its span is independent.
        entrywise = data.weighted or data.stack.heights[group[0]] < R
        rows = height if entrywise else R
        rows_beyond_rank = data.stack.real_rows(group, height)[:, R:].sum(1)
        for at in few_at_once(len(group), ((len(C) + R + rows) * R) ** 2):
            a, gain = A[0, at], gains[0, at, None, None]
            ones = own_rows[number][at].mT
            if entrywise:
                P = polar(factors.P[number][0, at])
                moves = tangent(P[:, None], xp.eye(rows * R, A).reshape((-1, rows, R)))
                weights = data.batches[number].weights
            else:
                P, moves, weights = identity + 0 * gain, xp.asarray(rotations(R), A), None
                ones = ones @ factors.P[number][0, at]  # as the projection sees them
            if weights is not None:
                weights = weights[at] if data.weighted else weights[at, :, :1] + 0 * C[:, 0]
            M = gain * B * a[:, None]
            by_a = (gain * P @ B)[..., None] * identity
            by_b = (gain * P)[:, :, None, :, None] * (identity * a[:, None])[:, None, :, None]
            by_projection = tl.moveaxis(moves @ M[:, None], 1, -1)
            yield Group(
                left=P @ M,
                shared=[] if "B" in fixed else [flatten(by_b)],
                own=[by_a, by_projection],
                weights=weights,
                drift=P @ _drift(M, C, weights, rows_beyond_rank[at, None], variance),
                derived=(ones[:, None] @ moves)[:, :, 0].mT,
            )


def _drift(M: Array, C: Array, weights: Array | None, rows: Array, variance: float) -> Array:
    """How the cores M seem to grow, since each projection bends towards its slice's noise.

    The ``rows`` beyond the rank add their noise to each squared singular value of M Cᵀ. More slices
    do not average this out, so it can outweigh the scatter where the components are collinear.
    """
    columns = C if weights is None else weights.mean(1)[..., None] * C
    squares, U = xp.eigh(M @ (C.mT @ columns) @ M.mT)
    values = abs(squares) ** 0.5
    growth = rows / (values * (values + (values**2 + rows * variance) ** 0.5) + TINY)
    return U * growth[:, None] @ (U.mT @ M)
