"""The errors of PARAFAC2's areas that its linearised model leaves out.

Without weights, that model has only the rotations of each projection, but noise also moves the
profiles out of their span. And a bound at zero clips the noise wherever a compound is absent, so
that it adds up along a profile instead of averaging out.
"""

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.linearisation import few_at_once
from .._linalg import TINY, abs2, diagonal, energy, inverse, regularised
from .._optimize.terms import Bound
from .._probes import normal
from .._storage.batches import by_batch
from .._storage.slices import Slices
from .factors import Factors, projected_sides
from .structure import Structure

DRAWS = 32  # of the noise in each row, which the many rows of a profile average further
ABSENT = 1.0  # deviations of the noise, under which a fitted entry counts as clipped noise itself
SWEEPS = 8  # of coordinate descent, for the nearest non-negative row


def own_rows_of(data: Slices) -> list[Array]:
    """For each group, 1 for a slice's own rows and 0 for padding, as (k, rows, 1)."""
    pairs = zip(data.groups, data.rows, strict=True)
    return [data.stack.real_rows(group, height)[..., None] for group, height in pairs]


def has_unseen_bias(structure: Structure) -> bool:
    """Whether C can turn so as to spare the profiles their clipping, which is not simulated."""
    bounded = {name for name, _ in structure.of_kind(Bound)}
    return "P" in bounded and "C" not in bounded | structure.fixed


def further_errors(factors: Factors, data: Slices, structure: Structure, deviation: float) -> Array:
    """Their mean squares (K, R), under noise of this deviation at the fit's scale."""
    lefts, C = projected_sides(factors)
    gram, rng = regularised(C.mT @ C), np.random.default_rng(0)
    bounds = [term.chosen(len(gram)) for name, term in structure.of_kind(Bound) if name == "P"]
    gains = 1 + 0 * factors.A[..., 0] if data.gains is None else data.gains[None]
    levels = by_batch(deviation * data.scale / gains[..., None] + TINY, lefts)
    errors = []
    for own, P, L, level in zip(own_rows_of(data), factors.P, lefts, levels, strict=True):
        outside = (own.sum(1) - energy(own.mT @ P[0])[:, None]).clip(0.0, None)
        variances = outside * diagonal(inverse(gram)) * (not data.weighted)
        if bounds:
            bounded = xp.asarray(sum(bounds) > 0, C, "bool")
            scaled, runs = (
                L / level[0, :, None],
                few_at_once(len(L), DRAWS * len(gram) * L.shape[1]),
            )
            draws = ((at, normal(rng, (DRAWS, *L[at].shape), L)) for at in runs)
            parts = [_clipping(scaled[at], own[at], gram, bounded, noise) for at, noise in draws]
            biases, shares = map(tl.concatenate, zip(*parts, strict=True))
            variances = shares * variances + biases**2
        errors.append(level[0] ** 2 * variances)
    return tl.concatenate(errors)


@xp.stage
def _clipping(
    L: Array, own: Array, gram: Array, bounded: Array, draws: Array
) -> tuple[Array, Array]:
    """The bias of the sums of profiles L under the bound, and the share of variance that is left.

    Both come from simulated regressions of each row on C, for noise of variance one.
    """
    limits = ABSENT * diagonal(inverse(gram)) ** 0.5
    L = tl.where(bounded & (limits > L), 0.0, L)
    free = L + draws @ inverse(xp.cholesky(gram))
    identity = xp.eye(len(gram), gram)

    def update(state: tuple[Array, int]) -> tuple[Array, int]:
        found, step = state
        r = step % len(gram)
        column = found[..., r] - (found - free) @ gram[r] / gram[r, r]
        column = tl.where(bounded[r] & (column < 0), 0.0, column)
        return tl.where(identity[r] > 0, column[..., None], found), step + 1

    found, _ = xp.repeat(SWEEPS * len(gram), update, (free, 0))

    def variance(rows: Array) -> Array:
        return (own * abs2(rows - rows.mean(0)).mean(0)).sum(1)

    return (own * (found - free).mean(0)).sum(1), variance(found) / variance(free)
