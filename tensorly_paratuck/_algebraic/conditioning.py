"""Changes of basis that keep the model and make its numbers well scaled."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TIE, TINY, adjoint, energy, flatten, signed_columns, stack_rows, times_right
from . import symmetric


class Whitened(NamedTuple):
    """A core with ``original[k] = left @ core[k] @ right.T``."""

    core: Array
    left: Array
    right: Array


def whitener(rows: Array, power: float = 0.5) -> tuple[Array, Array]:
    """W such that ``rows @ W`` has orthonormal columns, and the inverse of Wᵀ.

    A ``power`` under one half whitens only in part. Rounding errors are not amplified.
    """
    values, vectors = xp.eigh(adjoint(rows) @ rows)
    vectors = signed_columns(vectors)
    scales = (abs(values) + 100 * xp.epsilon(rows) * values[..., -1:] + TINY)[..., None, :] ** power
    return vectors / scales, vectors.conj() * scales


@xp.stage
def whiten_modes(core: Array, *, tied: bool = False) -> Whitened:
    """Whiten both modes of cores (..., K, R, S), or with ``tied`` of one core by one matrix."""

    def in_turn(state: Whitened) -> Whitened:
        forward, left = whitener(stack_rows(state.core.mT))
        slices = forward.mT[..., None, :, :] @ state.core
        forward, right = whitener(stack_rows(slices))
        return Whitened(times_right(slices, forward), state.left @ left, state.right @ right)

    def together(state: Whitened) -> Whitened:
        slices, left, _ = state
        # Both sides shrink at once, so each takes half of the correction.
        forward, back = whitener(stack_rows(tl.concatenate([slices, slices.mT])), power=0.25)
        return Whitened(forward.mT @ slices @ forward, left @ back, left @ back)

    start = Whitened(core, *(xp.eye(n, core) + 0 * core[..., 0, :1, :1] for n in core.shape[-2:]))
    return xp.repeat(4, together, start) if tied else xp.repeat(3, in_turn, start)


def floored(lengths: Array) -> Array:
    """Slices' lengths to divide by. Stretching one far under the median would amplify its noise."""
    ranked = tl.sort(lengths, axis=-1)
    floor = ranked[..., ranked.shape[-1] // 2, None] / 3
    return tl.where(lengths < floor, floor, lengths) + TIE * ranked[..., -1:] + TINY


@xp.stage
def equilibrated(core: Array, *, tied: bool) -> tuple[Whitened, Array]:
    """A whitened core whose slices have similar lengths, and the lengths (K,) taken out.

    Without this, a few heavy slices decide where a descent goes.
    """
    white = whiten_modes(core, tied=tied)
    lengths = floored(tl.sqrt(energy(white.core)))
    again = whiten_modes(white.core / lengths[..., None, None], tied=tied)
    return Whitened(again.core, white.left @ again.left, white.right @ again.right), lengths


def span(core: Array) -> tuple[Array, Array, Array]:
    """Orthonormal bases of the slices' span and of its complement, and the spectrum.

    The span has the C(R+1, 2) dimensions that it has when G = H.
    """
    size = symmetric.dimension(core.shape[1])
    vectors = flatten(core)
    _, values, basis = xp.svd(vectors, full=vectors.shape[0] < vectors.shape[1])
    matrices = basis.reshape((-1, *core.shape[1:]))
    return matrices[:size], matrices[size:], values
