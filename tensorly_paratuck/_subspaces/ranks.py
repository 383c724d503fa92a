"""The ranks of the two modes, told apart from noise."""

import functools
import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, energy
from .._storage.batches import Dense
from .._storage.slices import Slices
from .._warnings import warn
from .completion import both_modes, completed
from .compression import Known, compress, mode_spectra, outside, total

# A mode up to the first width is looked at whole. A wider one is compressed to each width in turn,
# until a rank shows.
WIDTHS = 48, 96, 192
FILLS = 0.9  # the share of a mode from which a rank leaves too little noise to recognise it
PREDICTED = 2**18  # entries up to which incomplete data is judged by hidden entries
HELD_OUT = 0.1  # the share of the entries that judges the ranks of incomplete data
PRICE = 1.03  # the factor by which a component must lower the held-out cost
# How far a finite sample of noise strays past the Marchenko-Pastur edges.
LOWER_EDGE = 0.85
UPPER_EDGE = 1.05
# The gap that shows a tail of singular values to be noise, by the tail's length. Short tails
# are flat by chance. Noise of unequal strength has no plateau at all, and needs the last.
SHORT_TAIL_GAPS = {1: 1e3, 2: 10}
LONG_TAIL_GAP = 2
UNEVEN_GAP = 8
# Under both of these, the slices' energies are too few to judge.
FEW_SLICES = 25
FEW_ENTRIES = 20


def mode_ranks(data: Slices) -> tuple[int, int]:
    """(R, S): the dimensions that the signal spans among the rows and among the columns."""
    if data.weighted and data.stack.entries <= PREDICTED:
        return _predictive_ranks(data)
    if data.weighted:  # gaps that are filled roughly only add a little noise
        data = completed(data, functools.partial(both_modes, (WIDTHS[0] // 3,) * 2, Known()))
    for width in WIDTHS:
        ranks = _complete_ranks(data, width)
        if None not in ranks:
            break
    _, I, J = data.stack.shape
    R, S = (min(size, rank or width // 2) for rank, size in zip(ranks, (I, J), strict=True))
    modes = zip(("rows", "columns"), ranks, (I, J), strict=True)
    if doubtful := [
        name for name, rank, n in modes if rank is None or (n > 4 and rank >= FILLS * n)
    ]:
        warn(
            f"The estimated rank {R, S} is unreliable for the {' and '.join(doubtful)}, whose "
            "singular values do not level off as those of white noise would. Choose the rank with "
            "compare_ranks. For PARAFAC2, only the columns matter.",
            UserWarning,
        )
    return R, S


def _predictive_ranks(data: Slices) -> tuple[int, int]:
    """Grow the ranks while that predicts hidden entries better: gaps would spoil any spectrum."""
    values, mask = data.batches[0]
    hidden = mask * xp.asarray(np.random.default_rng(0).random(mask.shape) < HELD_OUT, mask)
    shown = replace(data, batches=(Dense(values * (mask - hidden), mask - hidden),))

    @functools.cache  # successive neighbourhoods overlap
    def loss(ranks: tuple[int, int]) -> float:
        filled = completed(shown, functools.partial(both_modes, ranks, Known()))
        misses = (filled.batches[0].values - values) * hidden
        # The floor stands for an exact fit.
        return (float(energy(misses, 3) / energy(values, 3)) + 1e-12) * PRICE ** sum(ranks)

    _, I, J = values.shape
    best = (1, 1)
    while True:
        R, S = best
        near = {(min(R + r, I), min(S + s, J)) for r, s in [(1, 0), (0, 1), (1, 1), (2, 2)]}
        near |= {(max(R - 1, 1), S), (R, max(S - 1, 1))}
        found = min(sorted(near), key=loss)
        if not loss(found) < loss(best):
            return best
        best = found


def _complete_ranks(data: Slices, width: int) -> list[int | None]:
    """R and S, or ``None`` for a rank that a compression to this width cannot tell."""
    K, I, J = data.stack.shape
    core = compress(data, (width // 3, width // 3), Known(), (width, width)).core
    entries_outside = K * (I * J - core.shape[1] * core.shape[2])
    noise = math.sqrt(outside(total(data), core) / max(entries_outside, 1))

    def rank_of(
        slices: Array, basis: Array, spectrum: Array, rows: int, columns: int
    ) -> int | None:
        """Of the rows of a core's slices, which had so many rows and columns in the data."""
        values = xp.scalars(spectrum)
        numerical_rank = sum(value > 10 * data.stack.exact * values[0] for value in values)
        if numerical_rank < len(values):
            return max(numerical_rank, 1)
        if rows <= width:
            return max(_above_plateau(values, adjoint(basis) @ slices), 1)
        edge = UPPER_EDGE * noise * (rows**0.5 + (K * columns) ** 0.5)
        rank = max(sum(value > edge for value in values), 1)  # noise stays under the edge
        return rank if rank <= width // 2 else _before_gap(values)

    (U, row_spectrum), (V, column_spectrum) = mode_spectra(core, tied=False)
    return [rank_of(core, U, row_spectrum, I, J), rank_of(core.mT, V, column_spectrum, J, I)]


def _above_plateau(values: list[float], slices: Array) -> int:
    """How many singular values precede a tail that looks like white noise."""
    K, rows, width = slices.shape
    rank = next(r for r in range(len(values)) if _is_flat(values[r:], rows - r, K * width - r))
    tail = len(values) - rank
    gap = values[rank - 1] / values[rank] if rank else 1
    if rank <= 1 and tail <= 4:  # a positive mean alone makes the first gap wide
        wide = SHORT_TAIL_GAPS[1]
    else:
        wide = SHORT_TAIL_GAPS.get(tail, LONG_TAIL_GAP)
    # A full-rank model can have a flat tail too, but its energy varies from slice to slice.
    if gap > wide or _is_even(slices[:, rank:]):
        return rank
    return _before_gap(values) or len(values)


def _is_flat(values: list[float], rows: int, columns: int) -> bool:
    """Whether the values lie between the Marchenko-Pastur edges of a noise matrix."""
    noise = math.sqrt(sum(value**2 for value in values) / (rows * columns))
    low = noise * abs(columns**0.5 - rows**0.5)
    high = noise * (columns**0.5 + rows**0.5)
    return values[0] <= UPPER_EDGE * high and values[-1] >= LOWER_EDGE * low


def _is_even(slices: Array) -> bool:
    """Whether the slices' energies vary no more than those of noise would."""
    K, rows, columns = slices.shape
    if K < FEW_SLICES and rows * columns < FEW_ENTRIES:
        return False
    energies = energy(slices)
    variation = float(tl.mean(energies**2) / tl.mean(energies) ** 2) - 1
    of_noise = 2 / (rows * columns)  # the relative variance of a chi-squared variable
    return variation < of_noise * (1.3 + 4 / K**0.5)  # with room for the sampling error


def _before_gap(values: list[float]) -> int | None:
    """Noise of unequal strength has no plateau, but may leave a wide gap after the signal.

    A positive mean alone makes the first gap wide, and the last two are wide by chance.
    """
    gaps = {rank: values[rank - 1] / values[rank] for rank in range(2, len(values) - 2)}
    return next((r for r in gaps if gaps[r] == max(UNEVEN_GAP, *gaps.values())), None)


def rank_deficit(spectrum: Array, lines: str, exact: float) -> str | None:
    """What to say if some of a core's squared singular values are only rounding."""
    values = xp.scalars(spectrum)
    rank = sum(value > (10 * exact) ** 2 * max(values) for value in values)
    if rank == len(values):
        return None
    return f"the slices' {lines} have rank {rank}, not {len(values)}. Lower the rank."
