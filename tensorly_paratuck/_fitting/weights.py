"""The weights of each ParaTuck-2 slice, for given A, B and F."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import slice_weights
from .._backend import Array
from .._data.slices import masked_metric
from .._formats.structure import Factors, Structure
from .._linalg import adjoint, diagonal_matrix, finite_or, flatten, kron, outer, ridge
from .normal_equations import damped, solve_free


class Target(NamedTuple):
    """Slice k costs mᴴ Q m − 2 Re mᴴ c, up to a constant, when its core is the vector m."""

    c: Array  # (n, K, RS)
    Q: Array  # (n, K, RS, RS), or (n, 1, RS, RS) without a mask


@xp.stage
def target(core: Array, mask: Array | None, A: Array, B: Array) -> Target:
    if mask is not None:
        return Target(flatten(core), masked_metric(mask, A, B))
    return Target(flatten(core), kron(adjoint(A) @ A, adjoint(B) @ B)[:, None])


@xp.stage
def cores(factors: Factors) -> Array:
    """diag(g_k) F diag(h_k), as (n, K, R, S)."""
    return outer(factors.G, factors.H) * factors.F[:, None]


def tangents(factors: Factors, name: str) -> Array:
    """The derivatives (n, K, m, R, S) of each core by the m entries of its g or its h."""
    _, _, F, G, H = factors
    if name == "G":
        return xp.eye(F.shape[1], F)[..., None] * (F[:, None] * H[..., None, :])[:, :, None]
    return xp.eye(F.shape[2], F)[:, None] * (F[:, None] * G[..., None])[:, :, None]


def times_metric(rows: Array, Q: Array) -> Array:
    """Rows (n, K, m, RS) times each slice's Q; one large product when the slices share it."""
    if Q.shape[1] > 1:
        return rows @ Q
    return (rows.reshape((len(rows), -1, rows.shape[-1])) @ Q[:, 0]).reshape(rows.shape)


def _descent(m: Array, goal: Target) -> Array:
    return goal.c - times_metric(m[:, :, None], goal.Q.mT)[:, :, 0]


def bending(F: Array, residual: Array) -> Array:
    """A diagonal (n, K, R, R) for the curvature that Gauss-Newton misses in tied weights.

    They enter the model squared, so a slice with a large residual would otherwise overshoot,
    and force a heavy damping on all the unknowns.
    """
    products = F[:, None] * residual.conj()
    return diagonal_matrix(abs(products + products.mT).sum(-1) / 2)


@xp.stage
def keep_better(old: Factors, new: Factors, goal: Target) -> Factors:
    """Take for each slice whichever weights fit it better."""
    before, after = flatten(cores(old)), flatten(cores(new))
    # The difference of two costs, written so that it does not cancel near an exact fit.
    gain = ((after - before).conj() * _descent((after + before) / 2, goal)).real.sum(-1)
    take = (gain > 0)[..., None]
    return old._replace(G=tl.where(take, new.G, old.G), H=tl.where(take, new.H, old.H))


@xp.stage
def reweigh(factors: Factors, goal: Target, *, structure: Structure) -> Factors:
    """Solve for g and then for h. Tied weights enter twice, and take a Gauss-Newton step."""
    for name in "G" if structure.tied_weights else "GH":
        if name in structure.fixed:
            continue
        Z, value = tangents(factors, name), getattr(factors, name)
        Z = flatten(Z + tangents(factors, "H") if structure.tied_weights else Z)
        gram = damped(times_metric(Z.conj(), goal.Q) @ Z.mT, 1e3 * xp.epsilon(Z))
        M = cores(factors)
        residual = _descent(flatten(M), goal)
        if structure.tied_weights:
            gram = gram + bending(factors.F, residual.reshape(M.shape))
        descent = Z.conj() @ residual[..., None]
        step = solve_free(gram, descent, structure.free(name, value, descent[..., 0]))
        value = structure.moved(name, value, finite_or(step[..., 0], 0.0))
        trial = factors._replace(**dict.fromkeys("GH" if structure.tied_weights else name, value))
        exact = not structure.tied_weights and name not in structure.non_negative
        factors = trial if exact else keep_better(factors, trial, goal)
    return factors


@xp.stage
def closed_form(factors: Factors, goal: Target, *, structure: Structure) -> Factors:
    """Weights that owe nothing to the present ones, from each slice's unconstrained core."""
    metric = ridge(goal.Q, 1e-10)
    if metric.shape[1] > 1:
        core = xp.solve(metric, goal.c[..., None])
    else:
        core = xp.solve(metric[:, 0], goal.c.mT).mT
    core = core.reshape((*goal.c.shape[:2], *factors.F.shape[1:]))
    weights = slice_weights(core, factors.F, True, structure.tied_weights)
    fresh = {
        name: abs(value) if name in structure.non_negative else value
        for name, value in zip("GH", weights, strict=True)
        if name not in structure.fixed
    }
    return factors._replace(**fresh)
