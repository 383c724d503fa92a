"""The inverses of the diagonal blocks of PARAFAC2's Gauss-Newton matrix."""

from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Point
from .._fitting.steps.blocks import DAMPING, row_inverse
from .._linalg import TINY, diagonal, times_right, unit
from .._storage.batches import Batch, by_batch
from .factors import Factors, cores

SWEEPS = 6  # of Gauss-Seidel between B and C, which halve the steps that a descent takes
LEAST_SHARE = 0.1  # of a row's weight, so that a missing row takes steps of a sane length


class Stiefel(NamedTuple):
    """The block of projections P whose rows have the Gram matrix V diag(values) Vᵀ."""

    U: Array  # P V
    values: Array
    V: Array
    scales: Array  # of the rows: the inverse square roots of their weights
    smoother: Array | None  # the same for the rows' roughness

    def times(self, rhs: Array) -> Array:
        rhs = rhs * self.scales
        rhs = (rhs if self.smoother is None else self.smoother @ rhs) @ self.V
        along = self.U.mT @ rhs
        turn = (along - along.mT) / (self.values[..., None] + self.values[..., None, :])
        step = (self.U @ turn + (rhs - self.U @ along) / self.values[..., None, :]) @ self.V.mT
        return (step if self.smoother is None else self.smoother @ step) * self.scales


class Penalty(NamedTuple):
    """What ``profiles.Penalised`` adds to the curvature, for each batch."""

    rows: tuple[Array, ...]
    smoothers: tuple[Array | None, ...]
    stiffness: tuple[Array, ...]
    active: tuple[Array, ...]  # the entries of the profiles that the constraint presses on


class Blocks(NamedTuple):
    inverses: Factors
    coupling: tuple[Array, ...] | None  # B, C, AᵀA and CᵀC, if B and C move freely


@xp.stage
def blocks(
    point: Point,
    batches: tuple[Batch, ...],
    ridge: float,
    penalty: Penalty | None,
    *,
    constraints: Constraints,
) -> Blocks:
    factors, on_b = point.factors, 0
    held: list[Stiefel | None] = []
    grams = {name: M.mT @ M for name, M in zip("ABC", factors, strict=False)}
    for at, (P, own) in enumerate(zip(factors.P, by_batch(cores(factors), batches), strict=False)):
        if P is None or point.negative_gradient.P[at] is None:
            held.append(None)
            continue
        gram, weights = times_right(own, grams["C"]) @ own.mT, batches[at].weights
        rows = 1.0 if weights is None else weights.mean(-1)[..., None] + LEAST_SHARE
        if penalty and penalty.active:
            B, pressed = unit(factors.B, -2)[:, None], penalty.stiffness[at] * penalty.active[at]
            mean = pressed.mean(-2)[..., None, :]
            gram = gram + (B * mean) @ B.mT
            on_b = on_b + mean.sum(1) / (diagonal(grams["B"])[:, None] + TINY)
        values, V = xp.eigh(gram)
        values = abs(values) + DAMPING**2 * values[..., -1:] + TINY
        scales = rows**-0.5 * (penalty.rows[at] if penalty and weights is None else 1.0)
        held.append(Stiefel(P @ V, values, V, scales, penalty and penalty.smoothers[at]))
    shares, found = _shares(batches, factors.A) if factors.P else {}, {}
    for name in sorted(set("ABC") - constraints.fixed):
        first, second = (gram for other, gram in grams.items() if other != name)
        gram = first * second + (on_b * xp.eye(first.shape[-1], first) if name == "B" else 0)
        free = constraints.free(
            name, getattr(factors, name), getattr(point.negative_gradient, name)
        )
        found[name] = row_inverse(gram, free, ridge, shares.get(name))
    loose = not factors.P and not {"B", "C"} & (constraints.fixed | constraints.non_negative)
    coupling = factors.B, factors.C, grams["A"], grams["C"]
    return Blocks(Factors._make([*map(found.get, "ABC"), tuple(held)]), coupling if loose else None)


def _shares(batches: tuple[Batch, ...], A: Array) -> dict[str, Array]:
    """The mean weight in each slice and in each column."""
    means = [
        xp.zeros((X.shape[0], 1), A) + 1 if X.weights is None else X.weights.mean(1)
        for X in batches
    ]
    J = max(own.shape[1] for own in means)
    mean = tl.concatenate([xp.broadcast_to(own, (len(own), J)) for own in means])
    return {"A": mean.mean(1)[:, None] + TINY, "C": mean.mean(0)[:, None] + TINY}


def apply(blocks: Blocks, rhs_of: Factors) -> Factors:
    def times(block: Any, rhs: Array) -> Array:
        return block and block.times(rhs)

    inverses = blocks.inverses
    if blocks.coupling is not None:
        # B and C can nearly undo each other's turns, which their blocks alone would not see.
        B, C, gram_a, gram_c = blocks.coupling
        alone, by_c = C.mT @ rhs_of.C, inverses.C.matrices

        def sweep(link: Array) -> Array:
            turn = (alone - gram_c @ link) @ by_c
            return gram_a * (inverses.B.times(rhs_of.B - B @ (gram_a * turn.mT)).mT @ B)

        turn = (alone - gram_c @ xp.repeat(SWEEPS - 1, sweep, 0 * B)) @ by_c
        rhs_b = rhs_of.B - B @ (gram_a * turn.mT)
        link = gram_a * (inverses.B.times(rhs_b).mT @ B)
        rhs_of = rhs_of._replace(B=rhs_b, C=rhs_of.C - C @ link)
    return Factors._make(
        [*map(times, inverses[:3], rhs_of), tuple(map(times, inverses.P, rhs_of.P))]
    )
