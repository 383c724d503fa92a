"""Local identifiability: whether the factors can move without changing the model."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._fitting.linearisation import few_at_once
from .._linalg import TINY, abs2, adjoint, energy, flatten, kron, stack_rows, unit
from .factors import Factors, Structure, cores
from .weights import tangents

NULL = 1e-8  # relative singular values of the Jacobian under this count as zero
MOST_WORK = 5e10  # multiplications, or some seconds, beyond which the check is skipped


def affordable(factors: Factors) -> bool:
    _, R, S = factors.F.shape
    K = factors.G.shape[1]
    shared = R * R + S * S + R * S
    return (K * R * S + 5 * shared) * shared**2 <= MOST_WORK


def jacobian_spectrum(factors: Factors, structure: Structure) -> tuple[Array, int, int]:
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
    factors = Factors(xp.triangular_factor(A), xp.triangular_factor(B), F, G, H)
    parts: list[Array] = []
    loose = 0
    squares: Array = 0  # of each of the Jacobian's columns
    own_rank = structure.unknowns(R, S, 1, (0, 0)) - structure.unknowns(R, S, 0, (0, 0))
    for at in few_at_once(G.shape[1], 3 * (R * S) ** 2):
        group = factors._replace(G=factors.G[:, at], H=factors.H[:, at])
        shared, own = _jacobians(group, structure)
        squares = squares + abs2(shared).sum((0, 1))
        if own_rank:
            basis, values, _ = xp.svd(unit(own, -2))
            spanned = values > NULL * values[:, :1]
            loose += int((spanned.sum(-1) < own_rank).sum())
            basis = basis * spanned[:, None]
            shared = shared - basis @ (adjoint(basis) @ shared)
        parts = [xp.triangular_factor(tl.concatenate([*parts, stack_rows(shared)]))]
    if not parts[0].shape[1]:
        return xp.zeros((1,), size) + 1, 0, loose
    reduced = tl.concatenate(parts) / tl.sqrt(squares + TINY)
    padded = tl.concatenate([reduced, xp.zeros((reduced.shape[1],) * 2, reduced)])
    scalings = structure.scalings(R, S)
    return xp.svd(padded)[1], reduced.shape[1] - scalings, loose


def _jacobians(factors: Factors, structure: Structure) -> tuple[Array, Array]:
    """Each slice's derivatives (K, RS, ·) by the shared factors and by its own weights."""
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
    shared, own = (
        tl.concatenate([by_g[..., :0], *(by[n] for n in structure.moving if n in names)], axis=-1)
        for names in ("ABF", "GH")
    )
    return shared, own
