"""Scales for the rows and the columns of a matrix, which bring it nearest to known entries."""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TIE,
    TINY,
    abs2,
    adjoint,
    diagonal,
    diagonal_matrix,
    one_if_zero,
    phase,
    strongest,
)

HINT = 1e-3  # the weight of the sign that a term suggests, beside that of a known entry
SQUARINGS = 6  # of a matrix, which are 64 steps of a power iteration


class Evidence(NamedTuple):
    """For each entry of a matrix, what it should be multiplied by."""

    phases: Array  # the sign or phase, times the confidence in it
    logs: Array  # the logarithm of the size
    weights: Array  # the confidence in that


@xp.stage
def evidence_of(M: Array, known: Array, positive: Array | float) -> Evidence:
    """From the known entries other than zero, and a hint for each column that is ``positive``."""
    products = M.conj() * known
    weights = abs(products) / (abs(products).sum(-2, keepdims=True) + TINY**2)
    hints = M.conj() * abs(M) / (abs2(M).sum(-2, keepdims=True) + TINY**2)
    logs = tl.log(one_if_zero(abs(known))) - tl.log(one_if_zero(abs(M)))
    return Evidence(phase(products) * weights + HINT * positive * hints, logs, weights)


@xp.stage
def line_scales(evidence: Evidence, *, tied: bool) -> tuple[Array, Array]:
    """Scales u of the rows and v of the columns, such that u_i v_j follows the evidence."""
    phases, logs, weights = evidence
    weighted_logs = weights * logs
    if tied:
        phases, weights, weighted_logs = (M + M.mT for M in (phases, weights, weighted_logs))
    (u, v), (x, y) = _line_phases(phases), _line_logs(weights, weighted_logs)
    if not tied:
        return u * tl.exp(x), v * tl.exp(y)
    # Both sides have found the same scales, except for a factor c on one and 1 / c on the other.
    scales = (v * (u / v) ** 0.5 if xp.is_complex(u) else v) * tl.exp((x + y) / 2)
    return scales, scales


def _line_phases(E: Array) -> tuple[Array, Array]:
    """By the leading singular vectors of the evidence, within each set of connected entries."""
    links = adjoint(E) @ (E / (abs(E).sum(-1, keepdims=True) + TINY))

    def squared(links: Array) -> Array:
        sizes = (diagonal(links).real + TINY) ** -0.5
        links = links * sizes[..., None] * sizes[..., None, :]
        return links @ links

    links = xp.repeat(SQUARINGS, squared, links)
    # Each column takes its phase from the first one to which it is connected.
    connected = xp.asarray(abs(links) > TIE * xp.largest(abs(links)), abs(links))
    v = phase((links * strongest(connected)).sum(-1)).conj()
    return phase((E @ v.conj()[..., None])[..., 0]), v


def _line_logs(weights: Array, weighted_logs: Array) -> tuple[Array, Array]:
    """The weighted least squares of x_i + y_j ≈ logs_ij, with x eliminated."""
    totals = weights.sum(-1, keepdims=True) + TINY
    means = weighted_logs.sum(-1, keepdims=True) / totals
    laplacian = diagonal_matrix(weights.sum(-2)) - weights.mT @ (weights / totals)
    ridge = TIE**2 * xp.eye(weights.shape[-1], weights)  # since x may take any share of y
    y = xp.solve(laplacian + ridge, (weighted_logs - weights * means).sum(-2)[..., None])
    return (means - weights @ y / totals)[..., 0], y[..., 0]
