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


def _derivatives(factors: Factors, name: str) -> tuple[Array, Array]:
    """Rows u_p and v_p for each slice: its core's derivative by entry p of g or h is u_p v_pᵀ."""
    _, _, F, G, H = factors
    if name == "G":
        return xp.eye(F.shape[1], F)[None, None], F[:, None] * H[..., None, :]
    return F.mT[:, None] * G[..., None, :], xp.eye(F.shape[2], F)[None, None]


def tangents(factors: Factors, name: str) -> Array:
    """The derivatives (n, K, m, R, S) of each core by the m entries of its g or its h."""
    return outer(*_derivatives(factors, name))


def gradient(factors: Factors, name: str, residual: Array) -> Array:
    """The negative gradient by G or by H, from the residuals Aᴴ E_k conj(B)."""
    through = residual * factors.F.conj()[:, None]
    if name == "G":
        return (through @ factors.H.conj()[..., None])[..., 0]
    return (factors.G.conj()[..., None, :] @ through)[..., 0, :]


def metric(M: Array, target: Target) -> Array:
    """AᴴA M_k Bᵀ conj(B)."""
    return times_right(target.gram_a[:, None] @ M, target.gram_b.mT)


def residual(factors: Factors, M: Array, target: Target) -> Array:
    """Aᴴ E_k conj(B) for the cores M."""
    if target.weights is None:
        return target.core - metric(M, target)
    A = factors.A[:, None]
    weighted_model = target.weights * times_right(A @ M, factors.B.mT)
    return target.core - adjoint(A) @ times_right(weighted_model, factors.B.conj())


def gram(factors: Factors, name: str, target: Target, tied: bool) -> Array:
    """Each slice's Gauss-Newton matrix (n, K, m, m) for its g or h, or if ``tied`` for both."""
    if not tied:
        return _block(factors, target, name + name)
    GG, HH, GH = (_block(factors, target, names) for names in ("GG", "HH", "GH"))
    return GG + HH + GH + adjoint(GH)


def _block(factors: Factors, target: Target, names: str) -> Array:
    """The block "GG", "HH" or "GH" of each slice's matrix."""
    U, V = _derivatives(factors, names[0])
    X, Y = (U, V) if names[0] == names[1] else _derivatives(factors, names[1])
    if target.weights is None:
        rows = target.gram_a[:, None] if names == "GG" else _products(U, target.gram_a, X)
        columns = target.gram_b[:, None] if names == "HH" else _products(V, target.gram_b, Y)
        return rows * columns
    # Under weights w_ij, entry (p, q) is Σ w_ij conj((A u_p)_i (B v_p)_j) (A x_q)_i (B y_q)_j.
    A, B = factors.A[:, None], factors.B[:, None]
    rows = flatten(outer((A @ U.mT).conj(), A @ X.mT))
    columns = flatten(outer((B @ V.mT).conj(), B @ Y.mT))
    sums = (rows * (xp.asarray(target.weights, V) @ columns)).sum(-2)
    return sums.reshape((*sums.shape[:2], U.shape[-2], X.shape[-2]))


def _products(first: Array, gram: Array, second: Array) -> Array:
    """The inner products of two sets of rows (n, K, m, R), under a Gram matrix (n, R, R)."""
    return times_right(first.conj(), gram) @ xp.contiguous(second.mT)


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
    for name in [name for name in "GH" if name in structure.moving]:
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


def quadratic(factors: Factors, name: str, target: Target, tied: bool) -> tuple[Array, Array]:
    """Each slice's matrix and negative gradient for its g or h."""
    matrix = gram(factors, name, target, tied)
    invertible = damped(matrix, 1e3 * xp.epsilon(matrix))
    if not tied:  # the model is then linear in them, so no residual is needed
        fitted = (matrix @ getattr(factors, name)[..., None])[..., 0]
        return invertible, gradient(factors, name, target.core) - fitted
    E = residual(factors, cores(factors), target)
    both = gradient(factors, "G", E) + gradient(factors, "H", E)
    return invertible + residual_curvature(factors.F, E), both


def _updated(factors: Factors, name: str, target: Target, structure: Structure) -> Array:
    """G or H after a Gauss-Newton step in each slice."""
    value = getattr(factors, name)
    matrix, downhill = quadratic(factors, name, target, structure.tied_weights)
    for twin in sorted(structure.with_twins(name) & target.slopes.keys()):
        stiffness = 2 * target.slopes[twin] * abs2(value)
        downhill = downhill - stiffness * value
        matrix = matrix + diagonal_matrix(3 * stiffness)
    step = solve_free(matrix, downhill[..., None], target.bounds.free(name, value, downhill))
    return target.bounds.moved(name, value, finite_or(step[..., 0], 0.0))


@xp.stage
def swept(factors: Factors, target: Target, *, structure: Structure, sweeps: int) -> Factors:
    """After several rounds of ``reweigh``."""
    return xp.repeat(sweeps, lambda own: reweigh(own, target, structure=structure), factors)
