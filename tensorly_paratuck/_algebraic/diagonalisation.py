"""Joint diagonalisation: the CP decomposition of a few small matrices."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    diagonal,
    finite_or,
    flatten,
    inverse,
    outer,
    strongest,
    unit,
)
from .._probes import generic
from .spectral import eigenpairs, sensitivity

PENCILS = 8  # under noise, a single pencil often has two eigenvalues too close to tell apart
JACOBI_SWEEPS = 12  # enough for a start


@xp.stage
def congruence_factor(matrices: Array) -> Array:
    """A such that each of the matrices (..., m, R, R) is near A diag(w) Aᵀ."""
    first, second = _mixtures(matrices, 2)
    values, candidates = _eigenvectors(xp.solve(second, first).mT)
    inverses = unit(inverse(candidates))[..., None, :, :]
    return _most_diagonal(values, candidates, inverses @ matrices[..., None, :, :, :] @ inverses.mT)


@xp.stage
def refined(A: Array, matrices: Array) -> Array:
    """A after one Gauss-Newton step that makes all the A⁻¹ M A⁻ᵀ more nearly diagonal.

    For A (I + E), entry (r, s) of each such matrix should be E_rs d_s + E_sr d_r, where d is its
    diagonal. That is a least-squares problem in two unknowns for each pair of columns.
    """
    W = inverse(A)[..., None, :, :]
    D = W @ matrices @ W.mT
    d = diagonal(D)
    gram = adjoint(d) @ d
    right = (D * d.conj()[..., None, :]).sum(-3)
    lengths = diagonal(gram)
    determinants = outer(lengths, lengths) - abs2(gram) + xp.eye(A.shape[-1], A)
    E = (lengths[..., None] * right - (gram * right).mT) / determinants
    return unit(A + A @ finite_or(E, 0.0), -2)


def common_eigenvectors(matrices: Array) -> Array:
    """A such that each of the matrices (m, R, R) is near A diag(w) A⁻¹."""
    values, candidates = _eigenvectors(_mixtures(matrices, 1)[0])
    transformed = inverse(candidates)[:, None] @ matrices @ candidates[:, None]
    return _most_diagonal(values, candidates, transformed)


def _mixtures(matrices: Array, count: int) -> list[Array]:
    """So many sets (..., PENCILS, R, R) of generic combinations of the matrices."""
    *batch, m, R, _ = matrices.shape
    draws = generic((count, PENCILS, m), matrices)
    return [(weights @ flatten(matrices)).reshape((*batch, PENCILS, R, R)) for weights in draws]


def _eigenvectors(matrices: Array) -> tuple[Array, Array]:
    values, vectors = eigenpairs(finite_or(matrices, 0.0))
    if xp.is_complex(vectors) and not xp.is_complex(matrices):
        # The real and imaginary parts of a conjugate pair span the same plane as the pair.
        vectors = unit(tl.where(values.imag[..., None, :] < 0, vectors.imag, vectors.real), -2)
    return values, vectors


def _most_diagonal(values: Array, candidates: Array, transformed: Array) -> Array:
    """Of the candidates (..., p, R, R), the one whose matrices (..., p, m, R, R) are most diagonal.

    On exact data all of them are, and rounding must not choose. The separation of their pencils'
    eigenvalues (..., p, R) then decides.
    """
    power = abs2(transformed).sum(-3)
    off = flatten(power * (1 - xp.eye(power.shape[-1], power))).sum(-1)
    error = off / (diagonal(power).sum(-1) + TINY) + xp.epsilon(off) ** 0.5 * sensitivity(values)
    choice = strongest(-finite_or(error, 1 / TINY))
    return (choice[..., None, None] * candidates).sum(-3)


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
