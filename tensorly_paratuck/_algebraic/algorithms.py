"""Lines 3 to 6 of the paper's two algorithms as the solvers run them, on a whitened core.

The steps are those of ``lifting``, or their ``replacements``.
"""

import math

from .. import _backend as xp
from .. import lifting
from .._backend import Array
from .._linalg import flatten, kron
from . import symmetric
from .conditioning import Whitened
from .replacements import hooi_kernels, sampled_kernel, taubin_kernel, whitened_kernel

SMALL = 40  # distinct rows of Φ up to which decomposing it is quicker than sampling
SPARE_FORMS = 3  # sampled beyond the least number that can fill the ranks of P_A and P_B


@xp.stage
def paratuck2_factors(white: Whitened, *, noisy: bool, careful: bool) -> tuple[Array, Array]:
    """Algorithm 1: A and B of a core (K, R, S). Splitting the core gives the other factors.

    The ``noisy`` variant takes leading batch axes too. The other takes twice as long if it is
    ``careful``, which only ill-conditioned data needs.
    """
    R, S = white.core.shape[-2:]
    vectors = flatten(white.core)
    fewer, more = sorted((math.comb(R, 2), math.comb(S, 2)))
    if noisy:
        kernel = taubin_kernel(vectors, fewer * more, kron(white.left, white.right).mT)
        Q_A, Q_B = hooi_kernels(*lifting.rearrange(kernel, (R, S)), (R, S))
        return white.left @ lifting.cpd(Q_A, order=2), white.right @ lifting.cpd(Q_B, order=2)

    kernel = _exact_kernel(vectors, fewer * more, math.ceil(more / fewer), careful)

    def solve_in(bases: tuple[Array, Array]) -> tuple[Array, Array]:
        change = kron(*bases)
        P_A, P_B = lifting.rearrange(change.mT @ kernel @ change, (R, S))
        A = lifting.cpd(lifting.symmetric_kernel(P_A, R))
        B = lifting.cpd(lifting.symmetric_kernel(P_B, S))
        return bases[0] @ A, bases[1] @ B

    # Solving again in the bases just found removes the error that a tiny entry of F amplifies.
    A, B = xp.repeat(2 if careful else 1, solve_in, (xp.eye(R, kernel), xp.eye(S, kernel)))
    return white.left @ A, white.right @ B


@xp.stage
def dedicom_factor(white: Whitened, *, noisy: bool) -> Array:
    """Algorithm 2: A of a core (K, R, R) with symmetric slices."""
    R = white.core.shape[1]
    vectors = symmetric.pack(white.core + white.core.mT)
    dimension = R**2 * (R**2 - 1) // 12
    if noisy:
        to_noise = symmetric.pack_pairs(kron(white.left, white.left).mT, R)
        kernel = taubin_kernel(vectors, dimension, to_noise)
    else:
        kernel = _exact_kernel(vectors, dimension, enough=symmetric.dimension(R, 3) // R)
    P_sym = lifting.rearrange_symmetric(symmetric.unpack_pairs(kernel, R))
    return white.left @ lifting.cpd(lifting.symmetric_kernel(P_sym, R, order=3))


def _exact_kernel(vectors: Array, dimension: int, enough: int, careful: bool = True) -> Array:
    """The kernel of Φ. If Φ is large, only a few more forms than are ``enough`` to go on."""
    if symmetric.dimension(vectors.shape[1]) <= SMALL:
        return whitened_kernel(vectors, dimension)
    return sampled_kernel(vectors, enough + SPARE_FORMS, careful)
