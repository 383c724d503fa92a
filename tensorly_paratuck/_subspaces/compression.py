"""Compression of slices of one shape to the leading subspaces of their two modes."""

import math
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, energy, leading_eigenvectors, orthonormal, stack_rows, times_right
from .._optimize.trees import only
from .._probes import generic
from .._storage import batches as products
from .._storage.batches import Dense, Summary
from .._storage.slices import Slices

MOST_PASSES = 10  # a descent corrects what is still missing after these
TOLERANCE = 1e-3  # the share of the captured or remaining energy that a pass must gain
RESOLVED = 50  # a difference of two energies under this many rounding errors counts as zero


class Compressed(NamedTuple):
    """Slices with ``T_k ≈ left @ core[k] @ right.T``, in orthonormal bases."""

    core: Array  # (K, R, S)
    left: Array  # (I, R)
    right: Array  # (J, S)


class Known(NamedTuple):
    """What is known of the subspaces beforehand."""

    left: Array | None = None  # a factor that spans the first mode
    right: Array | None = None
    tied: bool = False  # both modes share one subspace


def width(rank: int) -> int:
    """Spare directions speed up the iteration, and leave the fit room to move."""
    return 2 * rank + 4


def total(data: Slices) -> float:
    """The weighted squared norm of all the slices."""
    return float(_sum(data.energies))


def outside(whole: float, core: Array) -> float:
    """The energy that a core leaves out."""
    return unexplained(whole, products.energies((Dense(core),)))


def unexplained(whole: float, energies: Array) -> float:
    """The whole minus the sum of the energies, or zero if that is lost in rounding."""
    rest = whole - float(_sum(energies))
    return rest if rest > RESOLVED * xp.epsilon(energies) * whole else 0.0


@xp.stage
def _sum(values: Array) -> Array:
    return values.sum()


def compress(
    data: Slices, ranks: tuple[int, int], known: Known, widths: tuple[int, int] | None = None
) -> Compressed:
    """Subspace iteration on both modes at once, one pass a step.

    Ends when the leading ``ranks`` directions stop gaining. Every kind of input takes the same
    steps from the same start, so that all lead to the same fit.
    """
    K, I, J = data.stack.shape
    like = data.stack.like
    if widths is None:
        widths = (width(ranks[0]), width(ranks[1]))
    U = _first_basis(known.left, like, size=I, columns=min(I, widths[0]))
    V = _first_basis(known.right, like, size=J, columns=min(J, widths[1]))
    moving = (known.left is None and widths[0] < I, known.right is None and widths[1] < J)
    if not any(moving):
        return only(Compressed(data.core(U, V), U, V))
    M = generic((1, K, U.shape[-1], V.shape[-1]), like)
    captured = 0.0
    for _ in range(MOST_PASSES):
        found = data.summary(U, M, V, "data")
        result = only(Compressed(found.core, U, V))
        rest = outside(total(data), truncated(result, ranks=ranks, tied=known.tied).core)
        before = captured
        captured = total(data) - rest
        if abs(captured - before) < TOLERANCE * min(captured, rest) or rest == 0:
            break
        U, V = next_bases(result, found, moving, known.tied)
        M = products.core(Dense(result.core), adjoint(result.left) @ U, adjoint(result.right) @ V)
    return result


@xp.stage
def _first_basis(given: Array | None, like: Array, *, size: int, columns: int) -> Array:
    """(1, size, columns): the span of a known factor, the whole mode, or random directions."""
    if given is not None:
        return orthonormal(given)[None]
    if columns == size:
        return xp.eye(size, like)[None]
    return orthonormal(generic((size, columns), like))[None]


def next_bases(
    fit: Compressed, found: Summary, moving: tuple[bool, bool], tied: bool
) -> tuple[Array, Array]:
    """One step of subspace iteration on the modes that move, as (1, I, R) and (1, J, S)."""
    left = found.left + found.right if tied else found.left
    U = orthonormal(left) if moving[0] else fit.left[None]
    if tied:
        return U, U
    return U, orthonormal(found.right) if moving[1] else fit.right[None]


def is_symmetric(data: Slices, core: Array | None = None) -> bool:
    """Whether the slices are symmetric, judged by their observed pairs or by a core."""
    if data.weighted:
        # The diagonal is its own mirror, and so is no evidence.
        pairs = data.observed[0].mT * (1 - xp.eye(data.stack.shape[1], data.observed[0]))
        core = data.batches[0].values * pairs
    elif core is None:
        probes = generic((1, data.stack.shape[1], 3), data.stack.like)
        core = data.core(probes, probes)[0]
    return float(energy(core - core.mT, 3) / energy(core, 3)) <= (10 * data.stack.exact) ** 2


def mode_spectra(core: Array, tied: bool) -> list[tuple[Array, Array]]:
    """The left singular bases and singular values of a core's two unfoldings."""

    def spectrum(fibres: Array) -> tuple[Array, Array]:
        return xp.svd(xp.triangular_factor(fibres).mT, full=True)[:2]

    columns = stack_rows(core.mT)
    rows = stack_rows(core)
    if tied:
        shared = spectrum(tl.concatenate([columns, rows]))
        return [shared, shared]
    return [spectrum(columns), spectrum(rows)]


@xp.stage
def truncated(data: Compressed, *, ranks: tuple[int, int], tied: bool) -> Compressed:
    """Keep the leading directions of each mode."""
    (U, _), (V, _) = mode_spectra(data.core, tied)
    U = U[:, : ranks[0]]
    V = V[:, : ranks[1]]
    return Compressed(adjoint(U) @ times_right(data.core, V.conj()), data.left @ U, data.right @ V)


@xp.stage
def leading_energies(core: Array, *, ranks: tuple[int, int]) -> Array:
    """Those that truncating the modes in turn would keep, without the directions of the second."""
    columns = stack_rows(core.mT)
    U = leading_eigenvectors(columns.mT @ columns.conj(), ranks[0])
    rows = stack_rows(adjoint(U) @ core)
    return xp.eigenvalues(adjoint(rows) @ rows)[-ranks[1] :]


def noise_floor(rest: float, within: int, beyond: int, bias: float) -> tuple[float, float] | None:
    """The range of relative squared errors that a fit has if it leaves only white noise.

    ``rest`` is the share outside the data's core. ``within`` and ``beyond`` count the degrees of
    freedom that the noise keeps inside and outside it. They hold to first order, so however large
    they are, a relative error of ``bias`` remains.
    """
    if min(beyond, within) < 10:  # too few for a variance
        return None
    deviation = max(math.sqrt(2 / within + 2 / beyond), bias)  # of a ratio of chi-squares
    inside = rest * within / beyond
    return rest + inside * (1 - 5 * deviation), rest + inside * (1 + 2 * deviation)
