"""Starts for known G and H, as in a receiver that knows its codes.

Slice k is then Σ g_rk h_sk Z_rs with Z_rs = F_rs a_r b_sᵀ. Enough slices give each Z_rs by
regression, whatever the ranks. With F known too, the model is bilinear in A and B.

The codes are the products g_rk h_sk. Alternating least squares needs only their Gram matrix and
their products with the slices, so its sweeps cost far less than the steps of a descent.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    adjoint,
    energy,
    finite_or,
    flatten,
    inverse,
    kron,
    outer,
    regularised,
    times_right,
    unit,
)
from .._optimize.line_scales import evidence_of, line_scales
from .._optimize.tuning import LARGE_RESIDUAL
from .._probes import generic
from .._storage.batches import inner
from .factors import Factors

DETERMINED = 1e-8  # the least eigenvalue of the codes' Gram matrix, as a share of the largest
STEADY = 0.6  # the highest ratio of successive gains that is trusted to hold
ENOUGH = 1e-7  # a sweep that gains this share of the cost leaves a descent next to nothing to do
STRAGGLERS = 0.1  # the share of the guesses that is left to the descent, where the others drop out
SWEEPS = 3  # of alternating least squares in a round, after which the gain is read
ROUNDS = 15
POWER_STEPS = 4  # for a leading singular vector, which the sweeps then refine


class Regression(NamedTuple):
    """The slices regressed on the codes. A leading axis runs over tensors, if there are several."""

    rows: Array  # r and s of the m terms that F does not rule out, by columns
    columns: Array
    gram: Array  # of their codes, (..., m, m)
    products: Array  # Σ conj(g_rk h_sk) T_k, (..., S, R I, J)
    energy: Array  # of the slices


class State(NamedTuple):
    """n guesses side by side."""

    A: Array  # (n, I, R)
    B: Array  # (n, J, S)
    F: Array  # (n, R, S)
    previous_b: Array
    fits: tuple[Array, ...]  # the energy (n,) that each explained after the last three sweeps


def start(slices: Array, known: dict[str, Array], draws: Array | None) -> Factors:
    """Starts for slices (K, I, J), from G (K, R), H (K, S) and any other known factors.

    There is one for each of the ``draws`` of B (n, J, S), or else one from the regression. For n
    tensors (n, K, I, J) there is one each, and a known factor may have that leading axis too.
    """
    R, S = known["G"].shape[-1], known["H"].shape[-1]
    present = np.ones((R, S))
    if "F" in known:
        present = xp.on_host((known["F"] != 0).reshape((-1, R, S)).any(0))
    columns, rows = (xp.asarray(places, slices, "int64") for places in np.nonzero(present.T))
    regression, state = _first(slices, known, draws, rows, columns)
    for _ in range(ROUNDS):
        state, progress = _round(regression, state, fixed=frozenset(known))
        if np.mean(xp.on_host(progress) > ENOUGH) < STRAGGLERS:
            break
        state = _extrapolated(state)
    G, H = (known[name] + 0 * state.F[:, :1, :1] for name in "GH")
    return Factors(state.A, state.B, state.F, G, H)


@xp.stage
def _first(
    slices: Array, known: dict[str, Array], draws: Array | None, rows: Array, columns: Array
) -> tuple[Regression, State]:
    """The regression, and factors from the leading singular vectors of its terms Z_rs."""
    R, S = known["G"].shape[-1], known["H"].shape[-1]
    I, J = slices.shape[-2:]
    codes = flatten(outer(known["H"], known["G"]))
    products = adjoint(codes) @ flatten(slices)
    places = columns * R + rows
    gram = adjoint(codes[..., places]) @ codes[..., places]
    values, vectors = xp.eigh(gram)
    inverted = values / (values**2 + (DETERMINED * values[..., -1:]) ** 2)
    found = vectors * inverted[..., None, :] @ adjoint(vectors) @ products[..., places, :]
    terms = tl.index_update(0 * products, (..., places, slice(None)), found)
    terms, products = (M.reshape((-1, S, R * I, J)) for M in (terms, products))

    B = _leading_row(terms).mT if draws is None else unit(draws, -2)
    B = known["B"] + 0 * B if "B" in known else B  # a copy for each guess
    Zb = _times_b(terms, B, R).swapaxes(1, 2)  # F_rs a_r, (n, R, S, I)
    A = _leading_row(Zb).mT
    F = (Zb @ A.mT.conj()[..., None])[..., 0]
    if "F" in known and "B" not in known:  # the signs and scales that suit it
        u, v = line_scales(evidence_of(F, known["F"], 0.0), tied=False)
        A, B = A / u[:, None], B / v[:, None]
    A, F = (known[name] + 0 * M if name in known else M for name, M in [("A", A), ("F", F)])
    state = State(A, B, F, B, (0 * F[:, 0, 0].real,) * 3)
    return Regression(rows, columns, regularised(gram), products, energy(slices, 3)), state


def _leading_row(matrices: Array) -> Array:
    """The unit vector of which the rows of each matrix are most nearly multiples."""

    def power_step(row: Array) -> Array:
        return unit(adjoint(matrices @ adjoint(row)) @ matrices)

    row = unit(generic((1, matrices.shape[-2]), matrices) @ matrices)
    return xp.repeat(POWER_STEPS, power_step, row)[..., 0, :]


def _times_b(terms: Array, B: Array, R: int) -> Array:
    """Each Z_rs of (n, S, R I, J) times conj(b_s), as (n, S, R, I)."""
    return (terms @ adjoint(B)[..., None]).reshape((len(B), B.shape[-1], R, -1))


@xp.stage
def _round(regression: Regression, state: State, *, fixed: frozenset[str]) -> tuple[State, Array]:
    """The state after a few sweeps, and the share (n,) of its cost that each guess last gained."""
    (n, R, S), rows, columns = state.F.shape, regression.rows, regression.columns

    def sweep(last: State) -> State:
        A, B, F = last.A, last.B, last.F
        Pb, gram_b = _times_b(regression.products, B, R), adjoint(B) @ B
        if "F" not in fixed:
            right = xp.dot(A.mT[:, None], Pb).reshape((n, -1, 1))
            F, fit = _least_squares(regression.gram * kron(gram_b, adjoint(A) @ A), right)
            F = F.reshape((n, S, R)).mT
        f = F[:, rows, columns]
        gram = regression.gram * outer(f.conj(), f)
        if "A" not in fixed:
            matrix = _summed(gram * gram_b[:, columns[:, None], columns], rows, R)
            A, fit = _least_squares(matrix, (adjoint(F)[..., None] * Pb).sum(1))
        if "B" not in fixed:
            matrix = _summed(gram * (adjoint(A) @ A)[:, rows[:, None], rows], columns, S)
            Fa = (F.mT[..., None] * A.mT[:, None]).reshape((n, S, 1, -1))
            B, fit = _least_squares(matrix, (Fa.conj() @ regression.products)[:, :, 0])
        return State(A, B, F, last.B, (*last.fits[1:], finite_or(fit, 0.0)))

    state = xp.repeat(SWEEPS, sweep, state)
    # A small cost is lost in the rounding of this difference.
    costs = abs(regression.energy - state.fits[2]) + LARGE_RESIDUAL * regression.energy
    return state, abs(state.fits[2] - state.fits[1]) / costs


def _summed(gram: Array, components: Array, rank: int) -> Array:
    """From a Gram matrix of the terms (n, m, m) to that of the components that they belong to."""
    selection = xp.eye(rank, gram)[components]
    return times_right(times_right(gram, selection).mT, selection).mT


@xp.stage
def _extrapolated(state: State) -> State:
    """Aitken's extrapolation: steps of B shrink by a steady rate, and gains by its square."""
    first, second, third = state.fits
    rate = (abs(third - second) / (abs(second - first) + TINY)).clip(None, STEADY) ** 0.5
    step = (state.B - state.previous_b) * (rate / (1 - rate))[:, None, None]
    return state._replace(B=state.B + step)


def _least_squares(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The transposed solution of normal equations, and the energy that it explains."""
    matrix = matrix + TINY * xp.eye(matrix.shape[-1], matrix)  # for a row of zeros in the codes
    # For many right-hand sides, inverting is quicker than solving.
    solution = inverse(matrix) @ right if right.shape[-1] > 1 else xp.solve(matrix, right)
    return solution.mT, inner(right, solution)
