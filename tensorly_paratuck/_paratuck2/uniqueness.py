"""What is quick to see of a ParaTuck-2 model's uniqueness: causes of ambiguity, and proofs."""

import itertools
from collections.abc import Iterator

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._algebraic import symmetric
from .._algebraic.splitting import balanced
from .._backend import Array
from .._linalg import (
    abs2,
    adjoint,
    energy,
    flatten,
    independence,
    length,
    outer,
    phase,
    spread,
    stack_rows,
    unit,
)
from .._probes import generic
from .._subspaces.ranks import rank_deficit
from .factors import Factors, Structure, cores, term_energies

PROPORTIONAL = 1e-5  # the sine under which two rows or columns of F count as proportional
ABSENT = 1e-7  # of F's largest entry: what a fit leaves of a zero


@xp.stage
def _present(F: Array) -> Array:
    """1 where an entry of F is more than rounding."""
    power = abs2(F[0])
    return xp.asarray(power > ABSENT**2 * power.max(), power)


@xp.stage
def _proportional(F: Array, sine: float, *, tied: bool) -> tuple[Array, Array]:
    """Which pairs of F's rows are proportional (R, R), and which of its columns (S, S)."""
    equilibrated = phase(F[0]) * tl.sqrt(balanced(abs2(F[0]) * _present(F)))
    rows, columns = (1 - _squared_cosines(M) < sine**2 for M in (equilibrated, equilibrated.mT))
    return (rows & columns,) * 2 if tied else (rows, columns)


def _squared_cosines(rows: Array) -> Array:
    rows = unit(rows)
    return abs2(rows @ adjoint(rows))


def proportional_blocks(F: Array, tied: bool, exact: float) -> list[list[tuple[int, ...]]]:
    """The groups of proportional rows of F (1, R, S), and of columns. Tied weights need both."""
    sides = _proportional(F, max(PROPORTIONAL, 30 * exact), tied=tied)
    return [[group for group in _groups(links) if len(group) > 1] for links in sides]


def _groups(links: Array) -> list[tuple[int, ...]]:
    """The connected components of a graph."""
    # For graphs this small, SciPy's routine takes ten times as long to check its input.
    reached = xp.on_host(links) | np.eye(len(links), dtype=bool)
    reached = np.linalg.matrix_power(reached | reached.T, len(reached))
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in reached})


@xp.stage
def _linked_rows(F: Array) -> Array:
    """Which pairs of F's rows have an entry in the same column."""
    return _present(F) @ _present(F).mT > 0


def ambiguities(factors: Factors, core: Array, structure: Structure, exact: float) -> Iterator[str]:
    """Why other factors fit equally well, if any do. ``core`` (K, R, S) is the data's."""
    if structure.knows_codes:
        yield from undetermined_modes(factors, structure)
        return
    yield from _low_ranks(core, structure, exact)
    yield from _proportional_lines(factors.F, structure, exact)
    if any(map(structure.restricts, structure.NAMES)):  # which may remove the remaining causes
        return
    yield from too_little_data(factors.F, core, structure)
    if not structure.tied_weights:
        yield from itertools.islice(_like_cp(factors.F, core, exact), 1)


def _low_ranks(core: Array, structure: Structure, exact: float) -> Iterator[str]:
    spectra = _spectra(core, tied=structure.tied_modes)
    for name, lines, spectrum in zip("AB", ("rows", "columns"), spectra, strict=True):
        deficit = rank_deficit(spectrum, lines, exact)
        if deficit and name not in structure.fixed:
            yield deficit


def _proportional_lines(F: Array, structure: Structure, exact: float) -> Iterator[str]:
    blocks = proportional_blocks(F, structure.tied_weights, exact)
    for groups, lines, side in zip(blocks, ("rows", "columns"), structure.sides, strict=True):
        if groups and can_mix(structure, side):
            yield (
                f"the {lines} {' and '.join(map(str, groups))} of F are proportional, so only the "
                f"span of those columns of {side[0]} is determined."
            )


def can_mix(structure: Structure, side: str) -> bool:
    """Whether nothing but bounds keeps the components on one side from mixing."""
    shaped = {name for name, term in structure.terms if not term.second_order}
    return shaped.union(structure.fixed, structure.partly_known).isdisjoint(side)


def too_little_data(F: Array, core: Array, structure: Structure) -> Iterator[str]:
    K, rows, columns = core.shape
    _, R, S = F.shape
    if not structure.tied_weights and rows * columns < R + S - 1:
        yield "a slice has fewer entries than weights. Lower the rank, or fix a factor."
    entries = R * (R + 1) // 2 if structure.symmetric else rows * columns
    # Two slices of a directed DEDICOM have entries enough, but they are not independent.
    if structure.unknowns(R, S, K, (rows, columns)) > K * entries or (K <= 2 and R * S > 1):
        yield f"{K} slices are too few for this rank. Lower the rank, or fix a factor."


def _like_cp(F: Array, core: Array, exact: float) -> Iterator[str]:
    if len(_groups(_linked_rows(F))) > 1:
        yield "F splits into blocks, as in a CP model, so only products of G and H are determined."
    # The data of a CP model has exact fits with a full F too.
    K, rows, columns = core.shape
    size = max(rows, columns)
    if min(rows, columns) > 1 and size < K and float(_beyond(core, size=size)) < 10 * exact:
        yield f"the slices span at most {size} dimensions, as those of a CP model do."


@xp.stage
def _beyond(core: Array, *, size: int) -> Array:
    """A share of the slices that is zero if they span no more than ``size`` dimensions."""
    rows = flatten(core)
    values = xp.svd(rows @ generic((rows.shape[1], size + 1), rows))[1]
    return values[-1] / values[0]


def undetermined_modes(factors: Factors, structure: Structure) -> Iterator[str]:
    """Known G and H make the equations for A, and those for B, linear."""
    for name, share in zip("AB", xp.scalars(_determined(factors)), strict=True):
        if not structure.restricts(name) and share < ABSENT**2 * 100:
            yield f"these slices and codes do not determine {name}. Lower the rank, or add slices."


@xp.stage
def _determined(factors: Factors) -> Array:
    """For A and for B, the least eigenvalue of its equations' scaled Gram matrix."""
    M = cores(factors)[0]
    return tl.stack([spread(stack_rows(rows)) for rows in (factors.B @ M.mT, factors.A @ M)])


@xp.stage
def _spectra(core: Array, *, tied: bool) -> tuple[Array, Array]:
    """The squared singular values of a core that is in its singular bases."""
    rows = energy(core.swapaxes(0, 1))
    columns = energy(core.mT.swapaxes(0, 1))
    return (rows + columns,) * 2 if tied else (rows, columns)


@xp.stage
def weakest_component(factors: Factors) -> Array:
    """Its energy."""
    return _weakest(term_energies(factors)[0])


@xp.stage
def clearance(factors: Factors, *, tied: bool) -> Array:
    """See ``Model.clearance``.

    The codes g_r h_s must be independent, every term must be present, and no two rows or columns
    of F may be proportional.
    """
    A, B, F, G, H = (M[0] for M in factors)
    codes = symmetric.distinct(outer(G, G)) if tied else flatten(outer(G, H))
    terms = term_energies(factors)[0] * outer(independence(A), independence(B))
    F = F * outer(length(A.mT) * length(G.mT), length(B.mT) * length(H.mT))
    sines = [
        (1 + xp.eye(len(M), M.real) - _squared_cosines(M)).min() / len(M.mT) for M in (F, F.mT)
    ]
    shares = tl.stack([*sines, spread(codes) / len(codes)])
    return tl.stack([terms.min(), _weakest(terms) * shares.min()]).min()


def _weakest(terms: Array) -> Array:
    """The energy of the weakest component, from those of the terms (R, S)."""
    return tl.concatenate([terms.sum(0), terms.sum(1)]).min()
