"""The warnings that a finished fit may deserve."""

import math

import numpy as np
import tensorly as tl
from scipy.sparse.csgraph import connected_components

from .. import _backend as xp
from .._algebraic.splitting import balanced
from .._backend import Array
from .._fitting.search import Limits
from .._fitting.weights import cores
from .._formats.canonical import term_energies
from .._formats.report import Report
from .._formats.structure import Factors, Structure
from .._linalg import TINY, abs2, adjoint, diagonal, energy, phase, unit
from .._warnings import ConvergenceWarning, UniquenessWarning, warn

CANCELLATION = 100  # the terms' energy over the model's, from which a fit counts as degenerate
PROPORTIONAL = 1e-5  # the sine under which two rows or columns of F count as proportional


def finite(error: float, dtype: str) -> float:
    """The final error, unless the factors overflowed when they took the data's dtype."""
    if not math.isfinite(error):
        raise ValueError(
            f"The factors overflow {dtype}. Scale the data down, or use a wider dtype."
        )
    return error


def check_convergence(report: Report, limits: Limits, cancellation: float, remedy: str) -> None:
    if report.relative_error > 1 - 1e-9 and limits.n_iter_max > 0:
        warn(
            "The model explains none of the data. Check that its constraints suit the data.",
            ConvergenceWarning,
        )
    elif cancellation > CANCELLATION:
        warn(
            f"The fit is degenerate: its components grow and cancel, with {cancellation:.3g} times "
            f"the model's energy, so do not interpret them. Lower the rank, or set {remedy}.",
            ConvergenceWarning,
        )
    elif not report.converged and report.n_iter >= limits.n_iter_max > 0:
        warn(
            f"The fit did not converge in n_iter_max={limits.n_iter_max} iterations. "
            "Raise n_iter_max or tol, or lower the rank.",
            ConvergenceWarning,
        )
    elif not report.converged and limits.n_iter_max > 0:
        warn(
            "The fit did not converge within its passes over the data. To go on, call again with "
            "this result as init.",
            ConvergenceWarning,
        )


def check_algebraic(report: Report, rest: float) -> None:
    """Warn if the unrefined method missed data that has no noise outside its core."""
    if rest == 0 and report.relative_error > 1e-3:
        warn(
            f"The data looks exact, but the algebraic method left an error of "
            f"{report.relative_error:.2g}, as it does when F has entries near zero or the model "
            'does not hold. Use init="auto", or raise n_iter_max.',
            ConvergenceWarning,
        )


@xp.stage
def cancellation(factors: Factors) -> Array:
    """The energy of a model's terms, over that of their sum."""
    A, B, M = factors.A[0], factors.B[0], cores(factors)[0]
    whole = (M.conj() * (adjoint(A) @ A @ M @ (adjoint(B) @ B).mT)).real.sum()
    return term_energies(factors).sum() / (abs(whole) + TINY)


@xp.stage
def _present(F: Array) -> Array:
    """1 where an entry of F is more than rounding."""
    power = abs2(F)
    return xp.asarray(power > 1e-14 * power.max(), power)


@xp.stage
def _squared_sines(F: Array) -> list[Array]:
    """Between F's rows, and between its columns."""
    even = phase(F) * tl.sqrt(balanced(abs2(F) * _present(F)))
    return [1 - abs2(unit(M) @ adjoint(unit(M))) for M in (even, even.mT)]


def proportional_blocks(
    F: Array, tied: bool, exact: float
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """The groups of proportional rows of F, and of columns. Tied weights need both at once."""
    near = [sines < max(PROPORTIONAL, 30 * exact) ** 2 for sines in _squared_sines(F)]
    near = [near[0] & near[1]] * 2 if tied else near
    first, second = ([g for g in _groups(links) if len(g) > 1] for links in near)
    return first, second


def _groups(links: Array) -> list[tuple[int, ...]]:
    """The connected components of a graph."""
    size = len(links)
    if bool(links.all()):
        return [tuple(range(size))]
    if int(links.sum()) == int(diagonal(links).sum()):
        return [(node,) for node in range(size)]
    count, labels = connected_components(np.array(xp.scalars(links)), directed=False)
    return [tuple(np.flatnonzero(labels == label).tolist()) for label in range(count)]


def unknowns(R: int, S: int, K: int, structure: Structure) -> int:
    """How many parameters a model of an R×S×K core has, less its scaling ambiguities."""
    if not structure.tied_weights:
        return K * (R + S - 1) + R * (R - 1) + S * (S - 1) + (R - 1) * (S - 1)
    interaction = R * (R + 1) // 2 if structure.symmetric else R * R
    return K * R + (1 if structure.tied_modes else 2) * R * (R - 1) + interaction - R


def check_uniqueness(factors: Factors, core: Array, structure: Structure, exact: float) -> None:
    """Warn of the causes of ambiguity that cost nothing to see. ``core`` is the data's."""
    reason = _ambiguity(factors.F[0], core, structure, exact)
    if reason:
        warn(f"Other factors fit equally well: {reason}", UniquenessWarning)


def _ambiguity(F: Array, core: Array, structure: Structure, exact: float) -> str | None:
    K, R, S = core.shape
    sides = {"AG": "rows", "BH": "columns"}
    for (names, lines), spectrum in zip(
        sides.items(), _spectra(core, tied=structure.tied_modes), strict=True
    ):
        deficit = _rank_deficit(spectrum, lines, exact)
        if deficit and names[0] not in structure.fixed:
            return deficit
    blocks = proportional_blocks(F, structure.tied_weights, exact)
    for (names, lines), groups in zip(sides.items(), blocks, strict=True):
        if groups and not structure.fixed & set(names):
            return (
                f"the {lines} {groups[0]} of F are proportional, so only the span of those "
                f"columns of {names[0]} is determined."
            )
    if structure.fixed or structure.non_negative:
        return None
    if unknowns(R, S, K, structure) > K * (R * (R + 1) // 2 if structure.symmetric else R * S):
        return f"{K} slices are too few for this rank. Lower the rank, or fix a factor."
    present = _present(F)
    if not structure.tied_weights and len(_groups(present @ present.mT > 0)) > 1:
        return "F splits into blocks, as in a CP model, so only products of G and H are determined."
    return None


def check_parafac2(scores: Array, constrained: bool, exact: float) -> None:
    """The same for PARAFAC2. ``scores`` are the slices in their leading singular vectors."""
    K, _, R = scores.shape
    reason = _rank_deficit(_spectra(scores, tied=False)[1], "columns", exact)
    if not reason and K < 3 and R > 1 and not constrained:
        reason = f"{K} slices are too few for PARAFAC2."
    if reason:
        warn(f"Other factors fit equally well: {reason}", UniquenessWarning)


def _rank_deficit(spectrum: Array, lines: str, exact: float) -> str | None:
    values = xp.scalars(spectrum)
    rank = sum(value > (10 * exact) ** 2 * max(values) for value in values)
    if rank == len(values):
        return None
    return f"the slices' {lines} have rank {rank}, not {len(values)}. Lower the rank."


@xp.stage
def _spectra(core: Array, *, tied: bool) -> tuple[Array, Array]:
    """The squared singular values of a core that is in its singular bases."""
    rows, columns = energy(core.swapaxes(0, 1)), energy(core.mT.swapaxes(0, 1))
    return (rows + columns,) * 2 if tied else (rows, columns)
