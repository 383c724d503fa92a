"""The weights of each ParaTuck-2 slice, for given A, B and F."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.steps.normal_equations import damped, solve_free
from .._linalg import (
    abs2,
    adjoint,
    diagonal,
    diagonal_matrix,
    finite_or,
    flatten,
    outer,
    times_right,
)
from .._storage.batches import inner
from .factors import Factors, Structure, cores


class Target(NamedTuple):
    """What a slice's cost needs of the data, as a function of its core."""

    core: Array  # Aᴴ T_k conj(B), with the entries weighted, (n, K, R, S)
    weights: Array | None  # of the entries, (K, I, J)
    gram_a: Array  # AᴴA
    gram_b: Array  # BᴴB
    ridge: Array | None = None  # the penalty on the square of each entry of a core, (n, 1, R, S)


@xp.stage
def target_of(
    core: Array, weights: Array | None, A: Array, B: Array, ridge: float | None
) -> Target:
    gram_a = adjoint(A) @ A
    gram_b = adjoint(B) @ B
    if ridge is None:
        return Target(core, weights, gram_a, gram_b)
    sizes = outer(diagonal(gram_a).real, diagonal(gram_b).real)[:, None]
    return Target(core, weights, gram_a, gram_b, ridge * sizes)


def tangents(factors: Factors, name: str) -> Array:
    """The derivatives (n, K, m, R, S) of each core by the m entries of its g or its h."""
    _, _, F, G, H = factors
    if name == "G":
        return xp.eye(F.shape[1], F)[..., None] * (F[:, None] * H[..., None, :])[:, :, None]
    return xp.eye(F.shape[2], F)[:, None] * (F[:, None] * G[..., None])[:, :, None]


def residual(factors: Factors, M: Array, target: Target) -> Array:
    """Aᴴ E_k conj(B) for the cores M, less the ridge's part."""
    core = target.core if target.ridge is None else target.core - target.ridge * M
    if target.weights is None:
        return core - times_right(target.gram_a[:, None] @ M, target.gram_b.mT)
    A = factors.A[:, None]
    weighted_model = target.weights * times_right(A @ M, factors.B.mT)
    return core - adjoint(A) @ times_right(weighted_model, factors.B.conj())


def gram(factors: Factors, name: str, target: Target, tied: bool) -> Array:
    """Each slice's Gauss-Newton matrix (n, K, m, m) for its g or h, or if ``tied`` for both."""
    block = _block if target.weights is None else _weighted_block

    def diagonal_block(name: str) -> Array:
        found = block(factors, target, name + name)
        if target.ridge is None:
            return found
        penalties = target.ridge[:, 0] * abs2(factors.F)
        if name == "G":
            return found + diagonal_matrix(abs2(factors.H) @ penalties.mT)
        return found + diagonal_matrix(abs2(factors.G) @ penalties)

    if not tied:
        return diagonal_block(name)
    cross = block(factors, target, "GH")
    return diagonal_block("G") + diagonal_block("H") + cross + adjoint(cross)


def _block(factors: Factors, target: Target, names: str) -> Array:
    """The block "GG", "HH" or "GH" of each slice's matrix, from AᴴA and BᴴB alone."""
    _, _, F, G, H = factors
    a, b = target.gram_a, target.gram_b
    if names == "GG":
        FH = F[:, None] * H[..., None, :]
        return a[:, None] * (FH.conj() @ xp.contiguous(times_right(FH, b.mT).mT))
    FG = F.mT[:, None] * G[..., None, :]
    if names == "HH":
        return b[:, None] * (FG.conj() @ xp.contiguous(times_right(FG, a.mT).mT))
    FH = F[:, None] * H[..., None, :]
    return times_right(FG, a.mT).mT * times_right(FH, b.mT).conj()


def _weighted_block(factors: Factors, target: Target, names: str) -> Array:
    """The same under weights w_ij: entry (p, q) is Σ w_ij conj(u_ip v_jp) x_iq y_jq."""
    U, V = _rank_one_derivatives(factors, names[0])
    X, Y = (U, V) if names[0] == names[1] else _rank_one_derivatives(factors, names[1])
    rows = flatten(outer(U.conj(), X))
    columns = flatten(outer(V.conj(), Y))
    sums = (rows * (xp.asarray(target.weights, V) @ columns)).sum(-2)
    return sums.reshape((*sums.shape[:2], U.shape[-1], X.shape[-1]))


def _rank_one_derivatives(factors: Factors, name: str) -> tuple[Array, Array]:
    """U (n, K, I, m) and V (n, K, J, m): a slice's derivative by its weight p is u_p v_pᵀ."""
    A, B, F, G, H = factors
    if name == "G":
        return A[:, None], B[:, None] @ (F[:, None] * H[..., None, :]).mT
    return A[:, None] @ (F[:, None] * G[..., None]), B[:, None]


def residual_curvature(F: Array, residual: Array) -> Array:
    """A diagonal (n, K, R, R) for the curvature that Gauss-Newton misses in tied weights.

    They enter the model squared, so a slice with a large residual would otherwise overshoot,
    and force a heavy damping on all the unknowns.
    """
    products = F[:, None] * residual.conj()
    return diagonal_matrix(abs(products + products.mT).sum(-1) / 2)


@xp.stage
def keep_better(old: Factors, new: Factors, target: Target) -> Factors:
    """Take for each slice whichever weights fit it better."""
    before = cores(old)
    after = cores(new)
    # The difference of two costs, written so that it does not cancel near an exact fit.
    gain = inner(after - before, residual(old, (after + before) / 2, target))
    take = (gain > 0)[..., None]
    return old._replace(G=tl.where(take, new.G, old.G), H=tl.where(take, new.H, old.H))


@xp.stage
def reweigh(factors: Factors, target: Target, *, structure: Structure) -> Factors:
    """Solve for g and then for h. Tied weights enter twice, and take a Gauss-Newton step."""
    for name in structure.moving:
        if name not in "GH":
            continue
        value = _updated(factors, name, target, structure)
        if structure.tied_weights:
            factors = keep_better(factors, factors._replace(G=value, H=value), target)
        elif name in structure.non_negative:
            factors = keep_better(factors, factors._replace(**{name: value}), target)
        else:  # linear least squares, which cannot raise the cost
            factors = factors._replace(**{name: value})
    return factors


def _updated(factors: Factors, name: str, target: Target, structure: Structure) -> Array:
    """G or H after a Gauss-Newton step in each slice."""
    tied = structure.tied_weights
    value = getattr(factors, name)
    E = residual(factors, cores(factors), target)
    EF = E * factors.F.conj()[:, None]
    if name == "H":
        gradient = EF.mT @ factors.G.conj()[..., None]
    else:
        gradient = EF @ factors.H.conj()[..., None]
    matrix = damped(gram(factors, name, target, tied), 1e3 * xp.epsilon(value))
    if tied:
        gradient = gradient + EF.mT @ factors.G.conj()[..., None]
        matrix = matrix + residual_curvature(factors.F, E)
    step = solve_free(matrix, gradient, structure.free(name, value, gradient[..., 0]))
    return structure.moved(name, value, finite_or(step[..., 0], 0.0))


@xp.stage
def swept(factors: Factors, target: Target, *, structure: Structure, sweeps: int) -> Factors:
    """After several rounds of ``reweigh``."""
    return xp.repeat(sweeps, lambda own: reweigh(own, target, structure=structure), factors)
