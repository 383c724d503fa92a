"""Compression of the slices to the leading subspaces of their two modes."""

import math
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._algebraic.probes import generic
from .._backend import Array
from .._linalg import TINY, adjoint, energy, flatten, left_singular, orthonormal, stack_rows
from .slices import Dense, Slices, times_right

MOST_PASSES = 10
IMPUTATIONS = 40


class Compressed(NamedTuple):
    """Slices with ``T_k ≈ left @ core[k] @ right.T``, in orthonormal bases."""

    core: Array
    left: Array
    right: Array


class Known(NamedTuple):
    """What is known of the subspaces beforehand."""

    left: Array | None = None  # a factor that spans the first mode
    right: Array | None = None
    tied: bool = False  # both modes share one subspace


def width(rank: int) -> int:
    """Spare directions speed up the iteration, and leave the fit room to move."""
    return 2 * rank + 4


def compress(
    data: Slices, widths: tuple[int, int], ranks: tuple[int, int], known: Known
) -> tuple[Compressed, float]:
    """Subspace iteration on both modes at once, one pass a step. Also returns Σ ‖T_k‖².

    Ends when the leading ``ranks`` directions stop gaining. Every kind of input takes the same
    steps from the same start, so that all lead to the same fit.
    """
    K, I, J = data.shape
    sizes = [min(I, widths[0]), min(J, widths[1])]
    moving = (known.left is None and sizes[0] < I, known.right is None and sizes[1] < J)
    U, V = (
        _first_basis(given, data.like, size=size, columns=columns)
        for given, size, columns in zip(known[:2], (I, J), sizes, strict=True)
    )
    if isinstance(data, Dense) and not any(moving):
        return Compressed(data.core(U, V)[0], U[0], V[0]), float(total_energy(data.values))
    M, captured = generic((1, K, U.shape[-1], V.shape[-1]), data.like), 0.0
    for step in range(MOST_PASSES):
        found = data.summarise(U, M, V, residual=False)
        result, total = Compressed(found.core[0], U[0], V[0]), float(found.cost[0])
        before, captured = captured, float(_captured(result, ranks=ranks, tied=known.tied))
        rest = total - captured
        settled = abs(captured - before) < 1e-3 * min(captured, rest)
        if settled or rest < 1e-13 * total or not any(moving):
            break
        U, V, rotated = _advance(result, found.left, found.right, moving=moving, tied=known.tied)
        M = rotated if step else M  # the first core says little, since its bases were random
    return result, total


@xp.stage
def total_energy(*stacks: Array) -> Array:
    return sum(energy(slices, 3) for slices in stacks)


@xp.stage
def _first_basis(given: Array | None, like: Array, *, size: int, columns: int) -> Array:
    if given is not None:
        return orthonormal(given)[None]
    basis = xp.eye(size, like) if columns == size else orthonormal(generic((size, columns), like))
    return basis[None]


@xp.stage
def _captured(data: Compressed, *, ranks: tuple[int, int], tied: bool) -> Array:
    return energy(truncated(data, ranks=ranks, tied=tied).core, 3)


@xp.stage
def _advance(
    data: Compressed, left: Array, right: Array, *, moving: tuple[bool, bool], tied: bool
) -> tuple[Array, Array, Array]:
    """The next bases, and the present core expressed in them."""
    U = orthonormal(left + right if tied else left) if moving[0] else data.left[None]
    V = U if tied else orthonormal(right) if moving[1] else data.right[None]
    return U, V, Dense(data.core).core(adjoint(data.left) @ U, adjoint(data.right) @ V)


def mode_spectra(core: Array, tied: bool) -> list[tuple[Array, Array]]:
    """The left singular bases and singular values of a core's two unfoldings."""
    unfoldings = [stack_rows(core.mT), stack_rows(core)]
    if tied:
        unfoldings = [tl.concatenate(unfoldings)]
    spectra = [left_singular(xp.triangular_factor(rows).mT) for rows in unfoldings]
    return [spectra[0], spectra[-1]]


@xp.stage
def truncated(data: Compressed, *, ranks: tuple[int, int], tied: bool) -> Compressed:
    """Keep the leading directions of each mode."""
    (U, _), (V, _) = mode_spectra(data.core, tied)
    U, V = U[:, : ranks[0]], V[:, : ranks[1]]
    return Compressed(adjoint(U) @ times_right(data.core, V.conj()), data.left @ U, data.right @ V)


def imputed(data: Dense, ranks: tuple[int, int], known: Known) -> Dense:
    """The slices with their missing entries filled from a low-rank fit of both modes."""
    wide, _ = compress(_mean_filled(data), (width(ranks[0]), width(ranks[1])), ranks, known)
    moving = (known.left is None, known.right is None)
    return Dense(_impute(data, wide, ranks=ranks, moving=moving, tied=known.tied))


@xp.stage
def _mean_filled(data: Dense) -> Dense:
    values, mask = data.values, data.mask
    means = flatten(values).sum(-1) / (flatten(mask).sum(-1) + TINY)
    return Dense(tl.where(mask != 0, values, means[:, None, None]))


@xp.stage
def _impute(
    data: Dense, wide: Compressed, *, ranks: tuple[int, int], moving: tuple[bool, bool], tied: bool
) -> Array:
    def filled(fit: Compressed) -> Array:
        return tl.where(data.mask != 0, data.values, times_right(fit.left @ fit.core, fit.right.mT))

    def improve(fit: Compressed) -> Compressed:
        slices = Dense(filled(fit))
        found = slices.summarise(fit.left[None], fit.core[None], fit.right[None], residual=False)
        U, V, _ = _advance(fit, found.left, found.right, moving=moving, tied=tied)
        return Compressed(slices.core(U, V)[0], U[0], V[0])

    return filled(xp.repeat(IMPUTATIONS, improve, truncated(wide, ranks=ranks, tied=tied)))


def outside(total: float, *cores: Array) -> float:
    """The energy that cores leave out, or zero where the subtraction cannot resolve it."""
    rest = total - float(total_energy(*cores))
    return rest if rest > 50 * xp.epsilon(cores[0]) * total else 0.0


def noise_floor(
    rest: float, shape: tuple[int, int, int], ranks: tuple[int, int], unknowns: int, symmetric: bool
) -> tuple[float, float]:
    """The costs between which a fit leaves only white noise, judged by the ``rest`` of the data.

    That is the energy outside the core; ``unknowns`` counts the model's parameters inside it.
    """
    (K, I, J), (R, S) = shape, ranks
    if symmetric:
        entries, inside, bases = I * (I + 1) // 2, R * (R + 1) // 2, R * (I - R)
    else:
        entries, inside, bases = I * J, R * S, R * (I - R) + S * (J - S)
    return noise_interval(rest, K * inside - unknowns, K * (entries - inside) - bases, bias=0.05)


def noise_interval(rest: float, within: int, beyond: int, bias: float) -> tuple[float, float]:
    """The same, from the degrees of freedom of the noise within the core and beyond it.

    The counts hold to first order, so however large they are, the share ``bias`` stays in doubt.
    """
    if min(beyond, within) < 10:
        return 0.0, 0.0
    deviation = max(math.sqrt(2 / within + 2 / beyond), bias)  # of a ratio of chi-squares
    low, high = (rest * (1 + within / beyond * (1 + z * deviation)) for z in (-5, 2))
    return low, high
