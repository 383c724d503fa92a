"""Routes for G = H and a general F, where the slices span only C(R+1, 2) dimensions."""

import tensorly as tl

from .. import _backend as xp
from .. import lifting
from .._backend import Array
from .._linalg import flatten, inverse, unit
from .algorithms import dedicom_factor
from .conditioning import Whitened, span, whiten_modes
from .diagonalisation import common_eigenvectors
from .spectral import left_kernel


def asymmetry(core: Array) -> tuple[Array, Array]:
    """A basis of the slices' span, and the skew part of each member as a row."""
    inside, _, _ = span(core)
    return inside, flatten(inside - inside.mT)


@xp.stage
def directed_factor(white: Whitened) -> Array:
    """A of directed DEDICOM: the symmetric matrices in the span are spanned by the a_r a_rᵀ."""
    R = white.core.shape[1]
    inside, skew = asymmetry(white.core)
    members = (left_kernel(skew, R) @ flatten(inside)).reshape((R, R, R))
    return white.left @ lifting.cpd(members + members.mT)


def leakage(core: Array) -> Array:
    """How far X T + T Yᵀ leaves the slices' span, with one row per entry of X and of Y."""
    R = core.shape[1]
    inside, outside, _ = span(core)
    pairs = outside.conj()[:, None]
    conditions = tl.concatenate([flatten(pairs @ inside.mT), flatten(pairs.mT @ inside)], axis=-1)
    return conditions.reshape((-1, 2 * R * R)).mT


@xp.stage
def shared_weight_factors(white: Whitened) -> tuple[Array, Array]:
    """A and B for shared weights: the eigenvectors of the pairs (X, Y) that keep the span."""
    R = white.core.shape[1]
    pairs = left_kernel(leakage(white.core), R + 1).reshape((R + 1, 2, R, R))
    A, B = common_eigenvectors(pairs[:, 0]), common_eigenvectors(pairs[:, 1])
    return white.left @ A, white.right @ B


@xp.stage
def symmetrisable_factors(white: Whitened, *, noisy: bool) -> tuple[Array, Array]:
    """A and B for shared weights when scaling makes F symmetric, as it does for every R = 2.

    Some W then makes all the T_k W symmetric, which leaves a symmetric DEDICOM.
    """
    core = white.core
    R = core.shape[1]
    products = core @ xp.eye(R * R, core).reshape((R * R, 1, R, R))
    W = left_kernel(flatten(products - products.mT, 3), 1).reshape((R, R))
    A = dedicom_factor(whiten_modes(core @ W, tied=True), noisy=noisy)
    return white.left @ A, white.right @ unit(inverse(W).mT @ A, -2)
