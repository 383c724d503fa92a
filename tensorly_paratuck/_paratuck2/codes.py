"""Starts for known G and H, as in a receiver that knows its codes.

Slice k is then Σ g_rk h_sk Z_rs with Z_rs = F_rs a_r b_sᵀ. Enough slices give each Z_rs by
regression, whatever the ranks. With F known too, the model is bilinear in A and B.
"""

import math
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.stopping import LARGE_RESIDUAL
from .._linalg import (
    TINY,
    adjoint,
    energy,
    finite_or,
    flatten,
    kron,
    lifted,
    outer,
    strongest,
    unit,
)
from .._probes import generic
from .._storage.batches import inner
from .._subspaces.compression import RESOLVED
from .factors import Factors

DETERMINED = 1e-8  # the least eigenvalue of the codes' Gram matrix, as a share of the largest
STEADY = 0.6  # the highest ratio of successive gains that is trusted to hold
GUESSES = 4  # that run side by side, if the regression is not determined
SWEEPS, ROUNDS = 3, 15  # of alternating least squares between two looks at the gain, and at most


class State(NamedTuple):
    A: Array
    B: Array
    F: Array
    fits: Array  # the energy that each guess explains
    leap: Array  # of B, to where the sweeps are heading


class Solution(NamedTuple):
    factors: Factors
    conclusive: bool  # whether it is the only minimum to expect
    converged: bool


def start(slices: Array, known: dict[str, Array], tol: float) -> Solution:
    """A start for slices (K, I, J).

    The sweeps work on sums over the slices, so they cost far less than the steps of a descent.
    """
    gram, products, terms, figures = _regressed(slices, known["G"], known["H"])
    share, whole = xp.scalars(figures)
    state, settled = _first(terms, known, determined=share > DETERMINED), False
    for _ in range(ROUNDS):
        state, news = _swept(gram, products, state, held=frozenset(known))
        fit, gain = max(xp.scalars(news))
        if gain < max(tol * (whole - fit), RESOLVED * xp.epsilon(news) * whole):
            settled = gain < tol * (whole - fit) and whole - fit > LARGE_RESIDUAL * whole
            break
    A, B, F = _best(state)
    factors = Factors(A, B, F, known["G"][None], known["H"][None])
    return Solution(factors, share > DETERMINED or "F" in known, settled)


@xp.stage
def _regressed(slices: Array, G: Array, H: Array) -> tuple[Array, ...]:
    codes, shape = flatten(outer(G, H)), (G.shape[1], H.shape[1], *slices.shape[1:])
    gram, products = adjoint(codes) @ codes, adjoint(codes) @ flatten(slices)
    values, vectors = xp.eigh(gram)
    inverted = values / (values**2 + (DETERMINED * values[-1]) ** 2)
    terms = vectors * inverted @ (adjoint(vectors) @ products)
    figures = tl.stack([values[0] / values[-1], energy(slices, 3)])
    return lifted(gram), products.conj().reshape(shape), terms.reshape(shape), figures


@xp.stage
def _first(terms: Array, known: dict[str, Array], *, determined: bool) -> State:
    """Each column of B is the leading singular vector of its terms."""
    R, S, I, J = terms.shape
    by_column = terms.swapaxes(0, 1).reshape((S, R * I, J))
    if J < R * I:
        B = xp.eigh(by_column.mT @ by_column.conj())[1][..., -1].mT[None]
    else:
        leading = xp.eigh(by_column @ adjoint(by_column))[1][..., -1:]
        B = (adjoint(leading) @ by_column)[:, 0].mT[None]
    B = B if determined else tl.concatenate([B, generic((GUESSES - 1, J, S), B)])
    zeros = xp.zeros((len(B), 1, 1), B)
    B, F = known["B"] + zeros if "B" in known else unit(B, -2), known.get("F")
    if F is None:
        along = (terms @ B[0].mT.conj()[..., None])[..., 0]
        F = xp.eigh(along @ adjoint(along))[1][..., -1]
    A, fits = known.get("A", xp.zeros((I, R), B)) + zeros, zeros[:, 0, 0].real
    return State(A, B, F + zeros, fits, 0 * B)


@xp.stage
def _swept(
    gram: Array, conjugate: Array, state: State, *, held: frozenset[str]
) -> tuple[State, Array]:
    R, S, I, J = conjugate.shape
    blocks = gram.reshape((R, S, R, S))

    def through(F: Array) -> tuple[Array, Array]:
        """The codes' Gram matrix and products with F in them, from B's side to A's."""
        weighted = (F.conj()[..., None, None] * blocks * F[:, None, None]).swapaxes(2, 3)
        products = (conjugate * F[..., None, None]).swapaxes(2, 3)
        return weighted.reshape((-1, R * R, S * S)), products.reshape((-1, R * I, S * J))

    def solved(matrix: Array, rhs: Array) -> tuple[Array, Array]:
        """Also the model's energy, which after any solve equals its product with the data."""
        found = xp.solve(matrix, rhs := rhs.conj())
        return found, inner(rhs, found)

    def side(weighted: Array, products: Array, other: Array) -> tuple[Array, Array]:
        n, size = len(other), math.isqrt(weighted.shape[1])
        matrix = weighted @ (adjoint(other) @ other).reshape((n, -1, 1))
        rhs = (products @ other.mT.reshape((n, -1, 1))).reshape((n, size, -1))
        found, fits = solved(matrix.reshape((n, size, size)), rhs)
        return found.mT, fits

    constant = through(state.F[:1]) if "F" in held else None

    def sweep(trail: tuple[Array, ...]) -> tuple[Array, ...]:
        """The factors, then the B before, and the last three fits."""
        A, B, F, _, _, *fits = trail
        weighted, products = constant or through(F)
        if "A" not in held:
            A, fit = side(weighted, products, B)
        if "B" not in held:
            B, fit = side(weighted.mT, products.mT, A)
        if "F" not in held:
            rhs = ((A.mT[:, :, None, None] @ conjugate)[..., 0, :] * B.mT[:, None]).sum(-1)
            F, fit = solved(gram * kron(adjoint(A) @ A, adjoint(B) @ B), flatten(rhs)[..., None])
        return A, B, F.reshape((-1, R, S)), trail[1], *fits, fit

    # Aitken's extrapolation, since the sweeps converge linearly.
    first = state.A, state.B + state.leap, state.F, state.B, *[state.fits] * 3
    A, B, F, before, *last = xp.repeat(SWEEPS, sweep, first)
    fits = finite_or(tl.stack(last), 0.0)
    gains = abs(fits[1:] - fits[:-1])
    rate = (gains[1] / (gains[0] + TINY)).clip(None, STEADY)[:, None, None] ** 0.5
    state = State(A, B, F, fits[2], (B - before) * (rate / (1 - rate)))
    return state, tl.stack([fits[2], gains[1]], axis=-1)


@xp.stage
def _best(state: State) -> tuple[Array, ...]:
    if len(state.fits) == 1:
        return state[:3]
    choice = strongest(state.fits - state.fits.min() + TINY)[:, None, None]
    return tuple((choice * finite_or(M, 0.0)).sum(0)[None] for M in state[:3])
