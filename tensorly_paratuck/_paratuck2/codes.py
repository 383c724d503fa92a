"""Starts for known G and H, as in a receiver that knows its codes.

Slice k is then Σ g_rk h_sk Z_rs with Z_rs = F_rs a_r b_sᵀ. Enough slices give each Z_rs by
regression, whatever the ranks. With F known too, the model is bilinear in A and B.

The codes are the products g_rk h_sk. Alternating least squares needs only their Gram matrix and
their products with the slices, so its sweeps cost far less than the steps of a descent.
"""

import math
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    adjoint,
    energy,
    finite_or,
    flatten,
    kron,
    outer,
    regularised,
    unit,
)
from .._optimize.tuning import LARGE_RESIDUAL
from .._storage.batches import inner
from .factors import Factors

DETERMINED = 1e-8  # the least eigenvalue of the codes' Gram matrix, as a share of the largest
STEADY = 0.6  # the highest ratio of successive gains that is trusted to hold
ENOUGH = 1e-7  # a sweep that gains this share of the cost leaves a descent next to nothing to do
SWEEPS = 3  # of alternating least squares in a round, after which the gain is read
ROUNDS = 15


class Regression(NamedTuple):
    """The slices regressed on the codes."""

    gram: Array  # of the codes, (R S, R S)
    products: Array  # Σ g_rk h_sk conj(T_k), (R, S, I, J)
    terms: Array  # Z_rs, (R, S, I, J)
    energy: Array  # of the slices


class State(NamedTuple):
    """n guesses side by side."""

    A: Array  # (n, I, R)
    B: Array  # (n, J, S)
    F: Array  # (n, R, S)
    fits: Array  # the energy that each explains, (n,)
    extrapolation: Array  # from B to where the sweeps are heading


def start(slices: Array, known: dict[str, Array], draws: Array | None) -> Factors:
    """Starts for slices (K, I, J), from G (K, R), H (K, S) and any other known factors.

    There is one for each of the ``draws`` of B (n, J, S), or else one from the regression.
    """
    regression = _regressed(slices, known["G"], known["H"])
    state = _first(regression.terms, known, draws)
    for _ in range(ROUNDS):
        state, progress = _round(regression, state, fixed=frozenset(known))
        if not float(progress) > ENOUGH:
            break
    G, H = (known[name] + 0 * state.F[:, :1, :1] for name in "GH")
    return Factors(state.A, state.B, state.F, G, H)


@xp.stage
def _regressed(slices: Array, G: Array, H: Array) -> Regression:
    codes = flatten(outer(G, H))
    gram = adjoint(codes) @ codes
    products = adjoint(codes) @ flatten(slices)
    values, vectors = xp.eigh(gram)
    inverted = values / (values**2 + (DETERMINED * values[-1]) ** 2)
    terms = vectors * inverted @ (adjoint(vectors) @ products)
    shape = (G.shape[1], H.shape[1], *slices.shape[1:])
    return Regression(
        gram=regularised(gram),
        products=products.conj().reshape(shape),
        terms=terms.reshape(shape),
        energy=energy(slices, 3),
    )


@xp.stage
def _first(terms: Array, known: dict[str, Array], draws: Array | None) -> State:
    """B and F from the terms' leading singular vectors. The first sweep finds A."""
    R, _, I, _ = terms.shape
    B = _leading_columns(terms)[None] if draws is None else draws
    zeros = xp.zeros((len(B), 1, 1), B)  # adding these gives each guess a copy
    B = known["B"] + zeros if "B" in known else unit(B, -2)
    if "F" in known:
        F = known["F"]
    else:
        Zb = (terms @ B.mT.conj()[:, None, ..., None])[..., 0]  # F_rs a_r, (n, R, S, I)
        F = xp.eigh(Zb @ adjoint(Zb))[1][..., -1]
    A = known.get("A", xp.zeros((I, R), B))
    return State(A + zeros, B, F + zeros, fits=zeros[:, 0, 0].real, extrapolation=0 * B)


def _leading_columns(terms: Array) -> Array:
    """B (J, S): column s is the leading right singular vector of all Z_rs under one another."""
    R, S, I, J = terms.shape
    stacked = terms.swapaxes(0, 1).reshape((S, R * I, J))
    if J < R * I:
        return xp.eigh(stacked.mT @ stacked.conj())[1][..., -1].mT
    left = xp.eigh(stacked @ adjoint(stacked))[1][..., -1:]
    return (adjoint(left) @ stacked)[:, 0].mT


class _Sweeps(NamedTuple):
    """The factors after a sweep, with the past that an extrapolation needs."""

    A: Array
    B: Array
    F: Array
    previous_b: Array
    fits: tuple[Array, ...]  # after the last three sweeps


@xp.stage
def _round(regression: Regression, state: State, *, fixed: frozenset[str]) -> tuple[State, Array]:
    """The state after a few sweeps, and the largest share of its cost that a guess last gained."""
    if "F" in fixed:
        constant_system = _bilinear_system(regression, state.F[:1])

    def sweep(last: _Sweeps) -> _Sweeps:
        A, B, F = last.A, last.B, last.F
        gram, products = constant_system if "F" in fixed else _bilinear_system(regression, F)
        if "A" not in fixed:
            A, fit = _solve_for_mode(gram, products, B)
        if "B" not in fixed:
            B, fit = _solve_for_mode(gram.mT, products.mT, A)
        if "F" not in fixed:
            F, fit = _solve_for_interaction(regression, A, B)
        return _Sweeps(A, B, F, last.B, (*last.fits[1:], fit))

    first = _Sweeps(state.A, state.B + state.extrapolation, state.F, state.B, (state.fits,) * 3)
    last = xp.repeat(SWEEPS, sweep, first)
    fits = finite_or(tl.stack(last.fits), 0.0)
    gains = abs(fits[1:] - fits[:-1])
    # Aitken's extrapolation: the steps shrink by a steady rate, and the gains by its square.
    rate = (gains[1] / (gains[0] + TINY)).clip(None, STEADY)[:, None, None] ** 0.5
    extrapolation = (last.B - last.previous_b) * (rate / (1 - rate))
    state = State(last.A, last.B, last.F, fits[2], extrapolation)
    # A small cost is lost in the rounding of this difference.
    costs = abs(regression.energy - fits[2]) + LARGE_RESIDUAL * regression.energy
    return state, (gains[1] / costs).max()


def _bilinear_system(regression: Regression, F: Array) -> tuple[Array, Array]:
    """The Gram matrix (n, R², S²) and the products (n, R I, S J) with F in them.

    They map BᴴB to the matrix of A's normal equations, and B to their conjugate right-hand side.
    Their transposes do the same from A to B.
    """
    R, S, I, J = regression.products.shape
    gram = regression.gram.reshape((R, S, R, S))
    gram = (F.conj()[..., None, None] * gram * F[:, None, None]).swapaxes(2, 3)
    products = (regression.products * F[..., None, None]).swapaxes(2, 3)
    return gram.reshape((-1, R * R, S * S)), products.reshape((-1, R * I, S * J))


def _solve_for_mode(gram: Array, products: Array, other: Array) -> tuple[Array, Array]:
    """The best A for a given B, or the reverse, and the fit."""
    n = len(other)
    rank = math.isqrt(gram.shape[1])
    matrix = (gram @ (adjoint(other) @ other).reshape((n, -1, 1))).reshape((n, rank, rank))
    right = (products @ other.mT.reshape((n, -1, 1))).reshape((n, rank, -1))
    transposed, fit = _least_squares(matrix, right.conj())
    return transposed.mT, fit


def _solve_for_interaction(regression: Regression, A: Array, B: Array) -> tuple[Array, Array]:
    """The best F for given A and B, and the fit."""
    matrix = regression.gram * kron(adjoint(A) @ A, adjoint(B) @ B)
    right = ((A.mT[:, :, None, None] @ regression.products)[..., 0, :] * B.mT[:, None]).sum(-1)
    F, fit = _least_squares(matrix, flatten(right)[..., None].conj())
    return F.reshape(right.shape), fit


def _least_squares(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution of normal equations, and the energy that it explains."""
    solution = xp.solve(matrix, right)
    return solution, inner(right, solution)
