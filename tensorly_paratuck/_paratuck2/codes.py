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
    spread,
    unit,
)
from .._optimize.lbfgs import FASTEST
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

    rows: Array  # (m, R): a one at the r of each term that F does not rule out, by columns
    columns: Array  # (m, S): and at its s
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


def start(
    slices: Array, known: dict[str, Array], draws: Array | None, regress: bool, tol: float = ENOUGH
) -> tuple[Factors, bool]:
    """Starts for slices (K, I, J), and whether all of them converged to ``tol``.

    ``known`` holds G (K, R), H (K, S) and any other known factors. ``regress`` asks for a start
    from the regression, and one follows for each of the ``draws`` of B (n, J, S). For n tensors
    (n, K, I, J) there is one each, and a known factor may have that leading axis too.
    """
    regression, state = _first(slices, known, draws, *_terms(known), regress=regress)
    for _ in range(ROUNDS):
        state, news = _round(regression, state, fixed=frozenset(known))
        progress, costs = xp.on_host(news)
        if np.mean(progress > tol) < STRAGGLERS:
            break
        state = _extrapolated(state)
    G, H = (known[name] + 0 * state.F[:, :1, :1] for name in "GH")
    converged = (progress <= tol).all() and (costs > LARGE_RESIDUAL).all()
    return Factors(state.A, state.B, state.F, G, H), bool(converged)


def are_independent(known: dict[str, Array]) -> bool:
    """Whether the codes of one tensor determine each term that a known F does not rule out."""
    rows, columns = _terms(known)
    return float(spread(known["G"][:, rows] * known["H"][:, columns])) > DETERMINED


def _terms(known: dict[str, Array]) -> tuple[Array, Array]:
    """The rows and the columns of those terms."""
    R, S = known["G"].shape[-1], known["H"].shape[-1]
    present = np.ones((R, S))
    if "F" in known:
        present = xp.on_host((known["F"] != 0).reshape((-1, R, S)).any(0))
    columns, rows = (xp.asarray(places, known["G"], "int64") for places in np.nonzero(present.T))
    return rows, columns


@xp.stage
def _first(
    slices: Array,
    known: dict[str, Array],
    draws: Array | None,
    rows: Array,
    columns: Array,
    *,
    regress: bool,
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

    guesses = [_leading_row(terms).mT] if regress else []
    B = tl.concatenate(guesses if draws is None else [*guesses, unit(draws, -2)])
    B = known["B"] + 0 * B if "B" in known else B  # a copy for each guess
    Zb = _times_b(terms, B, R).swapaxes(1, 2)  # F_rs a_r, (n, R, S, I)
    A = _leading_row(Zb).mT
    F = (Zb @ A.mT.conj()[..., None])[..., 0]
    if "F" in known and "B" not in known:  # the signs and scales that suit it
        u, v = line_scales(evidence_of(F, known["F"], 0.0), tied=False)
        A, B = A / u[:, None], B / v[:, None]
    A, F = (known[name] + 0 * M if name in known else M for name, M in [("A", A), ("F", F)])
    state = State(A, B, F, B, (0 * F[:, 0, 0].real,) * 3)
    marks = xp.eye(R, gram)[rows], xp.eye(S, gram)[columns]
    return Regression(*marks, regularised(gram), products, energy(slices, 3)), state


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
    """The state after a few sweeps, and for each guess its next gain and its cost, as shares."""
    n, R, S = state.F.shape
    rows, columns, gram, products, _ = regression

    def mode_matrix(f: Array, side: Array, other_side: Array, other_gram: Array) -> Array:
        """Of the equations for A or B, from the terms' entries of F (n, m, 1)."""
        design = f * side
        return adjoint(design) @ (gram * (other_side @ other_gram @ other_side.mT)) @ design

    def sweep(last: State) -> State:
        A, B, F = last.A, last.B, last.F
        Pb, gram_b = _times_b(products, B, R), adjoint(B) @ B
        if "F" not in fixed:
            right = xp.dot(A.mT[:, None], Pb).reshape((n, -1, 1))
            solution = _solved(gram * kron(gram_b, adjoint(A) @ A), right)
            F = solution.reshape((n, S, R)).mT
        f = xp.dot(columns, rows @ F)[..., None]
        if "A" not in fixed:
            right = (adjoint(F)[..., None] * Pb).sum(1)
            solution = _solved(mode_matrix(f, rows, columns, gram_b), right)
            A = solution.mT
        if "B" not in fixed:
            Fa = (F.mT[..., None] * A.mT[:, None]).reshape((n, S, 1, -1))
            right = (Fa.conj() @ products)[:, :, 0]
            solution = _solved(mode_matrix(f, columns, rows, adjoint(A) @ A), right)
            B = solution.mT
        return State(A, B, F, last.B, (*last.fits[1:], finite_or(inner(right, solution), 0.0)))

    state = xp.repeat(SWEEPS, sweep, state)
    first, second, third = state.fits
    # A small cost is lost in the rounding of this difference.
    costs = abs(1 - third / regression.energy)
    gain = abs(third - second)
    gains = gain * (gain / (abs(second - first) + TINY)).clip(FASTEST, 1.0) / regression.energy
    return state, tl.stack([gains / (costs + LARGE_RESIDUAL), costs])


@xp.stage
def _extrapolated(state: State) -> State:
    """Aitken's extrapolation: steps of B shrink by a steady rate, and gains by its square."""
    first, second, third = state.fits
    rate = (abs(third - second) / (abs(second - first) + TINY)).clip(None, STEADY) ** 0.5
    step = (state.B - state.previous_b) * (rate / (1 - rate))[:, None, None]
    return state._replace(B=state.B + step)


def _solved(matrix: Array, right: Array) -> Array:
    """The solution of normal equations."""
    matrix = matrix + TINY * xp.eye(matrix.shape[-1], matrix)  # for a row of zeros in the codes
    # For many right-hand sides, inverting is quicker than solving.
    return inverse(matrix) @ right if right.shape[-1] > right.shape[-2] else xp.solve(matrix, right)
