"""ParaTuck-2 near its fit."""

from collections.abc import Iterator

import numpy as np

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._fitting.linearisation import (
    Group,
    Linearisation,
    Right,
    Tall,
    few_at_once,
    free_unknowns,
    in_parts,
    typical,
)
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.arrays import converted
from .._linalg import flatten, outer
from .._storage.slices import Slices
from .canonical import canonical
from .factors import Factors, Structure, by_slice


def linearised(
    model: ParaTuck2Tensor | DedicomTensor,
    data: Slices,
    structure: Structure,
    movable: dict[str, Array],
) -> Linearisation:
    given = (converted(M, data.stack.like, "the model") for M in model._five())
    base = canonical(
        Factors.of(by_slice(dict(zip("ABFGH", given, strict=True)))), structure=structure
    )
    A, B, F, G, H = (M[0] for M in base)
    R, S = F.shape
    tall = {
        "A": Tall.of(A, data.weighted or "A" in movable),
        "B": Tall.of(B, data.weighted or "B" in movable),
    }
    small = Factors(tall["A"].small, tall["B"].small, F, G, H)
    basis = xp.eye(R * S, F)  # of the changes of F
    if structure.symmetric:
        basis = flatten(symmetric.unpack(xp.eye(symmetric.dimension(R), F), R))
        movable = {n: symmetric.distinct(M) if n == "F" else M for n, M in movable.items()}
    sizes = {"B": len(small.B) * S, "A": len(small.A) * R, "F": len(basis), "G": R, "H": S}
    shared = {name: sizes[name] for name in "BAF" if name in structure.moving}
    own = {name: sizes[name] for name in "GH" if name in structure.moving}

    def changed(change: Array, weights: Array, rng: np.random.Generator) -> dict[str, Array]:
        zeros = xp.zeros((len(change), 1, 1), F)
        parts = {name: M + zeros for name, M in base._asdict().items()}
        for name, part in (in_parts(change, shared) | in_parts(weights, own)).items():
            if name in tall:
                parts[name] = tall[name].changed(part, rng)
            elif name == "F":
                parts[name] = parts[name] + (part @ basis).reshape((-1, R, S))
            else:
                parts[name] = parts[name] + part
        found = by_slice(canonical(structure.tied(Factors(**parts)), structure=structure)._asdict())
        return {name: found[name] for name in model._axes}

    right_is: Right = "free" if "B" in shared else "fixed"
    if structure.tied_modes and "A" in shared:
        right_is = "tied"
    return Linearisation(
        groups=_groups(small, basis, data, structure, sum(sizes.values())),
        right=small.B,
        right_is=right_is,
        weights=sum(own.values()),
        spare=sum(factor.spare for name, factor in tall.items() if name in shared),
        sizes=(typical(shared, base._asdict()), typical(own, base._asdict())),
        movable=free_unknowns(shared, own, movable, G),
        changed=changed,
    )


def _groups(
    matrices: Factors, basis: Array, data: Slices, structure: Structure, unknowns: int
) -> Iterator[Group]:
    """The left sides A diag(g) F diag(h) of one model's slices, a few at a time."""
    A, _, F, G, H = matrices
    identity = xp.eye(F.shape[1], F)
    gains = (0 * G[:, 0].real + 1 if data.gains is None else data.gains) / data.scale
    for at in few_at_once(len(G), (unknowns + len(A) * F.shape[1]) * unknowns):
        gain = gains[at, None, None]
        products = gain * outer(G[at], H[at])
        M = products * F
        by_a = xp.eye(len(A), F)[:, None, :, None] * M.mT[:, None, :, None]
        by_f = (A[..., None] * products[:, None])[:, :, None] * identity[:, None]
        by_g = A[:, None] * (gain * F * H[at, None]).mT[:, None]
        by_h = (A @ (gain * F * G[at, :, None]))[..., None] * identity
        derivatives = {
            "A": flatten(by_a),
            "F": flatten(by_f) @ basis.mT,
            "G": by_g + by_h if structure.tied_weights else by_g,
            "H": by_h,
        }
        left = A @ M
        yield Group(
            left=left,
            shared=[derivatives[name] for name in "AF" if name in structure.moving],
            own=[derivatives[name] for name in "GH" if name in structure.moving],
            weights=data.batches[0].weights[at] if data.weighted else None,
            drift=0 * left,
        )
