"""The damped Gauss-Newton step of a model with shared factors and per-slice weights.

The weights go first, slice by slice, by a Schur complement. What is left has the form

    (D + Lᴴ C L) Δ = g.

D is block diagonal, with one block per row of a tall factor such as A. Such a factor meets
the other unknowns only through L Δ = Aᴴ ΔA, so C is small, and Woodbury's identity gives the
exact step in time linear in every dimension of the data:

    (I + L D⁻¹ Lᴴ C) L Δ = L D⁻¹ g,    and then    Δ = D⁻¹ (g − Lᴴ C L Δ).

Here g is the negative gradient, and every array has a leading axis over n starts.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    adjoint,
    block_matrix,
    diagonal,
    diagonal_matrix,
    finite_or,
    flatten,
    inverse,
    kron,
    outer,
    stack_rows,
)
from .objective import Named, Point

Free = Array | bool  # which entries may move
DAMPING_FLOOR = 1e-10  # of the mean diagonal: it keeps a vanished component from running off


class Block(NamedTuple):
    """One shared factor's part of the system. Its part of L Δ has p entries."""

    inverse: Array  # L D⁻¹ Lᴴ, (n, p, p)
    uncoupled_step: Array  # L D⁻¹ g, (n, p)
    step: Callable[[Array, Array], Array]  # Δ, from L Δ and C L Δ


class Weights(NamedTuple):
    """The per-slice part: m weights in each of K slices."""

    gram: Array  # (n, K, m, m)
    coupling: Named  # with each block, as (n, K, m, size of its L Δ)
    gradients: Named  # of each kind of weight, which side by side are (n, K, m)


class RowInverse(NamedTuple):
    """For a factor whose rows are unknowns: one matrix for all rows, or one for each."""

    matrices: Array  # (n, R, R) or (n, rows, R, R)
    shares: Array | None = None  # the weight of each row, (rows, 1)

    def times(self, gradient: Array) -> Array:
        """The step for a negative gradient (n, rows, R)."""
        if self.shares is not None:
            gradient = gradient / self.shares
        if self.matrices.ndim == 3:
            return gradient @ self.matrices.mT
        return (self.matrices @ gradient[..., None])[..., 0]


def damped(gram: Array, damping: Array | float) -> Array:
    """Marquardt's damping: Gram matrices (..., m, m) plus a multiple of their diagonal."""
    scales = diagonal(gram).real
    return gram + diagonal_matrix(damping * _floored(scales) + TINY)


def stiffened(gram: Array, point: Point, name: str) -> Array:
    """A factor's Gram matrices plus the curvature of the terms.

    They are (n, rows, R, R), or (n, R, R) if all rows share one.
    """
    if name not in point.curvatures:
        return gram
    curvature = point.curvatures[name]
    return gram + diagonal_matrix(curvature.mean(-2) if gram.ndim == 3 else curvature)


def _floored(scales: Array) -> Array:
    return scales + DAMPING_FLOOR * scales.sum(-1)[..., None] / scales.shape[-1]


def solve_free(gram: Array, right: Array, free: Free) -> Array:
    """Solve (..., m, m) systems for the ``free`` (..., m) unknowns. The others stay zero."""
    if free is True:
        return xp.solve(gram, right)
    keep = xp.asarray(free, gram)
    return xp.solve(gram * outer(keep, keep) + diagonal_matrix(1 - keep), right * keep[..., None])


def tall_block(
    point: Point, name: str, gram: Array, damping: Array, shares: Array | None = None
) -> Block:
    """The block of a factor (n, I, R) whose rows all have the Gram matrix (n, R, R).

    ``shares`` (I, 1) weights the rows, for data with missing entries.
    """
    factor, gradient = getattr(point.factors, name), getattr(point.negative_gradient, name)
    n, _, R = factor.shape
    gram = damped(stiffened(gram, point, name), damping[:, None])
    weighted = factor if shares is None else shares * factor
    if name in point.free:  # each row has its own free entries, and so its own inverse
        inverses = solve_free(gram[:, None], xp.eye(R, gram), point.free[name])
        reduced = flatten(outer(weighted.conj(), factor)).mT @ flatten(inverses)
        reduced = reduced.reshape((n, R, R, R, R)).swapaxes(2, 3).reshape((n, R * R, R * R))
    else:
        inverses = inverse(gram)
        reduced = kron(adjoint(weighted) @ factor, inverses)
    solve = RowInverse(inverses, shares).times

    def step(_: Array, coupled_step: Array) -> Array:
        return solve(gradient - weighted @ coupled_step.reshape((n, R, R)))

    return Block(reduced, flatten(adjoint(weighted) @ solve(gradient)), step)


def small_block(
    point: Point, name: str, gram: Array, damping: Array, symmetric: bool = False
) -> tuple[Block, Array]:
    """The block of a matrix (n, R, S) with a full Gram matrix (n, R S, R S), for which L = I.

    D takes the Gram matrix's diagonal. The rest belongs to C, and is returned with the block.
    """
    gradient = getattr(point.negative_gradient, name)
    n, R, S = gradient.shape
    if name in point.curvatures:
        gram = gram + diagonal_matrix(flatten(xp.broadcast_to(point.curvatures[name], (n, R, S))))
    scales = diagonal(gram).real
    D = scales + damping[:, None] * _floored(scales) + TINY
    projector = xp.eye(R * S, gram)
    if symmetric:
        transposition = flatten(projector.reshape((-1, R, S)).mT)
        projector = (projector + transposition) / 2
    keep = flatten(point.free[name]) if name in point.free else 1.0
    D_inverse = projector * (keep / (D @ projector.real))[:, None]
    uncoupled_step = (D_inverse @ flatten(gradient)[..., None])[..., 0]

    def step(reduced_step: Array, _: Array) -> Array:
        return reduced_step.reshape((n, R, S))

    return Block(D_inverse, uncoupled_step, step), gram - diagonal_matrix(scales)


def gauss_newton_step(
    point: Point, blocks: dict[str, Block], parts: Named, weights: Weights | None, damping: Array
) -> tuple[Named, Array]:
    """The steps of the shared factors and of the weights by name, and the fall that they predict.

    ``parts`` are those of C that are not zero, under names such as "AF". ``damping`` is (n,).
    """
    gradients = {name: getattr(point.negative_gradient, name) for name in blocks}
    if weights is None:
        coupling = _coupled(blocks, parts)
        steps, _ = _woodbury(blocks, coupling, xp.zeros((*coupling.shape[:2], 1), coupling))
    else:
        steps = _eliminating(point, weights, blocks, parts, damping)
        gradients |= weights.gradients
    predicted = sum(xp.dot(flatten(gradients[name]), flatten(steps[name])).real for name in steps)
    # A start whose system failed stays where it is, and the loop raises its damping.
    finite = xp.isfinite(predicted)[:, None, None]
    steps = {name: tl.where(finite, step, 0.0) for name, step in steps.items()}
    return steps, finite_or(predicted, 1 / TINY)


def _eliminating(
    point: Point, weights: Weights, blocks: dict[str, Block], parts: Named, damping: Array
) -> Named:
    """The steps of the blocks and then of the weights, by a Schur complement.

    W_k is a slice's Gram matrix, E_k its coupling with the blocks, and g_k its gradient.
    """
    inverses = _slice_inverses(point, weights, damping)
    gradient = tl.concatenate(list(weights.gradients.values()), axis=-1)[..., None]
    steps: Named = {}
    if blocks:
        coupling = {name: weights.coupling[name] for name in blocks}
        rows = [stack_rows(E) for E in coupling.values()]
        uncoupled_step = stack_rows(inverses @ gradient)
        offset = tl.concatenate([adjoint(E) @ uncoupled_step for E in rows], axis=1)
        reduced = _coupled(blocks, parts) - _coupled(blocks, _schur(inverses, coupling))
        steps, reduced_step = _woodbury(blocks, reduced, offset)
        for E, span in zip(rows, _spans(rows), strict=True):
            gradient = gradient - (E @ reduced_step[:, span]).reshape(gradient.shape)
    own = (inverses @ gradient)[..., 0]
    spans = zip(weights.gradients, _spans(weights.gradients.values()), strict=True)
    return steps | {name: own[..., span] for name, span in spans}


def _schur(inverses: Array, coupling: Named) -> Named:
    """The parts of Σ E_kᴴ W_k⁻¹ E_k. One product for all the blocks would be slower."""
    solved = {name: stack_rows(inverses @ E) for name, E in coupling.items()}
    pairs = itertools.combinations_with_replacement(coupling, 2)
    return {a + b: adjoint(stack_rows(coupling[a])) @ solved[b] for a, b in pairs}


def _slice_inverses(point: Point, weights: Weights, damping: Array) -> Array:
    """The damped W_k⁻¹, under the point's terms and bounds."""
    gram, _, gradients = weights
    if gradients.keys() & point.curvatures.keys():
        parts = [0 * M.real + point.curvatures.get(name, 0.0) for name, M in gradients.items()]
        gram = gram + diagonal_matrix(tl.concatenate(parts, axis=-1))
    marks = [point.free.get(name, xp.isfinite(M)) for name, M in gradients.items()]
    free = tl.concatenate(marks, axis=-1) if gradients.keys() & point.free.keys() else True
    # Inverting is twice as fast as solving for so many columns, but needs a little damping.
    gram = damped(gram, damping[:, None, None] + 0.1 * xp.epsilon(damping) ** 0.5)
    return solve_free(gram, xp.eye(gram.shape[-1], gram)[None, None], free)


def _spans(arrays: Iterable[Array]) -> list[slice]:
    """Where each array lies when they are joined along their last axis."""
    ends = itertools.accumulate((array.shape[-1] for array in arrays), initial=0)
    return [slice(start, end) for start, end in itertools.pairwise(ends)]


def _woodbury(blocks: dict[str, Block], coupling: Array, offset: Array) -> tuple[Named, Array]:
    """Each block's Δ, and L Δ (n, p, 1), from (D + Lᴴ C L) Δ = g − Lᴴ offset."""
    uncoupled_steps = [block.uncoupled_step for block in blocks.values()]
    spans = dict(zip(blocks, _spans(uncoupled_steps), strict=True))
    # One product with L D⁻¹ Lᴴ serves both C and the offset.
    augmented = tl.concatenate([coupling, offset], axis=-1)
    rows = [blocks[name].inverse @ augmented[:, span] for name, span in spans.items()]
    product = tl.concatenate(rows, axis=1)
    capacitance = product[..., :-1] + xp.eye(product.shape[1], product)
    right = tl.concatenate(uncoupled_steps, axis=-1)[..., None] - product[..., -1:]
    reduced_step = xp.solve(capacitance, right)
    coupled_step = coupling @ reduced_step + offset
    steps = {
        name: blocks[name].step(reduced_step[:, span], coupled_step[:, span])
        for name, span in spans.items()
    }
    return steps, reduced_step


def _coupled(blocks: dict[str, Block], parts: Named) -> Array:
    """A Hermitian matrix (n, p, p) over all the blocks, from the parts that are not zero."""

    def part(row: str, column: str) -> Array:
        if row + column in parts:
            return parts[row + column]
        if column + row in parts:
            return adjoint(parts[column + row])
        like = blocks[row].inverse
        return xp.zeros((*like.shape[:2], blocks[column].inverse.shape[-1]), like)

    return block_matrix([[part(row, column) for column in blocks] for row in blocks])
