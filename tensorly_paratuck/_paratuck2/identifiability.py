"""Local identifiability: whether the factors can move without changing the model."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._fitting.linearisation import few_at_once
from .._linalg import TINY, abs2, adjoint, energy, flatten, kron, stack_rows, unit
from .factors import Factors, Structure, cores
from .uniqueness import NULL
from .weights import tangents

MOST_WORK = 5e10  # multiplications, or some seconds, beyond which the check is skipped


def affordable(factors: Factors) -> bool:
    _, R, S = factors.F.shape
    K = factors.G.shape[1]
    shared = R * R + S * S + R * S
    return (K * R * S + 5 * shared) * shared**2 <= MOST_WORK


def jacobian_spectrum(
    factors: Factors, structure: Structure, movable: dict[str, Array]
) -> tuple[Array, int, int]:
    """The Jacobian's singular values over the shared factors, once the weights are eliminated.

    Also returns the rank that the scaling ambiguities leave it at most, and how many slices
    have weights that are loose on their own.
    """
    A, B, F, G, H = factors
    R, S = F.shape[1:]
    size = tl.sqrt(energy(cores(factors)))[0]
    present = size > NULL * size.max()
    root = tl.sqrt(size[present])[:, None]  # equal slices, so that none hides the others
    G = G[:, present] / root
    H = H[:, present] / root
    A, B = (M if name in movable else xp.triangular_factor(M) for name, M in [("A", A), ("B", B)])
    factors = Factors(A, B, F, G, H)
    free = {name: M[present] if name in "GH" else M for name, M in movable.items()}
    parts: list[Array] = []
    loose = 0
    squares: Array = 0  # of each of the Jacobian's columns
    own_rank = structure.unknowns(R, S, 1, (0, 0)) - structure.unknowns(R, S, 0, (0, 0))
    for at in few_at_once(G.shape[1], 3 * (R * S) ** 2):
        group = factors._replace(G=factors.G[:, at], H=factors.H[:, at])
        own_free = {name: M[at] if name in "GH" else M for name, M in free.items()}
        shared, own, known = _jacobians(group, structure, own_free)
        squares = squares + abs2(shared).sum((0, 1))
        if own_rank:
            basis, values, _ = xp.svd(unit(own, -2))
            spanned = values > NULL * values[:, :1]
            loose += int((spanned.sum(-1) < own_rank - known).sum())
            basis = basis * spanned[:, None]
            shared = shared - basis @ (adjoint(basis) @ shared)
        parts = [xp.triangular_factor(tl.concatenate([*parts, stack_rows(shared)]))]
    if not parts[0].shape[1]:
        return xp.zeros((1,), size) + 1, 0, loose
    reduced = tl.concatenate(parts) / tl.sqrt(squares + TINY)
    padded = tl.concatenate([reduced, xp.zeros((reduced.shape[1],) * 2, reduced)])
    scalings = structure.scalings(R, S)
    return xp.svd(padded)[1], reduced.shape[1] - scalings, loose


def _jacobians(
    factors: Factors, structure: Structure, free: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """Each slice's derivatives (K, IJ, ·) by the free shared unknowns, and by its weights.

    Also returns how many of each slice's weights are known.
    """
    A, B, F, G, H = (factor[0] for factor in factors)
    M = cores(factors)[0]
    R, S = F.shape
    both = kron(A, B)
    I = len(A)
    J = len(B)
    by_a = kron(xp.eye(I, F), (M @ B.mT).mT)
    by_b = kron(A @ M, xp.eye(J, F)).reshape((-1, I * J, S, J)).mT.reshape((-1, I * J, J * S))
    by_f = both * flatten(G[:, :, None] * H[:, None])[:, None]
    if structure.symmetric:
        by_f = by_f @ flatten(symmetric.unpack(xp.eye(symmetric.dimension(R), F), R)).mT
    by_g, by_h = (both @ flatten(tangents(factors, name)[0]).mT for name in "GH")
    by = {"A": by_a, "B": by_b, "F": by_f, "G": by_g, "H": by_h}
    for twin, name in structure.twins.items():
        by[name] = by[name] + by[twin]
    known: Array = 0
    for name in structure.partly_known.intersection(structure.moving):
        marks = (
            symmetric.distinct(free[name]) if name == "F" and structure.symmetric else free[name]
        )
        if name in "GH":
            by[name] = by[name] * marks[:, None]
            known = known + (1 - marks).sum(-1)
        else:
            by[name] = by[name][..., marks.reshape((-1,)) > 0]
    shared, own = (
        tl.concatenate([by_g[..., :0], *(by[n] for n in structure.moving if n in names)], axis=-1)
        for names in ("ABF", "GH")
    )
    return shared, own, known
