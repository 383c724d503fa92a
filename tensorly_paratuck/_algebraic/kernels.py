"""The left kernel of Φ: the quadratic forms that vanish on every slice."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2, adjoint, flatten, left_singular, lifted, orthonormal, outer, unit
from .._probes import generic
from . import symmetric
from .conditioning import floored, whitener

SMALL = 40  # rows of Φ up to which decomposing it is quicker than sampling


def exact_kernel(vectors: Array, dimension: int, count: int) -> Array:
    """Forms P (n, n) with tᵀ P t = 0 for each row t of exact data (K, n).

    These are all the ``dimension`` of the kernel if Φ is small, and else ``count`` generic ones.
    """
    size = vectors.shape[1]
    forward, _ = whitener(vectors)
    points = unit(vectors @ forward)
    if symmetric.dimension(size) > SMALL:
        return forward @ _sampled_kernel(points, count) @ forward.mT
    kernel = adjoint(left_singular(symmetric.lift(points).mT)[0][:, -dimension:])
    return forward @ symmetric.unpack(kernel, size) @ forward.mT


def _sampled_kernel(points: Array, count: int) -> Array:
    """A few generic forms in the kernel.

    Removes from random forms their part in the range of Φ. A shifted Gram matrix gives a
    rough projection, and repeating it with residuals from the data restores full accuracy.
    """
    slices, size = points.shape
    shift = xp.epsilon(points)

    def combine(values: Array) -> Array:
        return tl.stack([adjoint(points) @ (row[:, None] * points.conj()) for row in values])

    if slices <= symmetric.dimension(size):
        # The Gram matrix over slices is the smaller one, and needs no Φ at all.
        solve = xp.cholesky_solver(lifted((points @ adjoint(points)) ** 2, shift))

        def excess(values: Array) -> Array:
            return combine(solve(values.mT).mT)
    else:
        solve = xp.cholesky_solver(lifted(_lifted_gram(points), shift))

        def excess(values: Array) -> Array:
            return symmetric.unpack(solve(symmetric.pack(combine(values)).mT).mT, size)

    def project(forms: Array) -> Array:
        return forms - excess(tl.stack([((points @ form) * points).sum(-1) for form in forms]))

    probes = generic((count, size, size), points)
    return xp.repeat(8, project, probes + probes.mT)


def weighted_kernel(vectors: Array, to_noise: Array, count: int) -> Array:
    """``count`` orthonormal forms P (n, n) that come nearest to vanishing on noisy rows t (K, n).

    This is Taubin's fit: tᵀ P t is measured against its sensitivity to noise, which is white
    in the coordinates ``vectors @ to_noise``.
    """
    lengths = tl.sqrt(abs2(vectors @ whitener(vectors)[0]).sum(-1))
    weights = 1 / floored(lengths)
    points = vectors @ to_noise
    weighted = weights[:, None] * points
    # In the eigenvectors of the weighted covariance the sensitivity is a diagonal matrix.
    spread, axes = xp.eigh(lifted(adjoint(weighted) @ weighted, 1e-13))
    sensitivity = symmetric.pack(spread[:, None] + spread) / symmetric.pack(outer(*[spread**0] * 2))
    scales = 1 / tl.sqrt(sensitivity)
    gram = _lifted_gram(tl.sqrt(weights)[:, None] * (points @ axes))
    kernel = xp.eigh(gram * outer(scales, scales))[1][:, :count].mT * scales
    basis = to_noise @ axes
    forms = basis @ symmetric.unpack(kernel, len(spread)) @ basis.mT
    return orthonormal(flatten(forms).mT).mT.reshape(forms.shape)


def _lifted_gram(points: Array) -> Array:
    """Φ Φᴴ in symmetric coordinates, summed over groups of slices so that Φ is never whole."""
    group = max(1024, 2**22 // symmetric.dimension(points.shape[1]))
    parts = (symmetric.lift(points[k : k + group]) for k in range(0, len(points), group))
    return sum(adjoint(part) @ part for part in parts)
