"""Fresh guesses at each slice's weights, since most local minima are single slices gone wrong."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import slice_weights
from .._backend import Array
from .._linalg import TINY, abs2, energy, finite_or, flatten, inverse, lifted, times_right
from .._storage.batches import inner
from . import weights
from .factors import Factors, Structure, cores
from .weights import Target

COLLINEAR = 1e-10  # the least share of A's or B's energy that a direction is credited with
CONJUGATE_STEPS = 9  # for the core of a slice with weighted entries; a guess needs no more
MOST_SCORES = 2**20  # numbers that scoring the other slices' weights may take
FEWEST_DONORS = 16


@xp.stage
def closed_form(factors: Factors, target: Target, *, structure: Structure) -> Factors:
    """Weights that owe nothing to the present ones, from each slice's unconstrained core."""
    left = inverse(lifted(target.gram_a, COLLINEAR))
    right = inverse(lifted(target.gram_b, COLLINEAR))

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
    return _taken(factors, {"G": G, "H": H}, structure)


@xp.stage
def borrowed(
    factors: Factors, target: Target, G: Array, H: Array, *, structure: Structure
) -> Factors:
    """For each slice, those of other slices' weights G (n, M, R) and H (n, M, S) that suit it best.

    Similar slices have similar weights. Each h is scored with the best g for it, and tied weights
    with their best scale. That is one matrix product for all slices and all donors.
    """
    n, K, R = factors.G.shape
    every = -(-G.shape[1] // max(FEWEST_DONORS, MOST_SCORES // (K * R)))
    donors = factors._replace(G=G[:, ::every], H=H[:, ::every])
    M = cores(factors)
    gram_a, gram_b = target.gram_a[:, None], target.gram_b
    # The present model fills the gaps.
    filled = weights.residual(factors, M, target) + times_right(gram_a @ M, gram_b.mT)
    starts = xp.asarray(list(range(n)), M, "int64")[:, None]
    if structure.tied_weights:
        shapes = cores(donors)
        sizes = inner(shapes, times_right(gram_a @ shapes, gram_b.mT))[:, None] + TINY
        scales = flatten(filled) @ flatten(shapes).conj().mT / sizes
        scales = scales if xp.is_complex(scales) else scales.clip(0, None)
        best = (abs2(scales) * sizes).argmax(-1)
        own = xp.asarray(list(range(K)), M, "int64")
        G = donors.G[starts, best] * tl.sqrt(scales[starts, own, best])[..., None]
        return _taken(factors, {"G": G, "H": G}, structure)
    plain = Target(None, None, target.gram_a, target.gram_b)
    whiten = inverse(xp.cholesky(lifted(weights.gram(donors, "G", plain, False), COLLINEAR)))
    designs = whiten[..., None] * (factors.F[:, None] * donors.H[:, :, None]).conj()[:, :, None]
    products = flatten(filled) @ designs.reshape((n, -1, designs.shape[-2] * designs.shape[-1])).mT
    best = finite_or(energy(products.reshape((n, K, -1, R)), 1), 0.0).argmax(-1)
    return _taken(factors, {"G": donors.G[starts, best], "H": donors.H[starts, best]}, structure)


def _taken(factors: Factors, fresh: dict[str, Array], structure: Structure) -> Factors:
    """The factors with those fresh weights that may move, within their constraints."""
    allowed = {
        name: abs(value) if name in structure.non_negative else value
        for name, value in fresh.items()
        if name not in structure.fixed
    }
    return factors._replace(**allowed)
