"""PARAFAC2 near its fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.linearisation import Group, Linearisation, Tall, few_at_once, in_parts, typical
from .._linalg import TINY, flatten, polar
from .._storage.batches import by_batch
from .._storage.slices import Slices, places
from .canonical import canonical
from .factors import Factors
from .gauss_newton import rotations
from .objective import tangent


def linearised(
    factors: Factors, data: Slices, constraints: Constraints, normalised: bool, variance: float
) -> Linearisation:
    """``factors`` are in the user's units, but in the data's groups, with their projections."""
    signed, shapes = bool(factors.A.min() < 0), tuple(P[0] for P in factors.P)
    tidied = partial(canonical, constraints=constraints, signed=signed, upright=False)
    base = tidied(factors, shapes)
    (A, B, C), R = (M[0] for M in base[:3]), base.A.shape[2]
    short = min(data.stack.heights) < R
    tall, identity = Tall.of(C, data.weighted), xp.eye(R, A)
    sizes = {"C": len(tall.small) * R, "B": R * R}
    shared = {name: size for name, size in sizes.items() if name not in constraints.fixed}
    free = "A" not in constraints.fixed
    gains = 0 * A[:, 0] + 1 if data.gains is None else data.gains
    gains = gains[None, :, None, None] / data.scale

    def groups() -> Iterator[Group]:
        parts = zip(base.P, by_batch(base.A, shapes), by_batch(gains, shapes), strict=True)
        for number, (held, weights, gain) in enumerate(parts):
            whole = data.weighted or (short and number == len(shapes) - 1)
            rows = held.shape[2] if whole else R
            beyond = data.stack.real_rows(data.groups[number], held.shape[2])[:, R:].sum(1)
            for at in few_at_once(held.shape[1], (sum(sizes.values()) + rows * R) ** 2):
                a, scale, entries = weights[0, at], gain[0, at], None
                if whole:  # each entry of a projection is an unknown
                    P, entries = polar(held[0, at]), data.batches[number].weights
                    turns = tangent(P[:, None], xp.eye(rows * R, A).reshape((-1, rows, R)))
                    entries = entries if entries is None else entries[at]
                    if entries is not None and not data.weighted:
                        entries = entries[..., :1] + 0 * tall.small[:, 0]
                else:  # only its turns matter, since the noise outside its span is independent
                    P, turns = identity + 0 * scale, xp.asarray(rotations(R), A)
                M, profiles = scale * B * a[:, None], scale * P @ B
                by_b = (scale * P)[:, :, None, :, None] * (identity * a[:, None])[:, None, :, None]
                by_turn = tl.moveaxis(turns @ M[:, None], 1, -1)
                own = [profiles[..., None] * identity] * free + [by_turn]
                drift = _drift(M, tall.small, entries, beyond[at, None], variance)
                yield Group(P @ M, [flatten(by_b)] * ("B" in shared), own, entries, P @ drift)

    def changed(change: Array, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        zeros, parts = xp.zeros((len(change), 1, 1), A), in_parts(change, shared)
        moved = Factors(
            A + (weights if free else zeros),
            B + (parts["B"].reshape((-1, R, R)) if "B" in parts else zeros),
            tall.changed(parts["C"], rng) if "C" in parts else C + zeros,
        )
        found = dict(zip("ABC", tidied(moved, shapes)[:3], strict=False))
        found["A"] = found["A"][:, xp.asarray(places(data), A, "int64")]
        if normalised and free:
            found["A"] = found["A"] / (found["A"] ** 2).sum(1, keepdims=True) ** 0.5
        return found

    unseen = 0 if data.weighted else sum(max(rows - R, 0) for rows in data.stack.heights) * R
    named = {"A": A, "B": B, "C": C}
    values = typical(shared, named), typical({"A": R * free}, named)
    spare = unseen + tall.spare * ("C" in shared)
    return Linearisation(
        groups(), tall.small, "free" if "C" in shared else "fixed", R * free, spare, values, changed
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
