"""Fresh guesses at each slice's weights, since most local minima are single slices gone wrong."""

import math

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import slice_weights
from .._backend import Array
from .._linalg import TINY, abs2, adjoint, finite_or, flatten, inverse, times_right
from .._optimize.normal_equations import damped
from .._storage.batches import inner
from . import weights
from .factors import Factors, Structure, cores
from .weights import Target

COLLINEAR = 1e-10  # the damping that keeps the Gram matrices of collinear components invertible
CONJUGATE_STEPS = 9  # for the core of a slice with weighted entries; a guess needs no more
MOST_SCORES = 2**20  # numbers that scoring the other slices' weights may take
FEWEST_NEIGHBOURS = 16


@xp.stage
def closed_form(factors: Factors, target: Target, *, structure: Structure) -> Factors:
    """Weights that owe nothing to the present ones, from each slice's unconstrained core."""
    left = inverse(damped(target.gram_a, COLLINEAR))
    right = inverse(damped(target.gram_b, COLLINEAR))

    def solved(residual: Array) -> Array:
        return times_right(left[:, None] @ residual, right.mT)

    def conjugate_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        core, residual, direction, size = state
        image = target.core - weights.residual(factors, direction, target)
        length = (size / (inner(direction, image) + TINY**2))[..., None, None]
        residual = residual - length * image
        step = solved(residual)
        after = inner(residual, step)
        turn = (after / (size + TINY**2))[..., None, None]
        return core + length * direction, residual, step + turn * direction, after

    core = solved(target.core)
    if target.weights is not None:
        start = 0 * core, target.core, core, inner(target.core, core)
        core = finite_or(xp.repeat(CONJUGATE_STEPS, conjugate_step, start)[0], 0.0)
    G, H = slice_weights(core, factors.F, True, structure.tied_weights)
    return _taken(factors, {"G": G, "H": H}, target)


@xp.stage
def borrowed(
    factors: Factors, target: Target, G: Array, H: Array, *, structure: Structure
) -> Factors:
    """For each slice, those of other slices' weights G (n, M, R) and H (n, M, S) that suit it best.

    Similar slices have similar weights. Each h is scored with the best g for it, and tied weights
    with their best scale. That is one matrix product for all slices and all neighbours.
    """
    _, K, R = factors.G.shape
    step = math.ceil(G.shape[1] / max(FEWEST_NEIGHBOURS, MOST_SCORES // (K * R)))
    neighbours = factors._replace(G=G[:, ::step], H=H[:, ::step])
    M = cores(factors)
    # The model fills the gaps.
    filled = weights.residual(factors, M, target) + weights.metric(M, target)
    scored = _scaled_neighbours if structure.tied_weights else _solved_neighbours
    scores, scales = scored(flatten(filled), neighbours, target)
    own = factors.H.sum(-1)[:, :, None] == neighbours.H.sum(-1)[:, None]
    best = tl.where(own, 0.0, finite_or(scores, 0.0)).argmax(-1)
    starts = xp.asarray(list(range(len(M))), M, "int64")[:, None]
    G, H = neighbours.G[starts, best], neighbours.H[starts, best]
    if scales is not None:
        slices = xp.asarray(list(range(K)), M, "int64")
        G = H = G * tl.sqrt(scales[starts, slices, best])[..., None]
    return _taken(factors, {"G": G, "H": H}, target)


def _scaled_neighbours(data: Array, neighbours: Factors, target: Target) -> tuple[Array, Array]:
    """The energy (n, K, M) of each slice that each neighbour's core explains, and the scale."""
    shapes = cores(neighbours)
    energies = inner(shapes, weights.metric(shapes, target))[:, None] + TINY
    scales = data @ adjoint(flatten(shapes)) / energies
    if not xp.is_complex(scales):  # the weights enter squared
        scales = scales.clip(0, None)
    return abs2(scales) * energies, scales


def _solved_neighbours(data: Array, neighbours: Factors, target: Target) -> tuple[Array, None]:
    """The same for each neighbour's h with the best g for the slice, which a sweep then finds."""
    complete = Target(None, None, target.gram_a, target.gram_b)
    grams = damped(weights.gram(neighbours, "G", complete, False), COLLINEAR)
    whiteners = inverse(xp.cholesky(grams))
    designs = (
        whiteners[..., None] * (neighbours.F[:, None] * neighbours.H[:, :, None]).conj()[:, :, None]
    )
    # A sum over a short axis is far quicker if that axis is not the last.
    products = data[:, None] @ flatten(designs).swapaxes(1, 2).mT
    return abs2(products).sum(1), None


def _taken(factors: Factors, fresh: dict[str, Array], target: Target) -> Factors:
    """The factors with the fresh weights, within their bounds."""
    movable, signs = target.bounds
    for name, M in fresh.items():
        if name in signs:
            M = tl.where(signs[name] > 0, abs(M), M)
        if name in movable:
            M = tl.where(movable[name] > 0, M, getattr(factors, name))
        factors = factors._replace(**{name: M})
    return factors
