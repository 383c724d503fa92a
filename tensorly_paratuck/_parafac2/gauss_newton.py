"""PARAFAC2's Gauss-Newton system, in Cᵀ ΔC, ΔB, and each slice's weights and rotations.

Seen through its projection, slice k is M_k Cᵀ with the core M_k = B diag(a_k). The projection
moves only by a rotation P_k exp(Ω), which changes the core by Ω M_k. See ``normal_equations`` for
how the system is solved.
"""

import functools

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import flatten, outer, stack_rows
from .._optimize import normal_equations as system
from .._optimize.objective import Named, Point
from .._storage.batches import Batch, by_batch
from .factors import Factors, cores


@functools.cache
def rotations(size: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices, as (size (size − 1) / 2, size, size)."""
    rows, columns = np.triu_indices(size, 1)
    upper = outer(np.eye(size)[rows], np.eye(size)[columns])
    return upper - upper.mT


@xp.stage
def step(point: Point, damping: Array, batches: tuple[Batch, ...]) -> tuple[Factors, Array]:
    """The step under a damping (n,), and the fall in cost (n,) that it predicts."""
    factors = point.factors
    n, K, R = factors.A.shape
    M = cores(factors)
    gram_c = factors.C.mT @ factors.C
    skews = xp.asarray(rotations(R), M)
    n_weights = 0 if point.negative_gradient.A is None else R
    seen = _observed_grams(M, factors.P, batches) if factors.P else None

    blocks, parts = _shared(point, gram_c, seen, damping)
    Z = _derivatives(factors.B, M, skews, n_weights)
    per_slice = _per_slice(point, Z, M, gram_c, seen)
    steps, predicted = system.gauss_newton_step(point, blocks, parts, per_slice, damping)
    turns = (steps["angles"] @ flatten(skews)).reshape((n, K, R, R))
    return Factors(steps.get("A"), steps.get("B"), steps.get("C"), factors.turned(turns)), predicted


def _observed_grams(
    M: Array, projections: tuple[Array | None, ...], batches: tuple[Batch, ...]
) -> Array:
    """P_kᵀ P_k over the rows that have observed entries, (n, K, R, R)."""
    parts = []
    for own, P, batch in zip(by_batch(M, batches), projections, batches, strict=True):
        if P is None:
            parts.append(xp.broadcast_to(xp.eye(M.shape[-1], M), own.shape))
        else:
            parts.append(P.mT @ tl.where(xp.largest(batch.weights) > 0, P, 0.0))
    return tl.concatenate(parts, axis=1)


def _shared(
    point: Point, gram_c: Array, seen: Array | None, damping: Array
) -> tuple[dict[str, system.Block], Named]:
    """The blocks of those of C and B that move, and the parts that couple them."""
    A, B = point.factors[:2]
    n, _, R = A.shape
    identity = xp.eye(R, A)
    # moments[i, j, p, q] is Σ_k seen_kij a_kp a_kq.
    if seen is None:
        moments = identity[..., None, None] * (A.mT @ A)[:, None, None]
    else:
        moments = (flatten(seen).mT @ flatten(outer(A, A))).reshape((n, R, R, R, R))
    moments_b = (moments * B[:, None, :, None]).sum(2)  # with b_jq, summed over j
    between = moments_b.swapaxes(1, 2).mT[..., None] * identity[:, None, None]
    parts = {"CB": between.reshape((n, R * R, R * R))}
    blocks = {}
    if point.negative_gradient.C is not None:
        blocks["C"] = system.tall_block(point, "C", (B[..., None] * moments_b).sum(1), damping)
    if point.negative_gradient.B is not None:
        gram = (moments * gram_c[:, None, None]).swapaxes(2, 3).reshape((n, R * R, R * R))
        blocks["B"], parts["BB"] = system.small_block(point, "B", gram, damping)
    return blocks, parts


def _derivatives(B: Array, M: Array, skews: Array, n_weights: int) -> Array:
    """Of each core by the m unknowns of its slice, weights and then angles: (n, K, m, R, R)."""
    n, K, R, _ = M.shape
    by_weight = B[:, None] * xp.eye(R, B)[:n_weights, None]
    by_weight = xp.broadcast_to(by_weight[:, None], (n, K, n_weights, R, R))
    by_angle = (stack_rows(skews) @ M).reshape((n, K, len(skews), R, R))
    return tl.concatenate([by_weight, by_angle], axis=2)


def _per_slice(
    point: Point, Z: Array, M: Array, gram_c: Array, seen: Array | None
) -> system.Weights:
    """The part of the system for each slice's unknowns, by which the cores have derivatives Z."""
    A = point.factors.A
    R = A.shape[-1]
    Z_seen = Z if seen is None else seen[:, :, None] @ Z
    Z_metric = (stack_rows(stack_rows(Z_seen)) @ gram_c).reshape(Z.shape)
    with_shared = {
        "C": (stack_rows(Z_seen.mT) @ M).reshape(flatten(Z).shape),
        "B": flatten(Z_metric * A[:, :, None, None]),
    }
    gradient = (flatten(Z) @ flatten(point.residual.projected)[..., None])[..., 0]
    gradients = {"angles": gradient}
    if point.negative_gradient.A is not None:  # which includes that of the terms
        gradients = {"A": point.negative_gradient.A, "angles": gradient[..., R:]}
    return system.Weights(flatten(Z_metric) @ flatten(Z).mT, with_shared, gradients)
