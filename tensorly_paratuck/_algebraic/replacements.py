"""Faster or more accurate replacements for steps of ``lifting``, equal to them on exact data.

========================  ===========================  =====================================
Replacement               Step                         Gain
========================  ===========================  =====================================
``thin_lift``             ``lift``                     Memory that does not grow with K
``whitened_kernel``       ``symmetric_kernel`` of Φ    Accuracy on exact data
``sampled_kernel``        ``symmetric_kernel`` of Φ    Time, on exact data of high rank
``taubin_kernel``         ``symmetric_kernel`` of Φ    Accuracy under noise
``hooi_kernels``          those of P_A and P_B         Accuracy under noise
========================  ===========================  =====================================

Slices are the rows t of ``vectors`` (K, n). A kernel is a stack of forms P (n, n) with tᵀ P t = 0.
"""

import math
from collections.abc import Iterator

import tensorly as tl

from .. import _backend as xp
from .. import lifting
from .._backend import Array
from .._linalg import abs2, adjoint, flatten, orthonormal, outer, regularised, unit
from .._probes import generic
from . import symmetric
from .conditioning import floored, whitener
from .spectral import steady_rows

GROUP = 2**18  # entries of Φ that are formed at once: few enough to stay in the cache
# Of the sampled kernel, at first and if it must be careful. Each gains the digits that the Gram
# matrix kept.
FEW_CORRECTIONS, CORRECTIONS = 2, 8


def _lift(vectors: Array) -> Array:
    """Φ. The callers bound its size."""
    return lifting.lift(vectors.mT[..., None, :], memory_limit=math.inf)


def _packed_groups(vectors: Array) -> Iterator[Array]:
    """Φᵀ without its repeated columns, for one group of slices at a time."""
    *batch, count, size = vectors.shape
    group = max(GROUP // size**2, 2 * symmetric.dimension(size))
    for first in range(0, count, group):
        phi = _lift(vectors[..., first : first + group, :])
        yield symmetric.pack(phi.mT.reshape((*batch, -1, size, size)))


def _gram_of_lift(vectors: Array) -> Array:
    return sum(adjoint(rows) @ rows for rows in _packed_groups(vectors))


def thin_lift(vectors: Array) -> Array:
    """A matrix with the singular values and left singular vectors of Φ, and few columns.

    It comes from QR decompositions, since a Gram matrix would hide small singular values.
    """
    size = vectors.shape[1]
    if len(vectors) <= 2 * symmetric.dimension(size):
        return _lift(vectors)
    factor = xp.zeros((0, symmetric.dimension(size)), vectors)
    for rows in _packed_groups(vectors):
        factor = xp.triangular_factor(tl.concatenate([factor, rows]))
    return flatten(symmetric.unpack(factor, size)).mT


def _whitened(vectors: Array) -> tuple[Array, Array]:
    """Unit vectors that are spread evenly, and W. If P vanishes on them, W P Wᵀ does on these."""
    W, _ = whitener(vectors)
    return unit(vectors @ W), W


def whitened_kernel(vectors: Array, dimension: int) -> Array:
    """The whole kernel, found in coordinates that make Φ well conditioned."""
    points, W = _whitened(vectors)
    return W @ lifting.symmetric_kernel(thin_lift(points), dimension) @ W.mT


def sampled_kernel(vectors: Array, count: int, careful: bool = True) -> Array:
    """A few generic forms in the kernel, which is all that exact data needs.

    Removes from random forms their part in the range of Φ. A shifted Gram matrix gives a
    rough projection, and repeating it with residuals from the data restores full accuracy.
    """
    points, W = _whitened(vectors)
    slices, size = points.shape
    shift = xp.epsilon(points)

    def combine(values: Array) -> Array:
        return tl.stack([adjoint(points) @ (row[:, None] * points.conj()) for row in values])

    if slices <= symmetric.dimension(size):
        # The Gram matrix over slices is the smaller one, and needs no Φ at all.
        solve = xp.cholesky_solver(regularised((points @ adjoint(points)) ** 2, shift))

        def part_in_range(values: Array) -> Array:
            return combine(solve(values.mT).mT)
    else:
        solve = xp.cholesky_solver(regularised(_gram_of_lift(points), shift))

        def part_in_range(values: Array) -> Array:
            return symmetric.unpack(solve(symmetric.pack(combine(values)).mT).mT, size)

    def project(forms: Array) -> Array:
        values = tl.stack([((points @ form) * points).sum(-1) for form in forms])
        return forms - part_in_range(values)

    draws = generic((count, size, size), points)
    corrections = CORRECTIONS if careful else FEW_CORRECTIONS
    return W @ xp.repeat(corrections, project, draws + draws.mT) @ W.mT


def taubin_kernel(vectors: Array, dimension: int, to_noise: Array) -> Array:
    """The orthonormal forms that come nearest to vanishing on noisy vectors, by Taubin's fit.

    tᵀ P t is measured against its sensitivity to noise, which is white in the coordinates
    ``vectors @ to_noise``. Both may have leading batch axes.
    """
    lengths = tl.sqrt(abs2(vectors @ whitener(vectors)[0]).sum(-1))
    weights = 1 / floored(lengths)
    points = vectors @ to_noise
    weighted = weights[..., None] * points
    # In the eigenvectors of the weighted covariance the sensitivity is a diagonal matrix.
    variances, axes = xp.eigh(regularised(adjoint(weighted) @ weighted, 1e-13))
    scales = 1 / tl.sqrt(symmetric.distinct(variances[..., None] + variances[..., None, :]))
    gram = _gram_of_lift(tl.sqrt(weights)[..., None] * (points @ axes))
    _, eigenvectors = xp.eigh(gram * outer(scales, scales))
    kernel = symmetric.unpack(
        (eigenvectors[..., :dimension] * scales[..., None]).mT, axes.shape[-1]
    )
    basis = (to_noise @ axes)[..., None, :, :]
    forms = basis @ kernel @ basis.mT
    return orthonormal(flatten(forms).mT).mT.reshape(forms.shape)


def hooi_kernels(P_A: Array, P_B: Array, rank: tuple[int, int]) -> tuple[Array, Array]:
    """The kernels of P_A and P_B, each found without the noise that lies in the other's kernel.

    The two matrices unfold one tensor of known multilinear rank, so this is a step of
    higher-order orthogonal iteration. Further steps gain about 10% at most.
    """
    R, S = rank

    def kernel_of(unfolding: Array, size: int) -> Array:
        """From a Gram matrix, whose rounding lies far under the noise."""
        rows = symmetric.pack(unfolding.mT.reshape((*unfolding.shape[:-2], -1, size, size)))
        _, vectors = xp.eigh(rows.mT @ rows.conj())
        return symmetric.unpack(steady_rows(vectors[..., :size]), size)

    def without(kernel: Array, unfolding: Array) -> Array:
        Q = flatten(kernel)
        rows = unfolding.reshape((*Q.shape[:-2], -1, Q.shape[-1]))
        return (rows - (rows @ Q.mT) @ Q.conj()).reshape(unfolding.shape)

    Q_A = kernel_of(without(kernel_of(P_B, S), P_A), R)
    return Q_A, kernel_of(without(Q_A, P_B), S)
