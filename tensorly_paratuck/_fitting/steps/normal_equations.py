"""The damped Gauss-Newton step of a model with shared factors and per-slice weights.

The weights go first, slice by slice, by a Schur complement. What is left has the form

    (D + Lᴴ C L) Δ = g.

D is block diagonal, with one block per row of a tall factor such as A. Such a factor meets
the other unknowns only through L Δ = Aᴴ ΔA, so C is small, and Woodbury's identity gives the
exact step in time linear in every dimension of the data.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorly as tl

from ... import _backend as xp
from ..._backend import Array
from ..._linalg import (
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

Free = Array | bool  # which entries may move
DAMPING_FLOOR = 1e-6  # of the mean diagonal: it keeps a vanished component from running off


class Block(NamedTuple):
    """One shared factor's part of the system."""

    gradient: Array  # g, in the factor's shape, with the sign of a descent
    response: Array  # L D⁻¹ Lᴴ
    drift: Array  # L D⁻¹ g
    step: Callable[[Array, Array], Array]  # Δ, from L Δ and its coupling C L Δ


class Weights(NamedTuple):
    """The per-slice part: m weights in each of K slices."""

    gram: Array  # (n, K, m, m)
    coupling: list[Array]  # with each block, as (n, K, m, size of its L Δ)
    gradient: Array  # (n, K, m)
    free: Free


def damped(gram: Array, damping: Array | float) -> Array:
    """Marquardt's damping."""
    scales = diagonal(gram).real
    return gram + diagonal_matrix(damping * _floored(scales) + TINY)


def _floored(scales: Array) -> Array:
    return scales + DAMPING_FLOOR * scales.sum(-1)[..., None] / scales.shape[-1]


def solve_free(gram: Array, right: Array, free: Free) -> Array:
    """Solve for the free unknowns, and leave the others at zero."""
    if free is True:
        return xp.solve(gram, right)
    keep = xp.asarray(free, gram)
    return xp.solve(gram * outer(keep, keep) + diagonal_matrix(1 - keep), right * keep[..., None])


def tall_block(
    factor: Array, gram: Array, gradient: Array, free: Free, damping: Array, shares: Array = None
) -> Block:
    """The block of a factor (n, I, R) whose rows all have the Gram matrix (n, R, R).

    ``shares`` (I, 1) weights the rows, for data with missing entries.
    """
    n, _, R = factor.shape
    gram = damped(gram, damping[:, None])
    weighted = factor if shares is None else shares * factor
    rhs = gradient if shares is None else gradient / shares
    if isinstance(free, bool):
        inverses = inverse(gram)
        response = kron(adjoint(weighted) @ factor, inverses)

        def solve(rows: Array) -> Array:
            return rows @ inverses.mT
    else:
        inverses = solve_free(gram[:, None], xp.eye(R, gram), free)
        response = flatten(outer(weighted.conj(), factor)).mT @ flatten(inverses)
        response = response.reshape((n, R, R, R, R)).swapaxes(2, 3).reshape((n, R * R, R * R))

        def solve(rows: Array) -> Array:
            return (inverses @ rows[..., None])[..., 0]

    def step(_: Array, coupling: Array) -> Array:
        return solve(rhs - factor @ coupling.reshape((n, R, R)))

    return Block(gradient, response, flatten(adjoint(weighted) @ solve(rhs)), step)


def small_block(
    gram: Array, gradient: Array, free: Free, damping: Array, symmetric: bool = False
) -> tuple[Block, Array]:
    """The block of a matrix (n, R, S) with a full Gram matrix, and the part of that left for C."""
    n, R, S = gradient.shape
    scales = diagonal(gram).real
    own = scales + damping[:, None] * _floored(scales) + TINY
    basis = xp.eye(R * S, gram)
    if symmetric:
        basis = (basis + flatten(basis.reshape((-1, R, S)).mT)) / 2
    movable = free if isinstance(free, bool) else flatten(free)
    response = basis * (movable / (own @ basis.real))[:, None]
    drift = (response @ flatten(gradient)[..., None])[..., 0]
    block = Block(gradient, response, drift, lambda change, _: change.reshape((n, R, S)))
    return block, gram - diagonal_matrix(scales)


def gauss_newton_step(
    blocks: Sequence[Block], coupling: Array, weights: Weights | None, damping: Array
) -> tuple[list[Array], Array]:
    """The steps of the shared factors and then of the weights, and the fall that they predict."""
    gradients, offset = [block.gradient for block in blocks], 0 * coupling.sum(-1)[..., None]
    if weights is not None:
        right = tl.concatenate([*weights.coupling, weights.gradient[..., None]], axis=-1)
        # Inverting is twice as fast as solving for so many columns, but needs a little damping.
        gram = damped(weights.gram, damping[:, None, None] + 0.1 * xp.epsilon(damping) ** 0.5)
        solved = solve_free(gram, xp.eye(gram.shape[-1], gram)[None, None], weights.free) @ right
        schur = (adjoint(stack_rows(right)) @ stack_rows(solved))[:, :-1]
        coupling, offset = coupling - schur[..., :-1], schur[..., -1:]
    steps, change = _shared_steps(blocks, coupling, offset) if blocks else ([], offset)
    if weights is not None:
        shift = (stack_rows(solved)[..., :-1] @ change).reshape(weights.gradient.shape)
        steps, gradients = [*steps, solved[..., -1] - shift], [*gradients, weights.gradient]
    predicted = sum(
        xp.dot(flatten(gradient), flatten(step)).real
        for gradient, step in zip(gradients, steps, strict=True)
    )
    # A start whose system failed stays where it is, and the loop raises its damping.
    sound = xp.isfinite(predicted)[:, None, None]
    return [tl.where(sound, step, 0.0) for step in steps], finite_or(predicted, 1 / TINY)


def _shared_steps(
    blocks: Sequence[Block], coupling: Array, offset: Array
) -> tuple[list[Array], Array]:
    """Each block's step, and L Δ."""
    start = 0
    spans = [(b, slice(start, start := start + b.drift.shape[-1])) for b in blocks]
    both = tl.concatenate([coupling, offset], axis=-1)
    both = tl.concatenate([block.response @ both[:, at] for block, at in spans], 1)
    drift = tl.concatenate([block.drift for block in blocks], axis=-1)[..., None]
    change = xp.solve(both[..., :-1] + xp.eye(start, both), drift - both[..., -1:])
    rhs = coupling @ change + offset
    return [block.step(change[:, at], rhs[:, at]) for block, at in spans], change


def coupled(
    names: Sequence[str], parts: dict[str, Array], sizes: dict[str, int], like: Array
) -> Array:
    """The matrix C over the named blocks, from its parts by pairs of names; others are zero."""

    def part(row: str, column: str) -> Array:
        if column + row in parts and row + column not in parts:
            return adjoint(parts[column + row])
        if row + column in parts:
            return parts[row + column]
        return xp.zeros((len(like), sizes[row], sizes[column]), like)

    if not names:
        return xp.zeros((len(like), 0, 0), like)
    return block_matrix([[part(row, column) for column in names] for row in names])
