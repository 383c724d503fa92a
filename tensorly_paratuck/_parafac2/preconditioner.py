"""The inverses of the diagonal blocks of PARAFAC2's Gauss-Newton matrix."""

from typing import Any, NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.buckets import Bucket, by_bucket
from .._fitting.constraints import Constraints
from .._fitting.model import Point
from .._fitting.steps.blocks import DAMPING, row_inverse
from .._linalg import TINY, times_right
from .factors import Factors, cores

SWEEPS = 6  # of Gauss-Seidel between B and C, which halve the steps that a descent takes
LEAST_SHARE = 0.1  # of a row's weight, so that a missing row takes steps of a sane length


class Stiefel(NamedTuple):
    """The block of projections P whose rows have the Gram matrix V diag(values) Vᵀ."""

    P: Array
    values: Array
    V: Array
    roots: Array  # of the rows' weights

    def times(self, pull: Array) -> Array:
        U, pull = self.P @ self.V, pull @ self.V / self.roots
        along = U.mT @ pull
        turn = (along - along.mT) / (self.values[..., None] + self.values[..., None, :])
        across = (pull - U @ along) / self.values[..., None, :]
        return (U @ turn + across) / self.roots @ self.V.mT


class Blocks(NamedTuple):
    inverses: Factors
    coupling: tuple[Array, ...] | None  # B, C, AᵀA and CᵀC, if B and C move freely


@xp.stage
def blocks(point: Point, buckets: tuple[Bucket, ...], *, constraints: Constraints) -> Blocks:
    factors, found = point.factors, {}
    grams = {name: M.mT @ M for name, M in zip("ABC", factors, strict=False)}
    shares = _shares(buckets, factors.A) if factors.P else {}
    for name in sorted(set("ABC") - constraints.fixed):
        first, second = (gram for other, gram in grams.items() if other != name)
        free = constraints.free(name, getattr(factors, name), getattr(point.downhill, name))
        found[name] = row_inverse(first * second, free, shares.get(name))

    def stiefel(P: Array, own: Array, bucket: Bucket) -> Stiefel:
        values, V = xp.eigh(times_right(own, grams["C"]) @ own.mT)
        values = abs(values) + DAMPING**2 * values[..., -1:] + TINY
        rows = 1.0 if bucket.weights is None else bucket.weights.mean(-1)[..., None]
        return Stiefel(P, values, V, (rows + LEAST_SHARE) ** 0.5)

    parts = zip(factors.P, by_bucket(cores(factors), buckets), buckets, strict=False)
    held = tuple(None if P is None else stiefel(P, own, bucket) for P, own, bucket in parts)
    loose = not factors.P and not {"B", "C"} & (constraints.fixed | constraints.non_negative)
    coupling = factors.B, factors.C, grams["A"], grams["C"]
    return Blocks(Factors(*map(found.get, "ABC"), held), coupling if loose else None)


def _shares(buckets: tuple[Bucket, ...], A: Array) -> dict[str, Array]:
    """The mean weight in each slice and in each column."""
    means = [
        xp.zeros((X.shape[0], X.shape[2]), A) + 1 if X.weights is None else X.weights.mean(1)
        for X in buckets
    ]
    mean = tl.concatenate(means)
    return {"A": mean.mean(1)[:, None] + TINY, "C": mean.mean(0)[:, None] + TINY}


def apply(blocks: Blocks, pulls: Factors) -> Factors:
    def times(block: Any, pull: Array) -> Array:
        return block and block.times(pull)

    inverses = blocks.inverses
    if blocks.coupling is not None:
        # B and C can nearly undo each other's turns, which their blocks alone would not see.
        B, C, gram_a, gram_c = blocks.coupling
        alone, by_c = C.mT @ pulls.C, inverses.C.matrices

        def sweep(link: Array) -> Array:
            turn = (alone - gram_c @ link) @ by_c
            return gram_a * (inverses.B.times(pulls.B - B @ (gram_a * turn.mT)).mT @ B)

        turn = (alone - gram_c @ xp.repeat(SWEEPS - 1, sweep, 0 * B)) @ by_c
        pull_b = pulls.B - B @ (gram_a * turn.mT)
        link = gram_a * (inverses.B.times(pull_b).mT @ B)
        pulls = pulls._replace(B=pull_b, C=pulls.C - C @ link)
    return Factors(*map(times, inverses[:3], pulls), tuple(map(times, inverses.P, pulls.P)))
