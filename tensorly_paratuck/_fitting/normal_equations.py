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

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    adjoint,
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


class Block(NamedTuple):
    """One shared factor's part of the system."""

    gradient: Array  # g, in the factor's shape, pointing downhill
    response: Array  # L D⁻¹ Lᴴ
    drift: Array  # L D⁻¹ g
    step: Callable[[Array, Array], Array]  # Δ, from L Δ and the pull C L Δ


class Weights(NamedTuple):
    """The per-slice part: m weights in each of K slices."""

    gram: Array  # (n, K, m, m)
    coupling: list[Array]  # with each block, as (n, K, m, size of its L Δ)
    gradient: Array  # (n, K, m)
    free: Free


def damped(gram: Array, damping: Array | float) -> Array:
    """Marquardt's damping, with a floor that keeps a vanished component from running off."""
    scales = diagonal(gram).real
    return gram + diagonal_matrix(damping * _floored(scales) + TINY)


def _floored(scales: Array) -> Array:
    return scales + 1e-6 * scales.mean(-1)[..., None]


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
    pull = gradient if shares is None else gradient / shares
    if isinstance(free, bool):
        inverses = inverse(gram) * free
        response = kron(adjoint(weighted) @ factor, inverses)

        def solve(rows: Array) -> Array:
            return rows @ inverses.mT
    else:
        inverses = solve_free(gram[:, None], xp.eye(R, gram), free)
        response = flatten(outer(weighted.conj(), factor)).mT @ flatten(inverses)
        response = response.reshape((n, R, R, R, R)).swapaxes(2, 3).reshape((n, R * R, R * R))

        def solve(rows: Array) -> Array:
            return (inverses @ rows[..., None])[..., 0]

    def step(_: Array, coupled: Array) -> Array:
        return solve(pull - factor @ coupled.reshape((n, R, R)))

    return Block(gradient, response, flatten(adjoint(weighted) @ solve(pull)), step)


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
    blocks: Sequence[Block], coupling: Array, weights: Weights, damping: Array
) -> tuple[list[Array], Array, Array]:
    """The shared factors' steps, the weights' step, and the fall in cost that they promise."""
    right = tl.concatenate([*weights.coupling, weights.gradient[..., None]], axis=-1)
    # Inverting is twice as fast as solving for so many columns, but needs a little more damping.
    gram = damped(weights.gram, damping[:, None, None] + 0.1 * xp.epsilon(damping) ** 0.5)
    solved = solve_free(gram, xp.eye(gram.shape[-1], gram)[None, None], weights.free) @ right
    schur = (adjoint(stack_rows(right)) @ stack_rows(solved))[:, :-1]
    coupling, offset = coupling - schur[..., :-1], schur[..., -1:]

    spans, start = [], 0
    for block in blocks:
        spans.append(slice(start, start := start + block.drift.shape[-1]))
    both = tl.concatenate([coupling, offset], axis=-1)
    both = tl.concatenate(
        [b.response @ both[:, at] for b, at in zip(blocks, spans, strict=True)], 1
    )
    drift = tl.concatenate([block.drift for block in blocks], axis=-1)[..., None]
    change = xp.solve(both[..., :-1] + xp.eye(start, both), drift - both[..., -1:])
    pull = coupling @ change + offset

    steps = [b.step(change[:, at], pull[:, at]) for b, at in zip(blocks, spans, strict=True)]
    shift = (stack_rows(solved)[..., :-1] @ change).reshape(weights.gradient.shape)
    steps.append(solved[..., -1] - shift)
    gradients = [*(block.gradient for block in blocks), weights.gradient]
    promise = sum(
        flatten(gradient.conj() * step).real.sum(-1)
        for gradient, step in zip(gradients, steps, strict=True)
    )
    # A start whose system failed stays where it is, and the loop raises its damping.
    sound = xp.isfinite(promise)[:, None, None]
    steps = [tl.where(sound, step, 0.0) for step in steps]
    return steps[:-1], steps[-1], finite_or(promise, 1 / TINY)


def block_matrix(rows: Sequence[Sequence[Array]]) -> Array:
    return tl.concatenate([tl.concatenate(list(row), axis=-1) for row in rows], axis=-2)
