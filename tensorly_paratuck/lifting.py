"""The lifting method of Usevich (arXiv:2302.00922), one function for each line of the paper.

:func:`algorithm_1` and :func:`algorithm_2` put the lines together. The solvers call the same
steps, and replace some by quicker or steadier ones: see "The lifting, step by step" in the manual.

Slices are on the last axis and are vectorised row by row, as TensorLy unfolds. Transposes are
plain, also for complex data. Each function takes a NumPy, PyTorch or JAX array, computes in its
precision, and returns arrays of its backend, whichever one is active.
"""

import math

import tensorly as tl
from tensorly.tenalg import khatri_rao, multi_mode_dot

from . import _backend as xp
from ._algebraic import checks, symmetric
from ._algebraic.checks import MEMORY_LIMIT, on_its_backend
from ._algebraic.diagonalisation import congruence_factor
from ._algebraic.splitting import split_core
from ._arguments import integer, rank_pair
from ._backend import Array
from ._linalg import adjoint, inverse, left_singular

__all__ = [
    "algorithm_1",
    "algorithm_2",
    "compress",
    "compress_symmetric",
    "cpd",
    "doubly_symmetric_kernel",
    "lift",
    "rearrange",
    "rearrange_symmetric",
    "singular_values",
    "split",
    "split_symmetric",
    "symmetric_kernel",
]


@on_its_backend
def algorithm_1(tensor: Array, rank: int | tuple[int, int]) -> tuple[Array, ...]:
    """The ParaTuck-2 factors of a tensor, by Algorithm 1 as it is printed in Section 5.3.

    It does not check its result. For noisy data, ``paratuck2`` is far more accurate.

    Parameters
    ----------
    tensor : array (I, J, K)
        With at least C(R+1, 2) C(S+1, 2) slices.
    rank : int or (int, int)
        R and S, each at least 2.

    Returns
    -------
    A, B, F, G, H : arrays (I, R), (J, S), (R, S), (R, K) and (S, K)

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tensor = tlp.random_paratuck2((6, 5, 30), (3, 2), full=True, random_state=0)
    >>> model = tlp.ParaTuck2Tensor(algorithm_1(tensor, (3, 2)))
    >>> tlp.metrics.relative_error(tensor, model) < 1e-9
    True
    """
    R, S = checks.lifting_ranks(rank)
    core, (U, V) = compress(tensor, (R, S))  # line 2
    kernel = symmetric_kernel(lift(core), math.comb(R, 2) * math.comb(S, 2))  # line 3
    P_A, P_B = rearrange(kernel, (R, S))  # line 4
    Q_A, Q_B = symmetric_kernel(P_A, R), symmetric_kernel(P_B, S)  # line 5
    A_c, B_c = cpd(Q_A), cpd(Q_B)  # line 6
    A, B = U @ A_c, V @ B_c  # line 7
    C = multi_mode_dot(core, [inverse(A_c), inverse(B_c)])  # line 8
    F, G, H = split(C)  # line 9
    return A, B, F, G, H


@on_its_backend
def algorithm_2(tensor: Array, rank: int) -> tuple[Array, ...]:
    """The DEDICOM factors of symmetric slices, by Algorithm 2 as it is printed in Section 6.3.

    It does not check its result. For noisy data, ``dedicom`` is far more accurate.

    Parameters
    ----------
    tensor : array (I, I, K)
        With at least C(R+3, 4) slices.
    rank : int
        R, at least 2.

    Returns
    -------
    A, F, G : arrays (I, R), (R, R) and (R, K)
    """
    R = integer(rank, "rank", least=2)
    core, U = compress_symmetric(tensor, R)  # line 2
    kernel = doubly_symmetric_kernel(lift(core), R**2 * (R**2 - 1) // 12)  # line 3
    P_sym = rearrange_symmetric(kernel)  # line 4
    Q_sym = symmetric_kernel(P_sym, R, order=3)  # line 5
    A_c = cpd(Q_sym)  # line 6
    C = multi_mode_dot(core, [inverse(A_c)] * 2)  # line 7
    F, G = split_symmetric(C)  # line 8
    return U @ A_c, F, G


@on_its_backend
def compress(tensor: Array, rank: int | tuple[int, int]) -> tuple[Array, tuple[Array, Array]]:
    """The Tucker-2 decomposition, by the truncated HOSVD. Line 2 of Algorithm 1.

    Parameters
    ----------
    tensor : array (I, J, K)
    rank : int or (int, int)
        R and S.

    Returns
    -------
    core : array (R, S, K)
    (U, V) : arrays (I, R) and (J, S)
        With orthonormal columns. Slice k of the tensor is near ``U @ core[:, :, k] @ V.T``.
    """
    tensor = checks.finite(checks.array(tensor, "tensor", "I×J×K"), "tensor")
    R, S = rank_pair(rank)
    U = _leading_vectors(tl.unfold(tensor, 0), R)
    V = _leading_vectors(tl.unfold(tensor, 1), S)
    return multi_mode_dot(tensor, [adjoint(U), adjoint(V)]), (U, V)


@on_its_backend
def compress_symmetric(tensor: Array, rank: int) -> tuple[Array, Array]:
    """The Tucker-2 decomposition with one basis for both modes. Line 2 of Algorithm 2.

    Parameters
    ----------
    tensor : array (I, I, K)
    rank : int
        R.

    Returns
    -------
    core : array (R, R, K)
    U : array (I, R)
        With orthonormal columns. Slice k of the tensor is near ``U @ core[:, :, k] @ U.T``.
    """
    tensor = checks.finite(checks.array(tensor, "tensor", "I×I×K"), "tensor")
    unfoldings = tl.concatenate([tl.unfold(tensor, 0), tl.unfold(tensor, 1)], axis=1)
    U = _leading_vectors(unfoldings, integer(rank, "rank"))
    return multi_mode_dot(tensor, [adjoint(U)] * 2), U


def _leading_vectors(unfolding: Array, rank: int) -> Array:
    if rank > min(unfolding.shape):
        raise ValueError(
            f"The rank {rank} is more than an unfolding of shape {tuple(unfolding.shape)} can "
            "have. Lower the rank, and check that the slices are on the last axis."
        )
    return xp.svd(unfolding)[0][:, :rank]


@on_its_backend
def lift(core: Array, *, memory_limit: float = MEMORY_LIMIT) -> Array:
    """Φ, the Khatri-Rao square of the vectorised slices. Defined in Section 5.1, for line 3.

    Parameters
    ----------
    core : array (R, S, K)
    memory_limit : float, default 2e9
        The bytes above which Φ is refused.

    Returns
    -------
    array ((RS)², K)
        Column k is t ⊗ t, where t is slice k read row by row.
    """
    core = checks.array(core, "core", "R×S×K")
    R, S, K = core.shape
    checks.memory("Φ", ((R * S) ** 2, K), core, memory_limit)
    vectors = tl.reshape(core, (R * S, K))
    return khatri_rao([vectors, vectors])


@on_its_backend
def symmetric_kernel(
    matrix: Array, dimension: int, order: int = 2, *, memory_limit: float = MEMORY_LIMIT
) -> Array:
    """A basis of a matrix's symmetric left kernel, or the nearest to one. Lines 3 and 5.

    These are the symmetric tensors P that make ``vec(P).T @ matrix`` smallest. They come from the
    SVD of the matrix that Section 5.3 calls Φ′, which has one row for each distinct entry of P.

    Parameters
    ----------
    matrix : array (n², columns), or (n³, columns) at order 3
    dimension : int
        That of the kernel: C(R, 2) C(S, 2) for Φ, R for P_A and P_sym, and S for P_B.
    order : {2, 3}, default 2
    memory_limit : float, default 2e9
        The bytes above which the matrix of singular vectors is refused.

    Returns
    -------
    array (dimension, n, n), or (dimension, n, n, n) at order 3
        Orthonormal symmetric tensors.
    """
    size, rows = _distinct_rows(matrix, order)
    dimension = checks.kernel_dimension(dimension, rows)
    checks.memory("The basis of singular vectors", (len(rows), len(rows)), rows, memory_limit)
    basis, _ = left_singular(rows)
    return symmetric.unpack(adjoint(basis[:, -dimension:]), size, order)


@on_its_backend
def doubly_symmetric_kernel(
    matrix: Array, dimension: int, *, memory_limit: float = MEMORY_LIMIT
) -> Array:
    """The left kernel of Φ for symmetric slices, as in Section 6.1. Line 3 of Algorithm 2.

    The skew parts of such slices vanish whatever the factors are. So this keeps only the P that
    are symmetric within each pair of indices, as well as between the two pairs.

    Parameters
    ----------
    matrix : array (R⁴, K)
    dimension : int
        That of the kernel: R² (R² - 1) / 12.
    memory_limit : float, default 2e9
        As for :func:`symmetric_kernel`.

    Returns
    -------
    array (dimension, R², R²)
    """
    matrix = checks.array(matrix, "matrix", "R⁴×K")
    R = checks.root(len(matrix), 4, "The matrix's number of rows")
    columns = symmetric.pack_pairs(tl.reshape(matrix.mT, (-1, R * R, R * R)), R)
    packed = tl.reshape(columns, (len(columns), -1)).mT
    return symmetric.unpack_pairs(symmetric_kernel(packed, dimension, memory_limit=memory_limit), R)


@on_its_backend
def singular_values(matrix: Array, order: int = 2) -> Array:
    """The singular values by which :func:`symmetric_kernel` finds its kernel.

    They drop after the ranks that Sections 5 and 6 give, if the paper's assumptions hold.

    Parameters
    ----------
    matrix : array (n², columns), or (n³, columns) at order 3
    order : {2, 3}, default 2

    Returns
    -------
    array
        In falling order. There are C(n + order - 1, order), or as many as columns if those are
        fewer.
    """
    _, rows = _distinct_rows(matrix, order)
    return xp.singular_values(rows)


def _distinct_rows(matrix: Array, order: int) -> tuple[int, Array]:
    """n, and the matrix with each column made symmetric and its repeated rows merged."""
    if integer(order, "order") not in (2, 3):
        raise ValueError(f"order must be 2 or 3, not {order}.")
    matrix = checks.array(matrix, "matrix", "rows×columns")
    size = checks.root(len(matrix), order, "The matrix's number of rows")
    columns = tl.reshape(matrix.mT, (-1, *[size] * order))
    rows = symmetric.pack(symmetric.symmetrised(columns, order), order).mT
    return size, checks.finite(rows, "matrix")


@on_its_backend
def rearrange(kernel: Array, rank: int | tuple[int, int]) -> tuple[Array, Array]:
    """P_A and P_B, by the map π of Section 5.2. Line 4 of Algorithm 1.

    π takes a matrix indexed by (r, s) and (r′, s′) to one indexed by (r, r′) and (s, s′), and
    makes it symmetric within each of those pairs.

    Parameters
    ----------
    kernel : array (M, RS, RS)
    rank : int or (int, int)
        R and S.

    Returns
    -------
    P_A : array (R², M S²)
        The M images side by side. The a_r ⊗ a_r span its symmetric left kernel.
    P_B : array (S², M R²)
        Their transposes side by side. The b_s ⊗ b_s span its symmetric left kernel.
    """
    kernel = checks.array(kernel, "kernel", "M×RS×RS")
    R, S = rank_pair(rank)
    if kernel.shape[1] != R * S:
        raise ValueError(
            f"At rank {(R, S)} the kernel must be M×{R * S}×{R * S}, but its shape is "
            f"{tuple(kernel.shape)}. Pass the rank that the core was compressed to."
        )
    P = tl.transpose(tl.reshape(kernel, (-1, R, S, R, S)), (0, 1, 3, 2, 4))
    P = P + P.swapaxes(1, 2)
    P = P + P.swapaxes(3, 4)
    P = tl.reshape(P / 4, (-1, R * R, S * S))
    return tl.unfold(P, 1), tl.unfold(P, 2)


@on_its_backend
def rearrange_symmetric(kernel: Array) -> Array:
    """P_sym of Section 6.2: the kernel made symmetric in all four indices. Line 4 of Algorithm 2.

    Parameters
    ----------
    kernel : array (N, R², R²)

    Returns
    -------
    array (R³, N R)
        The a_r ⊗ a_r ⊗ a_r span its symmetric left kernel at order 3.
    """
    kernel = checks.array(kernel, "kernel", "N×R²×R²")
    R = checks.root(kernel.shape[1], 2, "The size of the kernel's matrices")
    P = symmetric.symmetrised(tl.reshape(kernel, (-1, R, R, R, R)), 4)
    return tl.unfold(tl.reshape(P, (-1, R**3, R)), 1)


@on_its_backend
def cpd(kernel: Array) -> Array:
    """The factor whose columns' symmetric powers span a kernel. Line 6 of both algorithms.

    The CP decomposition is found by an eigendecomposition, as Sections 5.3 and 6.3 propose.

    Parameters
    ----------
    kernel : array (n, n, n) or (n, n, n, n)
        A basis along the first axis, from :func:`symmetric_kernel`.

    Returns
    -------
    array (n, n)
        With unit columns, in no set order. It is real if the kernel is.
    """
    kernel = checks.finite(checks.array(kernel, "kernel", "n×n×n", "n×n×n×n"), "kernel")
    n = len(kernel)
    return congruence_factor(tl.reshape(kernel, (-1, n, n)))


@on_its_backend
def split(core: Array) -> tuple[Array, Array, Array]:
    """The factors of slices ``diag(g) F diag(h)``, as in Section 4.2. Line 9 of Algorithm 1.

    Parameters
    ----------
    core : array (R, S, K)

    Returns
    -------
    F, G, H : arrays (R, S), (R, K) and (S, K)
        Column k of G and of H belongs to slice k.
    """
    core = checks.finite(checks.array(core, "core", "R×S×K"), "core")
    return _split(core, tied=False)


@on_its_backend
def split_symmetric(core: Array) -> tuple[Array, Array]:
    """The factors of slices ``diag(g) F diag(g)``, as in Section 4.2. Line 8 of Algorithm 2.

    Parameters
    ----------
    core : array (R, R, K)

    Returns
    -------
    F, G : arrays (R, R) and (R, K)
    """
    core = checks.finite(checks.array(core, "core", "R×R×K"), "core")
    F, G, _ = _split(core, tied=True)
    return F, G


@xp.stage
def _split(core: Array, *, tied: bool) -> tuple[Array, Array, Array]:
    # The guards against dividing by zero assume entries of about one.
    largest = tl.max(tl.abs(core))
    scale = tl.where(largest > 0, largest, 1)
    F, G, H = split_core(tl.moveaxis(core / scale, 2, 0), rough=False, tied=tied)
    return F * scale, G.mT, H.mT
