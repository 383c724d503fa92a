"""Local identifiability: whether the factors can move without changing the model."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._linalg import TINY, abs2, adjoint, energy, flatten, kron, stack_rows, unit
from .factors import Factors, Structure, cores
from .weights import tangents

NULL = 1e-8  # relative singular values of the Jacobian under this count as zero
GROUP = 256  # slices whose Jacobian is held at once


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
    A, B, G, H = xp.triangular_factor(A), xp.triangular_factor(B), G[:, present], H[:, present]
    factors = Factors(A, B, F, G / root, H / root)
    parts, loose, power = [], 0, 0
    for k in range(0, G.shape[1], GROUP):
        group = factors._replace(G=factors.G[:, k : k + GROUP], H=factors.H[:, k : k + GROUP])
        shared, own = _jacobians(group, structure)
        basis, values, _ = xp.svd(unit(own, -2))
        spanned = values > NULL * values[:, :1]
        loose += int((spanned.sum(-1) < (R if structure.tied_weights else R + S - 1)).sum())
        basis, power = basis * spanned[:, None], power + abs2(shared).sum((0, 1))
        parts.append(xp.triangular_factor(stack_rows(shared - basis @ (adjoint(basis) @ shared))))
    reduced = tl.concatenate(parts) / tl.sqrt(power + TINY)
    padded = tl.concatenate([reduced, xp.zeros((reduced.shape[1],) * 2, reduced)])
    scalings = (2 if structure.tied_modes else 3) * R if structure.tied_weights else 2 * (R + S) - 1
    return xp.svd(padded)[1], reduced.shape[1] - scalings, loose


def _jacobians(factors: Factors, structure: Structure) -> tuple[Array, Array]:
    """Each slice's derivatives (K, RS, ·) by the shared factors and by its own weights."""
    A, B, F, G, H = (factor[0] for factor in factors)
    M, (R, S) = cores(factors)[0], F.shape
    both = kron(A, B)
    by_a = kron(xp.eye(R, F), (M @ B.mT).mT)
    by_b = kron(A @ M, xp.eye(S, F)).reshape((-1, R * S, S, S)).mT.reshape((-1, R * S, S * S))
    by_f = both * flatten(G[:, :, None] * H[:, None])[:, None]
    if structure.symmetric:
        by_f = by_f @ flatten(symmetric.unpack(xp.eye(symmetric.dimension(R), F), R)).mT
    by_g, by_h = (both @ flatten(tangents(factors, name)[0]).mT for name in "GH")
    shared = [by_a + by_b, by_f] if structure.tied_modes else [by_a, by_b, by_f]
    own = by_g + by_h if structure.tied_weights else tl.concatenate([by_g, by_h], axis=-1)
    return tl.concatenate(shared, axis=-1), own
