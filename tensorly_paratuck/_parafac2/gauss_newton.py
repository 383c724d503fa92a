"""PARAFAC2's Gauss-Newton system, in Cᵀ ΔC, ΔB, and each slice's weights and rotations."""

import functools
import itertools

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Point
from .._fitting.steps import normal_equations as system
from .._linalg import flatten, outer, stack_rows
from .._storage.batches import Batch, by_batch
from .factors import Factors, cores


@functools.cache
def rotations(size: int) -> np.ndarray:
    """A basis of the skew-symmetric matrices."""
    pairs = list(itertools.combinations(range(size), 2))
    basis = np.zeros((len(pairs), size, size))
    for index, (a, b) in enumerate(pairs):
        basis[index, a, b], basis[index, b, a] = 1, -1
    return basis


@xp.stage
def step(
    point: Point, damping: Array, batches: tuple[Batch, ...], *, constraints: Constraints
) -> tuple[Factors, Array]:
    (A, B, C, held), negative_gradient = point.factors, point.negative_gradient
    n, K, R = A.shape
    M, identity, gram_c = cores(point.factors), xp.eye(R, A), C.mT @ C
    skews, first = xp.asarray(rotations(R), A), 0 if "A" in constraints.fixed else R
    by_weight = xp.broadcast_to((B[:, None] * identity[:first, None])[:, None], (n, K, first, R, R))
    by_rotation = (stack_rows(skews) @ M).reshape((n, K, len(skews), R, R))
    Z = visible = tl.concatenate([by_weight, by_rotation], axis=2)
    moments = identity[..., None, None] * (A.mT @ A)[:, None, None]  # Σ seen_ij a_p a_q
    if held:
        seen = _seen(M, held, batches)
        visible = seen[:, :, None] @ Z
        moments = (flatten(seen).mT @ flatten(outer(A, A))).reshape(moments.shape)
    ZQ = (stack_rows(stack_rows(visible)) @ gram_c).reshape(Z.shape)
    with_slice = {
        "C": (stack_rows(visible.mT) @ M).reshape(flatten(Z).shape),
        "B": flatten(ZQ * A[:, :, None, None]),
    }
    rhs, free = (flatten(Z) @ flatten(point.residual.projected)[..., None])[..., 0], True
    rhs = tl.concatenate([negative_gradient.A, rhs[..., R:]], axis=-1) if first else rhs
    if "A" in constraints.non_negative:
        movable = constraints.free("A", A, negative_gradient.A)
        free = tl.concatenate([movable, xp.isfinite(rhs[..., R:])], axis=-1)

    mixed, blocks = (moments * B[:, None, :, None]).sum(2), {}
    parts = {"CB": mixed.swapaxes(1, 2).mT[..., None] * identity[:, None, None]}
    parts["CB"] = parts["CB"].reshape((n, R * R, R * R))
    if "C" not in constraints.fixed:
        gram, movable = (B[..., None] * mixed).sum(1), constraints.free("C", C, negative_gradient.C)
        blocks["C"] = system.tall_block(C, gram, negative_gradient.C, movable, damping)
    if "B" not in constraints.fixed:
        gram = (moments * gram_c[:, None, None]).swapaxes(2, 3).reshape((n, R * R, R * R))
        movable = constraints.free("B", B, negative_gradient.B)
        blocks["B"], parts["BB"] = system.small_block(gram, negative_gradient.B, movable, damping)
    coupling = system.coupled(list(blocks), parts, dict.fromkeys("BC", R * R), A)
    gram = flatten(ZQ) @ flatten(Z).mT
    per_slice = system.Weights(gram, [with_slice[name] for name in blocks], rhs, free)
    steps, predicted = system.gauss_newton_step(list(blocks.values()), coupling, per_slice, damping)
    found, turns = dict(zip(blocks, steps, strict=False)), steps[-1][..., first:] @ flatten(skews)
    P = point.factors.turned(turns.reshape((n, K, R, R)), batches)
    return Factors(
        steps[-1][..., :R] if first else None, found.get("B"), found.get("C"), P
    ), predicted


def _seen(M: Array, held: tuple[Array | None, ...], batches: tuple[Batch, ...]) -> Array:
    """P_kᵀ P_k over the rows that have observed entries."""
    parts = [
        0 * own + xp.eye(own.shape[-1], own)
        if P is None
        else P.mT @ (P * (xp.largest(X.weights) > 0))
        for own, P, X in zip(by_batch(M, batches), held, batches, strict=True)
    ]
    return tl.concatenate(parts, axis=1)
