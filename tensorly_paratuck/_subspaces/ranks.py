"""The ranks of the two modes, told apart from noise."""

import functools
import math
from dataclasses import replace
from typing import Any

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

WIDTH = 48  # of a mode that is looked at whole; a wider one is compressed to this
MOST_WIDTH = 192  # and then to twice as much, up to this, while no rank shows
PREDICTED = 2**18  # entries up to which incomplete data is judged by hidden entries
HELD_OUT = 0.1  # the share of the entries that judges the ranks of incomplete data
PRICE = 1.03  # the factor by which a component must lower the held-out cost
EDGES = 0.85, 1.05  # how far a finite sample of noise strays past the Marchenko-Pastur edges
# The gap that shows a tail of singular values to be noise, by the tail's length. Short tails
# are flat by chance. Noise of unequal strength has no plateau at all, and needs the last.
SHORT_TAIL_GAPS, LONG_TAIL_GAP, UNEVEN_GAP = {1: 1e3, 2: 10}, 2, 8
FEW_SLICES, FEW_ENTRIES = 25, 20  # under both, the slices' energies are too few to judge


def mode_ranks(data: Slices) -> tuple[int, int]:
    """(R, S)."""
    if data.weighted and data.stack.entries <= PREDICTED:
        return _predictive_ranks(data)
    if data.weighted:  # gaps that are filled roughly only add a little noise
        data = completed(data, functools.partial(both_modes, (WIDTH // 3,) * 2, Known()))
    width, (_, I, J) = WIDTH, data.stack.shape
    while None in (ranks := _complete_ranks(data, width)) and width < MOST_WIDTH:
        width *= 2
    if None in ranks:
        message = f"The rank is at least {width // 2}, and estimate_rank looks no further."
        warn(message + " Use compare_ranks.", UserWarning)
    return min(I, ranks[0] or width // 2), min(J, ranks[1] or width // 2)


def _predictive_ranks(data: Any) -> tuple[int, int]:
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

    best, (_, I, J) = (loss((1, 1)), (1, 1)), values.shape
    while True:
        R, S = best[1]
        near = {(min(R + r, I), min(S + s, J)) for r, s in [(1, 0), (0, 1), (1, 1), (2, 2)]}
        near |= {(max(R - 1, 1), S), (R, max(S - 1, 1))}
        found = min((loss(ranks), ranks) for ranks in near)
        if not found[0] < best[0]:
            return R, S
        best = found


def _complete_ranks(data: Slices, width: int) -> list[int | None]:
    """``None`` for a rank that a compression to this width cannot tell."""
    K, I, J = data.stack.shape
    core = compress(data, (width // 3, width // 3), Known(), (width, width)).core
    beyond = K * (I * J - core.shape[1] * core.shape[2])
    noise = math.sqrt(outside(total(data), core) / max(beyond, 1))
    ranks: list[int | None] = []
    for mode, (basis, spectrum) in enumerate(mode_spectra(core, tied=False)):
        size, other, slices = (J, I, core.mT) if mode else (I, J, core)
        values = xp.scalars(spectrum)
        rank = sum(value > 10 * data.stack.exact * values[0] for value in values)
        if rank == len(values) and size > width:
            rank = sum(
                value > EDGES[1] * noise * (size**0.5 + (K * other) ** 0.5) for value in values
            )
            if rank > width // 2:  # a wide gap ends the signal, even if the noise is not white
                rank = _widest_gap(values[: width // 2 + 1])
                if values[rank - 1] < LONG_TAIL_GAP * values[rank] or rank == 1:
                    ranks.append(None)
                    continue
        elif rank == len(values):
            rank = _above_plateau(values, adjoint(basis) @ slices)
        ranks.append(max(rank, 1))
    return ranks


def _above_plateau(values: list[float], slices: Array) -> int:
    """How many singular values precede a tail that looks like white noise."""
    K, rows, width = slices.shape
    rank = next(r for r in range(len(values)) if _is_flat(values[r:], rows - r, K * width - r))
    tail = len(values) - rank
    gap = values[rank - 1] / values[rank] if rank else 1
    # A full-rank model can have a flat tail too, but its energy varies from slice to slice.
    # The first gap proves little, since a positive mean alone makes a wide one.
    wide = SHORT_TAIL_GAPS.get(tail if rank > 1 or tail > 4 else 1, LONG_TAIL_GAP)
    if gap > wide or _is_even(slices[:, rank:]):
        return rank
    if len(values) > 4:  # noise of unequal strength has no plateau, but may leave a wide gap
        rank = 1 + _widest_gap(values[1:-2])
        if values[rank - 1] > UNEVEN_GAP * values[rank]:
            return rank
    return len(values)


def _is_flat(values: list[float], rows: int, columns: int) -> bool:
    """Whether the values lie between the Marchenko-Pastur edges of a noise matrix."""
    noise = math.sqrt(sum(value**2 for value in values) / (rows * columns))
    low, high = noise * abs(columns**0.5 - rows**0.5), noise * (columns**0.5 + rows**0.5)
    return values[0] <= EDGES[1] * high and values[-1] >= EDGES[0] * low


def _is_even(slices: Array) -> bool:
    """Whether the slices' energies vary no more than those of noise would."""
    K, rows, columns = slices.shape
    if K < FEW_SLICES and rows * columns < FEW_ENTRIES:
        return False
    energies = energy(slices)
    variation = float(tl.mean(energies**2) / tl.mean(energies) ** 2) - 1
    return variation < 2 / (rows * columns) * (1.3 + 4 / K**0.5)


def _widest_gap(values: list[float]) -> int:
    return max(range(1, len(values)), key=lambda rank: values[rank - 1] / values[rank])


def rank_deficit(spectrum: Array, lines: str, exact: float) -> str | None:
    """What to say if some of a core's squared singular values are only rounding."""
    values = xp.scalars(spectrum)
    rank = sum(value > (10 * exact) ** 2 * max(values) for value in values)
    if rank == len(values):
        return None
    return f"the slices' {lines} have rank {rank}, not {len(values)}. Lower the rank."
