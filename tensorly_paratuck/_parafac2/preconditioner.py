"""The inverses of the diagonal blocks of PARAFAC2's Gauss-Newton matrix."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, times_right
from .._optimize.blocks import DAMPING, applied, row_inverse
from .._optimize.objective import Point
from .._storage.batches import Batch, by_batch
from .factors import Factors, cores

SWEEPS = 6  # of Gauss-Seidel between B and C, which halve the steps that a descent takes
LEAST_SHARE = 0.1  # of a row's weight, so that a missing row takes steps of a sane length


class Stiefel(NamedTuple):
    """The block of projections P whose rows have the Gram matrix V diag(values) Vᵀ."""

    U: Array  # P V, (n, k, rows, R)
    values: Array  # (n, k, R)
    V: Array  # (n, k, R, R)
    scales: Array  # of the rows: the inverse square roots of their weights

    def times(self, gradient: Array) -> Array:
        """A rotation within the span of P, plus a move out of it, each by its own curvature."""
        gradient = (gradient * self.scales) @ self.V
        inside = self.U.mT @ gradient
        turn = (inside - inside.mT) / (self.values[..., None] + self.values[..., None, :])
        outside = (gradient - self.U @ inside) / self.values[..., None, :]
        return (self.U @ turn + outside) @ self.V.mT * self.scales


class Blocks(NamedTuple):
    inverses: Factors  # a RowInverse for each moving factor, and a Stiefel for each moving P
    coupled: Factors | None  # the factors, if B and C move freely


@xp.stage
def blocks(point: Point, batches: tuple[Batch, ...]) -> Blocks:
    """The preconditioner at a point, for ``apply``."""
    A, B, C, P = point.factors[:4]
    gram_a, gram_b, gram_c = (M.mT @ M for M in (A, B, C))
    grams = {"A": gram_b * gram_c, "B": gram_a * gram_c, "C": gram_a * gram_b}  # of one row
    shares = _shares(batches, A) if P else {}
    found = {
        name: row_inverse(point, name, grams[name], shares.get(name))
        for name in "ABC"
        if getattr(point.negative_gradient, name) is not None
    }
    projections = _projection_blocks(point, batches, gram_c) if P else ()
    inverses = Factors(found.get("A"), found.get("B"), found.get("C"), projections)
    coupled = not P and {"B", "C"} <= found.keys() - point.free.keys()
    return Blocks(inverses, point.factors if coupled else None)


def _projection_blocks(
    point: Point, batches: tuple[Batch, ...], gram_c: Array
) -> tuple[Stiefel | None, ...]:
    """For each batch, the block of its projections if they are unknowns."""
    factors = point.factors

    def block(at: int, M: Array) -> Stiefel | None:
        if factors.P[at] is None or point.negative_gradient.P[at] is None:
            return None
        gram = times_right(M, gram_c) @ M.mT
        if "P" in point.curvatures:
            B = factors.B[:, None]
            gram = gram + (B * point.curvatures["P"][at]) @ B.mT
        values, V = xp.eigh(gram)
        values = abs(values) + DAMPING**2 * values[..., -1:] + TINY
        weights = batches[at].weights
        scales = 1.0 if weights is None else (weights.mean(-1)[..., None] + LEAST_SHARE) ** -0.5
        return Stiefel(factors.P[at] @ V, values, V, scales)

    return tuple(block(at, M) for at, M in enumerate(by_batch(cores(factors), batches)))


def _shares(batches: tuple[Batch, ...], A: Array) -> dict[str, Array]:
    """The mean weight in each slice (K, 1) and in each column (J, 1), by the factor's name."""
    means = [
        xp.zeros((X.shape[0], 1), A) + 1 if X.weights is None else X.weights.mean(1)
        for X in batches
    ]
    J = max(own.shape[1] for own in means)
    mean = tl.concatenate([xp.broadcast_to(own, (len(own), J)) for own in means])
    return {"A": mean.mean(1)[:, None] + TINY, "C": mean.mean(0)[:, None] + TINY}


def apply(blocks: Blocks, negative_gradient: Factors) -> Factors:
    """The step that the blocks make of a negative gradient."""
    if blocks.coupled is not None:
        negative_gradient = _decoupled(negative_gradient, blocks.inverses, blocks.coupled)
    return applied(blocks.inverses, negative_gradient)


def _decoupled(gradient: Factors, inverses: Factors, factors: Factors) -> Factors:
    """The negative gradients by B and by C, each less the part that the other's step meets.

    B and C can nearly undo each other's turns, which their own blocks do not see. Gauss-Seidel
    sweeps solve for both steps. They need only (R, R) matrices: the step of C takes
    B (AᵀA ∘ ΔCᵀ C) from B's gradient, and that of B takes C (AᵀA ∘ ΔBᵀ B) from C's.
    """
    A, B, C = factors[:3]
    gram_a, gram_c = A.mT @ A, C.mT @ C
    projected = C.mT @ gradient.C

    def left_for_b(effect: Array) -> Array:
        step_of_c = (projected - gram_c @ effect) @ inverses.C.matrices  # Cᵀ ΔC
        return gradient.B - B @ (gram_a * step_of_c.mT)

    def effect_on_c(gradient_b: Array) -> Array:
        return gram_a * (inverses.B.times(gradient_b).mT @ B)

    gradient_b = xp.repeat(
        SWEEPS - 1, lambda last: left_for_b(effect_on_c(last)), left_for_b(0 * B)
    )
    return gradient._replace(B=gradient_b, C=gradient.C - C @ effect_on_c(gradient_b))
