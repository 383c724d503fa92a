"""Guesses at A and B of a whitened core, and whole models built from such guesses."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import balanced, matching, split_core
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    energy,
    flatten,
    inverse,
    orthonormal,
    outer,
    pseudo_inverse,
    regularised,
    times_right,
    unit,
)
from .._subspaces.compression import Compressed
from .factors import Factors, Structure, cores

SEPARATION_SWEEPS = 12  # after which a descent gains more than a further sweep
SPREAD = 0.2  # the spread of nearly equal weights: enough to tell the components apart
PERTURBATION = 0.2  # of a column: less leads back to the same minimum, and more loses what is right
VARIMAX_SWEEPS = 20  # after which the turn has all but stopped
FLOOR = 0.1  # of a component's mean power: the floor that keeps a faint slice from ruling the rest


@xp.stage
def separated(core: Array, A: Array, B: Array, *, tied: bool) -> tuple[Array, Array]:
    """Turn unitary A (n, R, R) and B until each slice's energy falls unevenly on their components.

    Each slice has its own weights, so the right components vary most from slice to slice. This
    is the auxiliary-function update of independent vector analysis (Ono, 2011).
    """

    def update(unmixing: tuple[Array, Array]) -> tuple[Array, Array]:
        """Of the inverses of A and B."""
        W_a, W_b = unmixing
        columns = times_right(core, W_b.mT)
        if tied:
            rows = times_right(core.mT, W_a.mT)
            W = _unmix(W_a, tl.concatenate([columns, rows], -1))
            return W, W
        W_a = _unmix(W_a, columns)
        return W_a, _unmix(W_b, times_right(core.mT, W_a.mT))

    W_a, W_b = xp.repeat(SEPARATION_SWEEPS, update, (adjoint(A), adjoint(B)))
    return inverse(W_a), inverse(W_b)


def _unmix(W: Array, slices: Array) -> Array:
    """Update each row of W (n, R, R) once, for the columns of slices (n, K, R, S).

    V_r is the mean of the slices' covariances, each divided by its power in component r. Row r
    becomes (W V_r)⁻¹ e_r, scaled to a power of one under V_r.
    """
    n, K, R, _ = slices.shape
    covariances = flatten(slices @ adjoint(slices)) / (energy(slices)[..., None] + TINY)
    powers = abs(covariances @ flatten(outer(W, W.conj())).mT)
    weights = 1 / (powers / (powers.mean(1)[:, None] + TINY) + FLOOR)
    V = regularised((xp.asarray(weights, W).mT @ covariances).reshape((n, R, R, R)) / K, 1e-9)
    identity = xp.eye(R, W)

    def update(state: tuple[Array, int]) -> tuple[Array, int]:
        W, r = state
        row = adjoint(xp.solve(W @ V[:, r], identity[None, r, :, None]))
        power = abs(row @ V[:, r] @ adjoint(row)) + TINY
        return tl.where(identity[r, :, None] == 1, row / power**0.5, W), r + 1

    return xp.repeat(R, update, (W, 0))[0]


@xp.stage
def perturbed(M: Array, basis: Array, whitening: Array, draws: Array) -> Array:
    """A or B in the coordinates of the whitened core, plus a share of normal draws (n, R, R)."""
    return unit(inverse(whitening) @ adjoint(basis) @ M, -2) + PERTURBATION * unit(draws, -2)


def _coordinates(core: Array, A: Array, B: Array) -> Array:
    """A⁺ T_k B⁺ᵀ, as (n, K, R, S)."""
    return pseudo_inverse(A)[:, None] @ times_right(core, pseudo_inverse(B).mT)


@xp.stage
def completed(
    core: Array, A: Array, B: Array, *, structure: Structure, rough: bool, paired: bool = False
) -> Factors:
    """Find F, G and H for batches of A and B.

    ``rough`` says that those are far from exact, and ``paired`` that their columns correspond.
    """
    A, B = unit(A, -2), unit(B, -2)
    if structure.tied_weights and not structure.tied_modes and not paired:
        # A and B were found apart, so pair their columns by the weights that they share.
        _, G, H = split_core(_coordinates(core, A, B), rough, tied=False)
        B = B @ xp.asarray(matching(balanced(abs2(H)), balanced(abs2(G))), A)
    F, G, H = split_core(_coordinates(core, A, B), rough, structure.tied_weights)
    return Factors(A, B, structure.symmetrised(F), G, H)


@xp.stage
def level(core: Array, draws: Factors, *, structure: Structure) -> Factors:
    """A model from normal draws, with nearly equal weights and a third of the core's norm."""
    factors = structure.tied(draws._replace(G=1 + SPREAD * draws.G, H=1 + SPREAD * draws.H))
    model = times_right(factors.A[:, None] @ cores(factors), factors.B.mT)
    scales = tl.sqrt(energy(core, 3) / energy(model, 3)) / 3
    return factors._replace(F=factors.F * scales[:, None, None])


@xp.stage
def varimax(data: Compressed, draws: Factors, *, structure: Structure) -> Factors:
    """A model from normal draws, whose A and B are square and may be larger than the rank."""
    _, R, S = draws.F.shape
    A = _varimax_rotation(data.left, draws.A)[..., :R]
    B = A if structure.tied_modes else _varimax_rotation(data.right, draws.B)[..., :S]
    G = 1 + SPREAD * draws.G
    H = G if structure.tied_weights else 1 + SPREAD * draws.H
    gh = outer(G, H)
    M = adjoint(A)[:, None] @ times_right(data.core, B.conj())
    F = (gh.conj() * M).sum(1) / abs2(gh).sum(1)  # least squares, as A and B are orthonormal
    return structure.tied(Factors(A, B, F, G, H))


def _varimax_rotation(basis: Array, draw: Array) -> Array:
    """Unitary Q (n, w, w) that raise the sum of the fourth powers of ``basis`` (I, w) times Q."""

    def update(Q: Array) -> Array:
        loadings = basis @ Q
        left, _, right = xp.svd(adjoint(basis) @ (loadings * abs2(loadings)))
        return left @ right

    return xp.repeat(VARIMAX_SWEEPS, update, orthonormal(draw))
