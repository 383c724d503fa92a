"""The ranks of the two modes, told apart from noise."""

import functools
import math

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, energy
from .compression import Known, compress, imputed, mode_spectra, outside
from .slices import Dense, Slices

WIDTH = 48  # of a mode that is looked at whole; a wider one is compressed to this


def mode_ranks(data: Slices, resolution: float) -> tuple[int, int]:
    """(R, S). Singular values under ``resolution``, relative to the largest, are rounding."""
    if not isinstance(data, Dense) or data.mask is None:
        return _complete_ranks(data, resolution)
    return _predictive_ranks(data.values, data.mask)


def _predictive_ranks(values: Array, mask: Array) -> tuple[int, int]:
    """Grow the ranks while that predicts hidden entries better: gaps would spoil any spectrum."""
    hidden = mask * xp.asarray(np.random.default_rng(0).random(mask.shape) < 0.1, mask)
    shown = Dense(values * (mask - hidden), mask - hidden)

    @functools.cache  # successive neighbourhoods overlap
    def loss(ranks: tuple[int, int]) -> float:
        misses = (imputed(shown, ranks, Known()).values - values) * hidden
        # The penalty makes each component earn its place; the floor stands for an exact fit.
        return (float(energy(misses, 3) / energy(values, 3)) + 1e-12) * 1.03 ** sum(ranks)

    best, (_, I, J) = (loss((1, 1)), (1, 1)), values.shape
    while True:
        R, S = best[1]
        near = {(min(R + r, I), min(S + s, J)) for r, s in [(1, 0), (0, 1), (1, 1), (2, 2)]}
        near |= {(max(R - 1, 1), S), (R, max(S - 1, 1))}
        found = min((loss(ranks), ranks) for ranks in near)
        if not found[0] < best[0]:
            return R, S
        best = found


def _complete_ranks(data: Slices, resolution: float) -> tuple[int, int]:
    K, I, J = data.shape
    (core, _, _), total = compress(data, (WIDTH, WIDTH), (WIDTH // 3, WIDTH // 3), Known())
    beyond = K * (I * J - core.shape[1] * core.shape[2])
    noise = math.sqrt(outside(total, core) / max(beyond, 1))
    ranks = []
    for mode, (basis, spectrum) in enumerate(mode_spectra(core, tied=False)):
        size, other, slices = (J, I, core.mT) if mode else (I, J, core)
        values = xp.scalars(spectrum)
        rank = sum(value > resolution * values[0] for value in values)
        if rank == len(values) and size > WIDTH:
            rank = sum(value > noise * (size**0.5 + (K * other) ** 0.5) for value in values)
            rank = rank if rank <= WIDTH // 2 else _widest_gap(values[: WIDTH // 2 + 1])
        elif rank == len(values):
            rank = _above_plateau(values, adjoint(basis) @ slices)
        ranks.append(max(rank, 1))
    return ranks[0], ranks[1]


def _above_plateau(values: list[float], slices: Array) -> int:
    """How many singular values precede a tail that looks like white noise."""
    K, rows, width = slices.shape
    rank = next(r for r in range(len(values)) if _is_flat(values[r:], rows - r, K * width - r))
    tail = len(values) - rank
    gap = values[rank - 1] / values[rank] if rank else 1
    # A full-rank model can have a flat tail too, but its energy varies from slice to slice.
    # The first gap proves little, since a positive mean alone makes a wide one.
    wide = {1: 1e3, 2: 10}.get(tail, 2) if rank > 1 or tail > 4 else 1e3
    if gap > wide or _is_even(slices[:, rank:]):
        return rank
    if len(values) > 4:  # noise of unequal strength has no plateau, but may leave a wide gap
        rank = 1 + _widest_gap(values[1:-2])
        if values[rank - 1] > 8 * values[rank]:
            return rank
    return len(values)


def _is_flat(values: list[float], rows: int, columns: int) -> bool:
    """Whether the values lie between the Marchenko-Pastur edges of a noise matrix."""
    noise = math.sqrt(sum(value**2 for value in values) / (rows * columns))
    low, high = noise * abs(columns**0.5 - rows**0.5), noise * (columns**0.5 + rows**0.5)
    return values[0] <= 1.05 * high and values[-1] >= 0.85 * low


def _is_even(slices: Array) -> bool:
    """Whether the slices' energies vary no more than those of noise would."""
    K, rows, columns = slices.shape
    if K < 25 and rows * columns < 20:
        return False  # too little to tell by
    energies = energy(slices)
    variation = float(tl.mean(energies**2) / tl.mean(energies) ** 2) - 1
    return variation < 2 / (rows * columns) * (1.3 + 4 / K**0.5)


def _widest_gap(values: list[float]) -> int:
    return max(range(1, len(values)), key=lambda rank: values[rank - 1] / values[rank])
