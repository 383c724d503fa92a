"""ParaTuck-2 near its fit."""

import math
from collections.abc import Iterator

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._fitting.linearisation import (
    Group,
    Linearisation,
    Right,
    Tall,
    few_at_once,
)
from .._linalg import flatten, outer
from .._optimize.objective import Named
from .canonical import canonical
from .factors import Factors, Structure, by_slice


def linearised(
    factors: Factors, structure: Structure, movable: Named, gains: Array, weights: Array | None
) -> Linearisation:
    """Of the slices times ``gains`` (K,), whose entries have these ``weights`` (K, I, J)."""
    base = {name: M[0] for name, M in canonical(factors, structure=structure)._asdict().items()}
    tall = {name: Tall.of(base[name], weights is not None or name in movable) for name in "BA"}
    tall["F"] = Tall(base["F"])
    small = Factors(**base | {name: own.small for name, own in tall.items()})
    if structure.symmetric and "F" in structure.moving:  # one triangle stands for both
        upper = xp.asarray(np.tri(len(small.F)).T, small.F.real)
        movable = movable | {"F": movable.get("F", 1) * upper}

    def canonical_form(parts: Named) -> Named:
        return by_slice(canonical(structure.tied(Factors(**parts)), structure=structure)._asdict())

    right_is: Right = "tied" if structure.tied_modes else "free"
    return Linearisation(
        groups=_groups(small, structure, gains, weights),
        right=small.B,
        right_is="fixed" if "B" in structure.fixed else right_is,
        factors=base,
        structure=structure,
        shared={name: own for name, own in tall.items() if name in structure.moving},
        own=[name for name in "GH" if name not in structure.twins],
        movable=movable,
        canonical=canonical_form,
    )


def _groups(
    matrices: Factors, structure: Structure, gains: Array, weights: Array | None
) -> Iterator[Group]:
    """The left sides A diag(g) F diag(h) of one model's slices, a few at a time."""
    A, B, F, G, H = matrices
    identity = xp.eye(F.shape[1], F)
    unknowns = sum(math.prod(M.shape) for M in (A, B, F, G[0], H[0]))
    for at in few_at_once(len(G), (unknowns + len(A) * F.shape[1]) * unknowns):
        gain = gains[at, None, None]
        products = gain * outer(G[at], H[at])
        M = products * F
        by_a = xp.eye(len(A), F)[:, None, :, None] * M.mT[:, None, :, None]
        by_f = (A[..., None] * products[:, None])[:, :, None] * identity[:, None]
        by_g = A[:, None] * (gain * F * H[at, None]).mT[:, None]
        by_h = (A @ (gain * F * G[at, :, None]))[..., None] * identity
        derivatives = {"A": by_a, "F": structure.symmetrised(by_f)}
        yield Group(
            left=A @ M,
            shared=[flatten(D) for name, D in derivatives.items() if name in structure.moving],
            own=[by_g + by_h] if structure.tied_weights else [by_g, by_h],
            weights=None if weights is None else weights[at],
            drift=0 * A @ M,
        )
