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
from collections.abc import Callable, Sequence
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

    gradient: Array  # g, in the factor's shape
    inverse: Array  # L D⁻¹ Lᴴ, (n, p, p)
    uncoupled_step: Array  # L D⁻¹ g, (n, p)
    step: Callable[[Array, Array], Array]  # Δ, from L Δ and C L Δ


class Weights(NamedTuple):
    """The per-slice part: m weights in each of K slices."""

    gram: Array  # (n, K, m, m)
    coupling: list[Array]  # with each block, as (n, K, m, size of its L Δ)
    gradient: Array  # (n, K, m)
    free: Free

    @classmethod
    def of(cls, point: Point, gram: Array, coupling: list[Array], gradients: Named) -> "Weights":
        """For the weights that these gradients name, under the point's terms and bounds."""
        if gradients.keys() & point.curvatures.keys():
            zeros = {name: 0 * M.real for name, M in gradients.items()}
            parts = [zero + point.curvatures.get(name, 0.0) for name, zero in zeros.items()]
            gram = gram + diagonal_matrix(tl.concatenate(parts, axis=-1))
        free: Free = True
        if gradients.keys() & point.free.keys():
            marks = [point.free.get(name, xp.isfinite(M)) for name, M in gradients.items()]
            free = tl.concatenate(marks, axis=-1)
        return cls(gram, coupling, tl.concatenate(list(gradients.values()), axis=-1), free)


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
    factor: Array,
    gram: Array,
    gradient: Array,
    free: Free,
    damping: Array,
    shares: Array | None = None,
) -> Block:
    """The block of a factor (n, I, R) whose rows all have the Gram matrix (n, R, R).

    ``shares`` (I, 1) weights the rows, for data with missing entries.
    """
    n, _, R = factor.shape
    gram = damped(gram, damping[:, None])
    weighted = factor if shares is None else shares * factor
    row_gradient = gradient if shares is None else gradient / shares
    if isinstance(free, bool):
        inverses = inverse(gram)
        reduced = kron(adjoint(weighted) @ factor, inverses)

        def solve(rows: Array) -> Array:
            return rows @ inverses.mT
    else:  # each row has its own free entries, and so its own inverse
        inverses = solve_free(gram[:, None], xp.eye(R, gram), free)
        reduced = flatten(outer(weighted.conj(), factor)).mT @ flatten(inverses)
        reduced = reduced.reshape((n, R, R, R, R)).swapaxes(2, 3).reshape((n, R * R, R * R))

        def solve(rows: Array) -> Array:
            return (inverses @ rows[..., None])[..., 0]

    def step(_: Array, coupled_step: Array) -> Array:
        return solve(row_gradient - factor @ coupled_step.reshape((n, R, R)))

    uncoupled_step = flatten(adjoint(weighted) @ solve(row_gradient))
    return Block(gradient, reduced, uncoupled_step, step)


def small_block(
    gram: Array, gradient: Array, free: Free, damping: Array, symmetric: bool = False
) -> tuple[Block, Array]:
    """The block of a matrix (n, R, S) with a full Gram matrix (n, R S, R S), for which L = I.

    D takes the Gram matrix's diagonal. The rest belongs to C, and is returned with the block.
    """
    n, R, S = gradient.shape
    scales = diagonal(gram).real
    D = scales + damping[:, None] * _floored(scales) + TINY
    projector = xp.eye(R * S, gram)
    if symmetric:
        transposition = flatten(projector.reshape((-1, R, S)).mT)
        projector = (projector + transposition) / 2
    keep = 1.0 if isinstance(free, bool) else flatten(free)
    D_inverse = projector * (keep / (D @ projector.real))[:, None]
    uncoupled_step = (D_inverse @ flatten(gradient)[..., None])[..., 0]

    def step(reduced_step: Array, _: Array) -> Array:
        return reduced_step.reshape((n, R, S))

    return Block(gradient, D_inverse, uncoupled_step, step), gram - diagonal_matrix(scales)


def gauss_newton_step(
    blocks: Sequence[Block], coupling: Array, weights: Weights | None, damping: Array
) -> tuple[list[Array], Array]:
    """The steps of the shared factors and then of the weights, and the fall that they predict.

    ``coupling`` is C (n, p, p) over all the blocks, and ``damping`` is (n,).
    """
    gradients = [block.gradient for block in blocks]
    if weights is None:
        no_offset = xp.zeros((*coupling.shape[:2], 1), coupling)
        steps, _ = _woodbury(blocks, coupling, no_offset)
    else:
        steps = _eliminating(weights, blocks, coupling, damping)
        gradients.append(weights.gradient)
    predicted = sum(
        xp.dot(flatten(gradient), flatten(step)).real
        for gradient, step in zip(gradients, steps, strict=True)
    )
    # A start whose system failed stays where it is, and the loop raises its damping.
    finite = xp.isfinite(predicted)[:, None, None]
    return [tl.where(finite, step, 0.0) for step in steps], finite_or(predicted, 1 / TINY)


def _eliminating(
    weights: Weights, blocks: Sequence[Block], coupling: Array, damping: Array
) -> list[Array]:
    """The steps of the blocks and then of the weights, by a Schur complement.

    W_k is a slice's Gram matrix, E_k its coupling with the blocks, and g_k its gradient.
    """
    # Inverting is twice as fast as solving for so many columns, but needs a little damping.
    gram = damped(weights.gram, damping[:, None, None] + 0.1 * xp.epsilon(damping) ** 0.5)
    inverses = solve_free(gram, xp.eye(gram.shape[-1], gram)[None, None], weights.free)
    gradient = weights.gradient[..., None]
    if not blocks:
        return [(inverses @ gradient)[..., 0]]
    parts = [stack_rows(E) for E in weights.coupling]
    uncoupled_step = stack_rows(inverses @ gradient)
    offset = tl.concatenate([adjoint(E) @ uncoupled_step for E in parts], axis=1)
    steps, reduced_step = _woodbury(blocks, coupling - _schur(inverses, weights.coupling), offset)
    for E, span in zip(parts, _spans(blocks), strict=True):
        gradient = gradient - (E @ reduced_step[:, span]).reshape(gradient.shape)
    return [*steps, (inverses @ gradient)[..., 0]]


def _schur(inverses: Array, coupling: list[Array]) -> Array:
    """Σ E_kᴴ W_k⁻¹ E_k as (n, p, p). Block by block, it takes a third of the fresh memory."""
    found = {}
    for column, E in enumerate(coupling):
        solved = stack_rows(inverses @ E)
        for row in range(column + 1):
            found[row, column] = adjoint(stack_rows(coupling[row])) @ solved
        for row in range(column):
            found[column, row] = adjoint(found[row, column])
    order = range(len(coupling))
    return block_matrix([[found[row, column] for column in order] for row in order])


def _spans(blocks: Sequence[Block]) -> list[slice]:
    """Where each block lies in L Δ."""
    ends = itertools.accumulate((block.inverse.shape[-1] for block in blocks), initial=0)
    return [slice(start, end) for start, end in itertools.pairwise(ends)]


def _woodbury(blocks: Sequence[Block], coupling: Array, offset: Array) -> tuple[list[Array], Array]:
    """Each block's Δ, and L Δ (n, p, 1), from (D + Lᴴ C L) Δ = g − Lᴴ offset."""
    if not blocks:
        return [], offset
    spans = _spans(blocks)
    # One product with L D⁻¹ Lᴴ serves both C and the offset.
    augmented = tl.concatenate([coupling, offset], axis=-1)
    rows = [block.inverse @ augmented[:, span] for block, span in zip(blocks, spans, strict=True)]
    product = tl.concatenate(rows, axis=1)
    uncoupled_step = tl.concatenate([block.uncoupled_step for block in blocks], axis=-1)[..., None]
    capacitance = product[..., :-1] + xp.eye(product.shape[1], product)
    reduced_step = xp.solve(capacitance, uncoupled_step - product[..., -1:])
    coupled_step = coupling @ reduced_step + offset
    steps = [
        block.step(reduced_step[:, span], coupled_step[:, span])
        for block, span in zip(blocks, spans, strict=True)
    ]
    return steps, reduced_step


def coupled(
    names: Sequence[str], parts: dict[str, Array], sizes: dict[str, int], like: Array
) -> Array:
    """The Hermitian C over the named blocks, from parts such as "AF". The others are zero."""

    def part(row: str, column: str) -> Array:
        if row + column in parts:
            return parts[row + column]
        if column + row in parts:
            return adjoint(parts[column + row])
        return xp.zeros((len(like), sizes[row], sizes[column]), like)

    if not names:
        return xp.zeros((len(like), 0, 0), like)
    return block_matrix([[part(row, column) for column in names] for row in names])
