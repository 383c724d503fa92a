"""The weights of each ParaTuck-2 slice, for given A, B and F."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    diagonal_matrix,
    finite_or,
    flatten,
    outer,
    times_right,
)
from .._optimize.loss import UNBOUNDED
from .._optimize.normal_equations import damped, solve_free
from .._optimize.objective import Bounds, Named
from .._storage.batches import inner
from .factors import Factors, Structure, cores


class Target(NamedTuple):
    """What a slice's cost needs of the data, as a function of its core."""

    core: Array  # Aᴴ T_k conj(B), with the entries weighted, (n, K, R, S)
    weights: Array | None  # of the entries, (K, I, J)
    gram_a: Array  # AᴴA
    gram_b: Array  # BᴴB
    # A bound on the penalties, which is tight at the last point: the factor on the fourth power of
    # each weight, as (n, 1, R) under "G" and "H".
    slopes: Named = {}  # noqa: RUF012
    bounds: Bounds = UNBOUNDED


@xp.stage
def target_of(
    core: Array, weights: Array | None, factors: Factors, slopes: Named, bounds: Bounds
) -> Target:
    A, B = factors.A, factors.B
    return Target(core, weights, adjoint(A) @ A, adjoint(B) @ B, slopes, bounds)


def tangents(factors: Factors, name: str) -> Array:
    """The derivatives (n, K, m, R, S) of each core by the m entries of its g or its h."""
    _, _, F, G, H = factors
    if name == "G":
        return xp.eye(F.shape[1], F)[..., None] * (F[:, None] * H[..., None, :])[:, :, None]
    return xp.eye(F.shape[2], F)[:, None] * (F[:, None] * G[..., None])[:, :, None]


def residual(factors: Factors, M: Array, target: Target) -> Array:
    """Aᴴ E_k conj(B) for the cores M."""
    if target.weights is None:
        return target.core - times_right(target.gram_a[:, None] @ M, target.gram_b.mT)
    A = factors.A[:, None]
    weighted_model = target.weights * times_right(A @ M, factors.B.mT)
    return target.core - adjoint(A) @ times_right(weighted_model, factors.B.conj())


def gram(factors: Factors, name: str, target: Target, tied: bool) -> Array:
    """Each slice's Gauss-Newton matrix (n, K, m, m) for its g or h, or if ``tied`` for both."""
    block = _block if target.weights is None else _weighted_block
    if not tied:
        return block(factors, target, name + name)
    cross = block(factors, target, "GH")
    return block(factors, target, "GG") + block(factors, target, "HH") + cross + adjoint(cross)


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


def _penalty(factors: Factors, name: str, target: Target) -> Array:
    """Half of the bound on the penalties, for each slice's g or h."""
    return (target.slopes[name] * abs2(getattr(factors, name)) ** 2).sum(-1) / 2


@xp.stage
def keep_better(old: Factors, new: Factors, target: Target) -> Factors:
    """Take for each slice whichever weights fit it better."""
    before = cores(old)
    after = cores(new)
    # The difference of two costs, written so that it does not cancel near an exact fit.
    gain = inner(after - before, residual(old, (after + before) / 2, target))
    for name in target.slopes:
        gain = gain + _penalty(old, name, target) - _penalty(new, name, target)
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
        elif name in target.bounds.signs or name in target.slopes:
            factors = keep_better(factors, factors._replace(**{name: value}), target)
        else:  # linear least squares, which cannot raise the cost
            factors = factors._replace(**{name: value})
    if len(target.slopes) < 2 or structure.tied_weights or any(map(structure.has_scale, "GH")):
        return factors
    # The data cannot tell a slice's g from its h by their scales, but the penalties can.
    G, H = (_penalty(factors, name, target)[..., None] + TINY for name in "GH")
    scale = (H / G) ** (1 / 8)
    return factors._replace(G=factors.G * scale, H=factors.H / scale)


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
    for twin in sorted(structure.with_twins(name) & target.slopes.keys()):
        stiffness = 2 * target.slopes[twin] * abs2(value)
        gradient = gradient - (stiffness * value)[..., None]
        matrix = matrix + diagonal_matrix(3 * stiffness)
    step = solve_free(matrix, gradient, target.bounds.free(name, value, gradient[..., 0]))
    return target.bounds.moved(name, value, finite_or(step[..., 0], 0.0))


@xp.stage
def swept(factors: Factors, target: Target, *, structure: Structure, sweeps: int) -> Factors:
    """After several rounds of ``reweigh``."""
    return xp.repeat(sweeps, lambda own: reweigh(own, target, structure=structure), factors)
