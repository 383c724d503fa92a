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

    core: Array  # Aᴴ T_k conj(B), with the entries weighted
    weights: Array | None
    gram_a: Array
    gram_b: Array
    ridge: Array | None = None  # the penalty on the square of each entry of a core, (n, 1, R, S)


@xp.stage
def target_of(
    core: Array, weights: Array | None, A: Array, B: Array, ridge: float | None
) -> Target:
    gram_a, gram_b = adjoint(A) @ A, adjoint(B) @ B
    sizes = outer(diagonal(gram_a).real, diagonal(gram_b).real)[:, None]
    return Target(core, weights, gram_a, gram_b, None if ridge is None else ridge * sizes)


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
    A, B = factors.A[:, None], factors.B
    return core - adjoint(A) @ times_right(target.weights * times_right(A @ M, B.mT), B.conj())


def gram(factors: Factors, name: str, target: Target, tied: bool) -> Array:
    """Each slice's Gauss-Newton matrix for its g or h, or with ``tied`` for both as one."""
    A, B, F, G, H = factors
    if target.weights is not None:
        by_g = A[:, None], B[:, None] @ (F[:, None] * H[..., None, :]).mT
        by_h = A[:, None] @ (F[:, None] * G[..., None]), B[:, None]
        pairs = {"G": (by_g, by_g), "H": (by_h, by_h), "GH": (by_g, by_h)}

        def part(names: str) -> Array:
            (a, b), (c, d) = pairs[names]
            rows, columns = flatten(outer(a.conj(), c)), flatten(outer(b.conj(), d))
            sums = (rows * (xp.asarray(target.weights, b) @ columns)).sum(-2)
            return sums.reshape((*sums.shape[:2], a.shape[-1], c.shape[-1]))
    else:
        gram_a, gram_b = target.gram_a[:, None], target.gram_b[:, None]

        def part(names: str) -> Array:
            FH: Array = None if names == "H" else F[:, None] * H[..., None, :]
            if names == "G":
                return gram_a * (FH.conj() @ xp.contiguous(times_right(FH, target.gram_b.mT).mT))
            FG = F.mT[:, None] * G[..., None, :]
            if names == "H":
                return gram_b * (FG.conj() @ xp.contiguous(times_right(FG, target.gram_a.mT).mT))
            return times_right(FG, target.gram_a.mT).mT * times_right(FH, target.gram_b.mT).conj()

    def block(name: str) -> Array:
        if target.ridge is None:
            return part(name)
        power = target.ridge[:, 0] * abs2(F)
        return part(name) + diagonal_matrix(abs2(H) @ power.mT if name == "G" else abs2(G) @ power)

    if not tied:
        return block(name)
    cross = part("GH")
    return block("G") + block("H") + cross + adjoint(cross)


def bending(F: Array, residual: Array) -> Array:
    """A diagonal (n, K, R, R) for the curvature that Gauss-Newton misses in tied weights.

    They enter the model squared, so a slice with a large residual would otherwise overshoot,
    and force a heavy damping on all the unknowns.
    """
    products = F[:, None] * residual.conj()
    return diagonal_matrix(abs(products + products.mT).sum(-1) / 2)


@xp.stage
def keep_better(old: Factors, new: Factors, target: Target) -> Factors:
    """Take for each slice whichever weights fit it better."""
    before, after = cores(old), cores(new)
    # The difference of two costs, written so that it does not cancel near an exact fit.
    take = (inner(after - before, residual(old, (after + before) / 2, target)) > 0)[..., None]
    return old._replace(G=tl.where(take, new.G, old.G), H=tl.where(take, new.H, old.H))


@xp.stage
def reweigh(factors: Factors, target: Target, *, structure: Structure) -> Factors:
    """Solve for g and then for h. Tied weights enter twice, and take a Gauss-Newton step."""
    tied = structure.tied_weights
    for name in [name for name in structure.moving if name in "GH"]:
        value = getattr(factors, name)
        misfit = residual(factors, cores(factors), target)
        through = misfit * factors.F.conj()[:, None]
        rhs: Array = 0
        if name == "G":
            rhs = through @ factors.H.conj()[..., None]
        if name == "H" or tied:
            rhs = rhs + through.mT @ factors.G.conj()[..., None]
        matrix = damped(gram(factors, name, target, tied), 1e3 * xp.epsilon(value))
        matrix = matrix + bending(factors.F, misfit) if tied else matrix
        step = solve_free(matrix, rhs, structure.free(name, value, rhs[..., 0]))
        value = structure.moved(name, value, finite_or(step[..., 0], 0.0))
        trial = factors._replace(**dict.fromkeys("GH" if tied else name, value))
        exact = not tied and name not in structure.non_negative
        factors = trial if exact else keep_better(factors, trial, target)
    return factors


@xp.stage
def swept(factors: Factors, target: Target, *, structure: Structure, sweeps: int) -> Factors:
    return xp.repeat(sweeps, lambda own: reweigh(own, target, structure=structure), factors)
