"""Joint diagonalisation: the CP decomposition of a few small matrices."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, diagonal, finite_or, flatten, inverse, strongest, unit
from .._probes import generic

PENCILS = 8  # under noise, a single pencil often has two eigenvalues too close to tell apart
JACOBI_SWEEPS = 12  # enough for a start


@xp.stage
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
    """Generic combinations of the matrices, as (count, PENCILS, R, R)."""
    mixed = generic((count, PENCILS, len(matrices)), matrices) @ flatten(matrices)
    return mixed.reshape((count, PENCILS, *matrices.shape[1:]))


def _eigenvectors(matrices: Array) -> Array:
    values, vectors = xp.eig(finite_or(matrices, 0.0))
    if xp.is_complex(matrices) or not xp.is_complex(vectors):
        return vectors
    # The real and imaginary parts of a conjugate pair span the same plane as the pair.
    return unit(tl.where(values.imag[..., None, :] < 0, vectors.imag, vectors.real), -2)


def _most_diagonal(candidates: Array, transformed: Array) -> Array:
    """Of the candidates (p, R, R), the one whose matrices (p, m, R, R) are most diagonal."""
    power = abs2(transformed).sum(1)
    off = flatten(power * (1 - xp.eye(power.shape[-1], power))).sum(-1)
    choice = strongest(-finite_or(off / (diagonal(power).sum(-1) + TINY), 1 / TINY))
    return (choice[:, None, None] * candidates).sum(0)


def orthogonal_factor(matrices: Array) -> Array:
    """Orthogonal Q such that each of the real symmetric matrices (m, R, R) is near Q diag(w) Qᵀ.

    All of Jacobi's rotations are found at once, and shortened where they would get in each
    other's way.
    """
    identity = xp.eye(matrices.shape[-1], matrices)

    def rotate(Q: Array) -> Array:
        D = Q.mT @ (matrices @ Q)
        d = diagonal(D)
        gaps = d[:, :, None] - d[:, None]
        sine = 4 * (D * gaps).sum(0)
        cosine = (gaps * gaps - 4 * D * D).sum(0)
        angles = xp.arctan2(sine, cosine) * (identity.cumsum(0) - identity) / 4
        angles = angles.mT - angles
        angles = angles / (xp.largest(abs2(angles).sum(-1)) ** 0.5).clip(1.0, None)
        return Q @ xp.solve(identity - angles / 2, identity + angles / 2)

    return xp.repeat(JACOBI_SWEEPS, rotate, identity)
