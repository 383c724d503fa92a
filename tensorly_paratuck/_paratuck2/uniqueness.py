"""The causes of ambiguity in a ParaTuck-2 model that cost nothing to see."""

import numpy as np
import tensorly as tl
from scipy.sparse.csgraph import connected_components

from .. import _backend as xp
from .._algebraic.splitting import balanced
from .._backend import Array
from .._linalg import abs2, adjoint, diagonal, energy, flatten, phase, stack_rows, unit
from .._probes import generic
from .._subspaces.ranks import rank_deficit
from .factors import Factors, Structure, cores

PROPORTIONAL = 1e-5  # the sine under which two rows or columns of F count as proportional
ABSENT = 1e-7  # of F's largest entry: what a fit leaves of a zero


@xp.stage
def _present(F: Array) -> Array:
    """1 where an entry of F is more than rounding."""
    power = abs2(F[0])
    return xp.asarray(power > ABSENT**2 * power.max(), power)


@xp.stage
def _proportional(F: Array, sine: float, *, tied: bool) -> list[Array]:
    """Which pairs of F's rows are, and which of its columns."""
    even = phase(F[0]) * tl.sqrt(balanced(abs2(F[0]) * _present(F)))
    near = [1 - abs2(unit(M) @ adjoint(unit(M))) < sine**2 for M in (even, even.mT)]
    return [near[0] & near[1]] * 2 if tied else near


def proportional_blocks(
    F: Array, tied: bool, exact: float
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """The groups of proportional rows of F (1, R, S), and of columns. Tied weights need both."""
    near = _proportional(F, max(PROPORTIONAL, 30 * exact), tied=tied)
    first, second = ([g for g in _groups(links) if len(g) > 1] for links in near)
    return first, second


def _groups(links: Array) -> list[tuple[int, ...]]:
    """The connected components of a graph."""
    size = len(links)
    every, own = xp.scalars(_link_counts(links))
    if every == size * size:
        return [tuple(range(size))]
    if every == own:
        return [(node,) for node in range(size)]
    count, labels = connected_components(np.array(xp.scalars(links)), directed=False)
    return [tuple(np.flatnonzero(labels == label).tolist()) for label in range(count)]


@xp.stage
def _link_counts(links: Array) -> Array:
    return tl.stack([links.sum(), diagonal(links).sum()])


@xp.stage
def _linked_rows(F: Array) -> Array:
    return _present(F) @ _present(F).mT > 0


def ambiguity(factors: Factors, core: Array, structure: Structure, exact: float) -> str | None:
    """Why other factors fit equally well, if any do. ``core`` is the data's."""
    F = factors.F
    K, *shape = core.shape
    _, R, S = F.shape
    sides = {"AG": "rows", "BH": "columns"}
    for (names, lines), spectrum in zip(
        sides.items(), _spectra(core, tied=structure.tied_modes), strict=True
    ):
        deficit = rank_deficit(spectrum, lines, exact)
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
    if not structure.tied_weights and shape[0] * shape[1] < R + S - 1:
        return "a slice has fewer entries than weights. Lower the rank, or fix a factor."
    entries = R * (R + 1) // 2 if structure.symmetric else shape[0] * shape[1]
    # Two slices of a directed DEDICOM have entries enough, but they are not independent.
    if structure.unknowns(R, S, K, (shape[0], shape[1])) > K * entries or (K <= 2 and R * S > 1):
        return f"{K} slices are too few for this rank. Lower the rank, or fix a factor."
    if not structure.tied_weights and len(_groups(_linked_rows(F))) > 1:
        return "F splits into blocks, as in a CP model, so only products of G and H are determined."
    # Such data has exact fits with a full F too.
    open_span = not structure.tied_weights and min(shape) > 1 and max(shape) < K
    if open_span and float(_beyond(core, size=max(shape))) < 10 * exact:
        return f"the slices span at most {max(shape)} dimensions, as those of a CP model do."
    return None


@xp.stage
def _beyond(core: Array, *, size: int) -> Array:
    """A share of the slices that is zero if they span no more than ``size`` dimensions."""
    rows = flatten(core)
    values = xp.svd(rows @ generic((rows.shape[1], size + 1), rows))[1]
    return values[-1] / values[0]


def coded_ambiguity(factors: Factors, structure: Structure) -> str | None:
    """The same where G and H are known, which makes A's and B's equations linear."""
    for name, share in zip("AB", xp.scalars(_determined(factors)), strict=True):
        if name not in structure.fixed and share < ABSENT**2 * 100:
            return f"these slices and codes do not determine {name}. Lower the rank, or add slices."
    return None


@xp.stage
def _determined(factors: Factors) -> Array:
    """For A and for B, the least eigenvalue of its equations' scaled Gram matrix."""
    M, shares = cores(factors)[0], []
    for rows in (stack_rows(factors.B @ M.mT), stack_rows(factors.A @ M)):
        rows = unit(rows, 0)
        shares.append(xp.eigh(adjoint(rows) @ rows)[0][0])
    return tl.stack(shares)


@xp.stage
def _spectra(core: Array, *, tied: bool) -> tuple[Array, Array]:
    """The squared singular values of a core that is in its singular bases."""
    rows, columns = energy(core.swapaxes(0, 1)), energy(core.mT.swapaxes(0, 1))
    return (rows + columns,) * 2 if tied else (rows, columns)
