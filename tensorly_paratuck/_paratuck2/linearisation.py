"""ParaTuck-2 near its fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._fitting.linearisation import Group, Linearisation, Tall, few_at_once, in_parts, typical
from .._input.arrays import converted
from .._linalg import flatten, outer
from .._storage.slices import Slices
from .canonical import canonical
from .factors import Factors, Structure


def linearised(model: Any, data: Slices, structure: Structure) -> Linearisation:
    A, B, F, G, H = (converted(M, data.stack.like, "the model") for M in model._five())
    base = canonical(Factors(*(M[None] for M in (A, B, F, G.mT, H.mT))), structure=structure)
    A, B, F, G, H = (M[0] for M in base)
    tall = {"A": Tall.of(A, data.weighted), "B": Tall.of(B, data.weighted)}
    rows, right, (R, S), moving = tall["A"].small, tall["B"].small, F.shape, structure.moving
    basis = xp.eye(R * S, F)
    if structure.symmetric:
        basis = flatten(symmetric.unpack(xp.eye(symmetric.dimension(R), F), R))
    sizes = {"B": len(right) * S, "A": len(rows) * R, "F": len(basis), "G": R, "H": S}
    shared, own = ({n: sizes[n] for n in names if n in moving} for names in ("BAF", "GH"))
    gains = (0 * G[:, 0].real + 1 if data.gains is None else data.gains) / data.scale

    def groups() -> Iterator[Group]:
        total, identity = sum(sizes.values()), xp.eye(S, F)
        for at in few_at_once(len(G), (total + len(rows) * S) * total):
            g, h, gain = G[at], H[at], gains[at, None, None]
            gh, FH, GF = gain * outer(g, h), gain * F * h[:, None], gain * F * g[..., None]
            by_a = xp.eye(len(rows), F)[:, None, :, None] * (gh * F).mT[:, None, :, None]
            by_f = (rows[..., None] * gh[:, None])[:, :, None] * identity[:, None]
            by = {"A": flatten(by_a), "F": flatten(by_f) @ basis.mT}
            by_g, by_h = rows[:, None] * FH.mT[:, None], (rows @ GF)[..., None] * identity
            weights = {"G": by_g + by_h if structure.tied_weights else by_g, "H": by_h}
            entries = data.batches[0].weights[at] if data.weighted else None
            derivatives = [by[name] for name in shared if name != "B"]
            left = rows @ (gh * F)
            yield Group(left, derivatives, [weights[name] for name in own], entries, 0 * left)

    def changed(change: Array, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        zeros = xp.zeros((len(change), 1, 1), F)
        parts = {name: M + zeros for name, M in base._asdict().items()}
        for name, part in (in_parts(change, shared) | in_parts(weights, own)).items():
            part = (part @ basis).reshape((-1, R, S)) if name == "F" else part
            parts[name] = tall[name].changed(part, rng) if name in tall else parts[name] + part
        found = canonical(structure.tied(Factors(**parts)), structure=structure)._asdict()
        return {name: found[name].mT if name in "GH" else found[name] for name in model._axes}

    right_is = (
        "free" if "B" in moving else "tied" if structure.tied_modes and "A" in moving else "fixed"
    )
    values = typical(shared, base._asdict()), typical(own, base._asdict())
    spare = sum(factor.spare for name, factor in tall.items() if name in moving)
    return Linearisation(groups(), right, right_is, sum(own.values()), spare, values, changed)
