"""Joint diagonalisation: the CP decomposition of a few small matrices."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, diagonal, finite_or, flatten, inverse, strongest, unit
from .._probes import generic

PENCILS = 8


def congruence_factor(matrices: Array) -> Array:
    """A such that each of the matrices (m, R, R) is near A diag(w) Aᵀ."""
    first, second = _mixtures(matrices, 2)
    candidates = _eigenvectors(xp.solve(second, first).mT)
    inverses = unit(inverse(candidates))[:, None]
    return _most_diagonal(candidates, inverses @ matrices @ inverses.mT)


def common_eigenvectors(matrices: Array) -> Array:
    """A such that each of the matrices (m, R, R) is near A diag(w) A⁻¹."""
    candidates = _eigenvectors(_mixtures(matrices, 1)[0])
    return _most_diagonal(candidates, inverse(candidates)[:, None] @ matrices @ candidates[:, None])


def _mixtures(matrices: Array, count: int) -> Array:
    mixed = generic((count, PENCILS, len(matrices)), matrices) @ flatten(matrices)
    return mixed.reshape((count, PENCILS, *matrices.shape[1:]))


def _eigenvectors(matrices: Array) -> Array:
    values, vectors = xp.eig(finite_or(matrices, 0.0))
    if xp.is_complex(matrices):
        return vectors
    # The real and imaginary parts of a conjugate pair span the same plane as the pair.
    imaginary = (vectors + 0j).imag
    return unit(tl.where((values + 0j).imag[..., None, :] < 0, imaginary, vectors.real), -2)


def _most_diagonal(candidates: Array, transformed: Array) -> Array:
    power = abs2(transformed).sum(1)
    off = flatten(power * (1 - xp.eye(power.shape[-1], power))).sum(-1)
    choice = strongest(-finite_or(off / (diagonal(power).sum(-1) + TINY), 1 / TINY))
    return (choice[:, None, None] * candidates).sum(0)
