"""The weights of each ParaTuck-2 slice, for given A, B and F."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import slice_weights
from .._backend import Array
from .._fitting.steps.normal_equations import damped, solve_free
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    diagonal,
    diagonal_matrix,
    finite_or,
    flatten,
    inverse,
    lifted,
    outer,
    times_right,
)
from .._storage.batches import inner
from .factors import Factors, Structure, cores

COLLINEAR = 1e-10  # the least share of A's or B's energy that a direction is credited with
CONJUGATE_STEPS = 9  # for the core of a slice with weighted entries; a guess needs no more


class Target(NamedTuple):
    """What a slice's cost needs of the data, as a function of its core."""

    core: Array  # Aᴴ T_k conj(B), with the entries weighted
    weights: Array | None
    gram_a: Array
    gram_b: Array
    ridge: Array | None = None  # the penalty on the square of each entry of a core, (n, 1, R, S)


@xp.stage
def target(core: Array, weights: Array | None, A: Array, B: Array, ridge: float | None) -> Target:
    gram_a, gram_b = adjoint(A) @ A, adjoint(B) @ B
    sizes = outer(diagonal(gram_a).real, diagonal(gram_b).real)[:, None]
    return Target(core, weights, gram_a, gram_b, None if ridge is None else ridge * sizes)


def tangents(factors: Factors, name: str) -> Array:
    """The derivatives (n, K, m, R, S) of each core by the m entries of its g or its h."""
    _, _, F, G, H = factors
    if name == "G":
        return xp.eye(F.shape[1], F)[..., None] * (F[:, None] * H[..., None, :])[:, :, None]
    return xp.eye(F.shape[2], F)[:, None] * (F[:, None] * G[..., None])[:, :, None]


def _residual(factors: Factors, M: Array, goal: Target) -> Array:
    """Aᴴ E_k conj(B) for the cores M, less the ridge's pull."""
    core = goal.core if goal.ridge is None else goal.core - goal.ridge * M
    if goal.weights is None:
        return core - times_right(goal.gram_a[:, None] @ M, goal.gram_b.mT)
    A, B = factors.A[:, None], factors.B
    return core - adjoint(A) @ times_right(goal.weights * times_right(A @ M, B.mT), B.conj())


def gram(factors: Factors, name: str, goal: Target, tied: bool) -> Array:
    """Each slice's Gauss-Newton matrix for its g or h, or with ``tied`` for both as one."""
    A, B, F, G, H = factors
    if goal.weights is not None:
        by_g = A[:, None], B[:, None] @ (F[:, None] * H[..., None, :]).mT
        by_h = A[:, None] @ (F[:, None] * G[..., None]), B[:, None]
        pairs = {"G": (by_g, by_g), "H": (by_h, by_h), "GH": (by_g, by_h)}

        def part(names: str) -> Array:
            (a, b), (c, d) = pairs[names]
            rows, columns = flatten(outer(a.conj(), c)), flatten(outer(b.conj(), d))
            sums = (rows * (xp.asarray(goal.weights, b) @ columns)).sum(-2)
            return sums.reshape((*sums.shape[:2], a.shape[-1], c.shape[-1]))
    else:
        gram_a, gram_b = goal.gram_a[:, None], goal.gram_b[:, None]

        def part(names: str) -> Array:
            FH: Array = None if names == "H" else F[:, None] * H[..., None, :]
            if names == "G":
                return gram_a * (FH.conj() @ xp.contiguous(times_right(FH, goal.gram_b.mT).mT))
            FG = F.mT[:, None] * G[..., None, :]
            if names == "H":
                return gram_b * (FG.conj() @ xp.contiguous(times_right(FG, goal.gram_a.mT).mT))
            return times_right(FG, goal.gram_a.mT).mT * times_right(FH, goal.gram_b.mT).conj()

    def block(name: str) -> Array:
        if goal.ridge is None:
            return part(name)
        power = goal.ridge[:, 0] * abs2(F)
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
def keep_better(old: Factors, new: Factors, goal: Target) -> Factors:
    """Take for each slice whichever weights fit it better."""
    before, after = cores(old), cores(new)
    # The difference of two costs, written so that it does not cancel near an exact fit.
    take = (inner(after - before, _residual(old, (after + before) / 2, goal)) > 0)[..., None]
    return old._replace(G=tl.where(take, new.G, old.G), H=tl.where(take, new.H, old.H))


@xp.stage
def reweigh(factors: Factors, goal: Target, *, structure: Structure) -> Factors:
    """Solve for g and then for h. Tied weights enter twice, and take a Gauss-Newton step."""
    tied = structure.tied_weights
    for name in [name for name in structure.moving if name in "GH"]:
        value, residual = getattr(factors, name), _residual(factors, cores(factors), goal)
        through = residual * factors.F.conj()[:, None]
        pull: Array = 0
        if name == "G":
            pull = through @ factors.H.conj()[..., None]
        if name == "H" or tied:
            pull = pull + through.mT @ factors.G.conj()[..., None]
        matrix = damped(gram(factors, name, goal, tied), 1e3 * xp.epsilon(value))
        matrix = matrix + bending(factors.F, residual) if tied else matrix
        step = solve_free(matrix, pull, structure.free(name, value, pull[..., 0]))
        value = structure.moved(name, value, finite_or(step[..., 0], 0.0))
        trial = factors._replace(**dict.fromkeys("GH" if tied else name, value))
        exact = not tied and name not in structure.non_negative
        factors = trial if exact else keep_better(factors, trial, goal)
    return factors


@xp.stage
def closed_form(factors: Factors, goal: Target, *, structure: Structure) -> Factors:
    """Weights that owe nothing to the present ones, from each slice's unconstrained core."""
    left, right = (inverse(lifted(gram, COLLINEAR)) for gram in (goal.gram_a, goal.gram_b))

    def solved(residual: Array) -> Array:
        return times_right(left[:, None] @ residual, right.mT)

    def conjugate_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        core, residual, direction, size = state
        pull = goal.core - _residual(factors, direction, goal)
        length = (size / (inner(direction, pull) + TINY**2))[..., None, None]
        residual = residual - length * pull
        after = inner(residual, step := solved(residual))
        turn = (after / (size + TINY**2))[..., None, None]
        return core + length * direction, residual, step + turn * direction, after

    core = solved(goal.core)
    if goal.weights is not None:
        start = 0 * core, goal.core, core, inner(goal.core, core)
        core = finite_or(xp.repeat(CONJUGATE_STEPS, conjugate_step, start)[0], 0.0)
    weights = slice_weights(core, factors.F, True, structure.tied_weights)
    fresh = {
        name: abs(value) if name in structure.non_negative else value
        for name, value in zip("GH", weights, strict=True)
        if name not in structure.fixed
    }
    return factors._replace(**fresh)
