"""The ranks of the two modes, told apart from noise."""

import math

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
    # Zeros in the gaps act as uneven noise, and each imputation removes some of it.
    ranks = _complete_ranks(Dense(data.values), resolution, (0, 0))
    for _ in range(8):
        before, ranks = ranks, _complete_ranks(imputed(data, ranks, Known()), 1e-3, ranks)
        if ranks == before:
            break
    return ranks


def _complete_ranks(
    data: Slices, resolution: float, so_far: tuple[int, int] | None = None
) -> tuple[int, int]:
    """Where no plateau shows, a rank is full or, given the ranks ``so_far``, the next gap."""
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
        if so_far and rank == len(values) > so_far[mode] + 1:
            rank = so_far[mode] + _widest_gap(values[so_far[mode] :])
        ranks.append(max(rank, 1))
    return ranks[0], ranks[1]


def _above_plateau(values: list[float], slices: Array) -> int:
    """How many singular values precede a tail that looks like white noise."""
    K, rows, width = slices.shape
    rank = next(r for r in range(len(values)) if _is_flat(values[r:], rows - r, K * width - r))
    tail = len(values) - rank
    gap = values[rank - 1] / values[rank] if rank else 1
    # A full-rank model can have a flat tail too, but its energy varies from slice to slice.
    if gap > {1: 1e3, 2: 10}.get(tail, 2) or _is_even(slices[:, rank:]):
        return rank
    if len(values) > 3:  # noise of unequal strength has no plateau, but may leave a wide gap
        rank = _widest_gap(values[:-2])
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
    energies = energy(slices)
    variation = float(tl.mean(energies**2) / tl.mean(energies) ** 2) - 1
    return variation < 2 / (rows * columns) * (1.3 + 4 / K**0.5)


def _widest_gap(values: list[float]) -> int:
    return max(range(1, len(values)), key=lambda rank: values[rank - 1] / values[rank])
