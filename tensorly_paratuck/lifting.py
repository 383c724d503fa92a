"""The lifting method of Usevich (arXiv:2302.00922), one function for each line of the paper.

:func:`algorithm_1` and :func:`algorithm_2` put the lines together. The solvers call the same
steps, but replace some by faster or more accurate ones. See "The lifting, step by step" in the
manual.

Slices are on the last axis and are vectorised row by row, as TensorLy unfolds. Transposes are
plain, also for complex data. Each function takes a NumPy, PyTorch or JAX array, computes in its
precision, and returns arrays of its backend, whichever one is active. Leading axes beyond those
in the shapes below are batch axes, and every result has them too. On PyTorch and JAX the functions
have first and second derivatives, on exact data as well.
"""

import math

import tensorly as tl
from tensorly.tenalg import khatri_rao

from . import _backend as xp
from ._algebraic import checks, symmetric
from ._algebraic.checks import MEMORY_LIMIT, on_its_backend
from ._algebraic.diagonalisation import congruence_factor, refined
from ._algebraic.spectral import leading_vectors, left_kernel
from ._algebraic.splitting import split_core
from ._arguments import integer, rank_pair
from ._backend import Array
from ._linalg import adjoint, energy, flatten, inverse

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
    phi = lift(core / _size(core))  # scaled, so that the squares stay in range
    kernel = symmetric_kernel(phi, math.comb(R, 2) * math.comb(S, 2))  # line 3
    P_A, P_B = rearrange(kernel, (R, S))  # line 4
    Q_A, Q_B = symmetric_kernel(P_A, R), symmetric_kernel(P_B, S)  # line 5
    A_c, B_c = cpd(Q_A, order=2), cpd(Q_B, order=2)  # line 6
    A, B = U @ A_c, V @ B_c  # line 7
    C = _mode_products(core, inverse(A_c), inverse(B_c))  # line 8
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
    phi = lift(core / _size(core))
    kernel = doubly_symmetric_kernel(phi, R**2 * (R**2 - 1) // 12)  # line 3
    P_sym = rearrange_symmetric(kernel)  # line 4
    Q_sym = symmetric_kernel(P_sym, R, order=3)  # line 5
    A_c = cpd(Q_sym, order=3)  # line 6
    C = _mode_products(core, inverse(A_c), inverse(A_c))  # line 7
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
    checks.finite(tensor, "tensor", "I×J×K")
    R, S = rank_pair(rank)
    U = leading_vectors(flatten(tensor), R)
    V = leading_vectors(_side_by_side(tensor), S)
    return _mode_products(tensor, adjoint(U), adjoint(V)), (U, V)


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
    checks.finite(tensor, "tensor", "I×I×K")
    unfoldings = tl.concatenate([flatten(tensor), _side_by_side(tensor)], axis=-1)
    U = leading_vectors(unfoldings, integer(rank, "rank"))
    return _mode_products(tensor, adjoint(U), adjoint(U)), U


def _side_by_side(matrices: Array) -> Array:
    """Matrices (..., M, m, n) as one of (..., m, M n): ``tl.unfold`` along mode 1, in batches."""
    return flatten(matrices.swapaxes(-3, -2))


def _mode_products(tensor: Array, left: Array, right: Array) -> Array:
    """Each slice T as ``left @ T @ right.T``: TensorLy's ``multi_mode_dot``, in batches."""
    partial = (left @ flatten(tensor)).reshape((*left.shape[:-1], *tensor.shape[-2:]))
    return right[..., None, :, :] @ partial


def _size(core: Array) -> Array:
    """Each core's root mean square (..., 1, 1, 1), with no square to overflow; 1 if it is zero."""
    entries = flatten(core, 3)
    peak = xp.largest(abs(xp.detached(entries)))
    zero = peak == 0
    mean = energy(entries / (peak + zero), 1)[..., None] / entries.shape[-1]
    return ((peak + zero) * tl.sqrt(mean + zero))[..., None, None]


@on_its_backend
def lift(core: Array, *, memory_limit: float = MEMORY_LIMIT) -> Array:
    """Φ, the Khatri-Rao square of the vectorised slices. Defined in Section 5.1, for line 3.

    Parameters
    ----------
    core : array (R, S, K)
    memory_limit : float, default 2e9
        The bytes above which Φ, of the whole batch, is refused.

    Returns
    -------
    array ((RS)², K)
        Column k is t ⊗ t, where t is slice k read row by row.
    """
    R, S, K = checks.shape(core, "core", "R×S×K")
    batch = core.shape[:-3]
    checks.memory("Φ", (*batch, (R * S) ** 2, K), core, memory_limit)
    vectors = _side_by_side(checks.squarable(tl.reshape(core, (-1, R * S, K))))
    squares = tl.reshape(khatri_rao([vectors, vectors]), ((R * S) ** 2, *batch, K))
    return tl.moveaxis(squares, 0, -2)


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
        Orthonormal symmetric tensors. This basis depends only on the kernel that it spans.
    """
    size, rows = _distinct_rows(matrix, order)
    dimension = checks.kernel_dimension(dimension, rows)
    square = (*rows.shape[:-1], rows.shape[-2])
    checks.memory("The basis of singular vectors", square, rows, memory_limit)
    return symmetric.unpack(left_kernel(rows, dimension), size, order)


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
    R = checks.root(checks.shape(matrix, "matrix", "R⁴×K")[0], 4, "The matrix's number of rows")
    columns = tl.reshape(matrix.mT, (*matrix.mT.shape[:-1], R * R, R * R))
    packed = flatten(symmetric.pack_pairs(columns, R)).mT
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
        In decreasing order. Their number is the smaller of C(n + order - 1, order) and the number
        of columns.
    """
    _, rows = _distinct_rows(matrix, order)
    return xp.singular_values(rows)


def _distinct_rows(matrix: Array, order: int) -> tuple[int, Array]:
    """n, and the matrix with each column made symmetric and its repeated rows merged."""
    length, _ = checks.finite(matrix, "matrix", "rows×columns")
    size = checks.root(length, checks.order(order), "The matrix's number of rows")
    columns = tl.reshape(matrix.mT, (*matrix.mT.shape[:-1], *[size] * order))
    rows = symmetric.pack(symmetric.symmetrised(columns, order), order).mT
    return size, rows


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
    _, size, _ = checks.shape(kernel, "kernel", "M×RS×RS")
    R, S = rank_pair(rank)
    if size != R * S:
        raise ValueError(
            f"At rank {(R, S)} the kernel must be M×{R * S}×{R * S}, but its shape is "
            f"{tuple(kernel.shape)}. Pass the rank that the core was compressed to."
        )
    P = tl.reshape(kernel, (*kernel.shape[:-2], R, S, R, S)).swapaxes(-3, -2)
    P = P + P.swapaxes(-4, -3)
    P = P + P.swapaxes(-2, -1)
    P = tl.reshape(P / 4, (*kernel.shape[:-2], R * R, S * S))
    return _side_by_side(P), _side_by_side(P.mT)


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
    R = checks.root(
        checks.shape(kernel, "kernel", "N×R²×R²")[1], 2, "The size of the kernel's matrices"
    )
    P = symmetric.symmetrised(tl.reshape(kernel, (*kernel.shape[:-2], R, R, R, R)), 4)
    return _side_by_side(tl.reshape(P, (*kernel.shape[:-2], R**3, R)))


@on_its_backend
def cpd(kernel: Array, order: int | None = None) -> Array:
    """The factor whose columns' symmetric powers span a kernel. Line 6 of both algorithms.

    The CP decomposition is found by an eigendecomposition, as Sections 5.3 and 6.3 propose.
    That uses two combinations of the kernel's tensors, so a least-squares step over all follows.

    Parameters
    ----------
    kernel : array (n, n, n) or (n, n, n, n)
        A basis along the first axis, from :func:`symmetric_kernel`.
    order : {2, 3}, optional
        That of the kernel's tensors. A batch needs it, since n kernels of order 2 have the shape
        of one kernel of order 3.

    Returns
    -------
    array (n, n)
        With unit columns, in no set order. It is real if the kernel is.
    """
    if order is None and (kernel.ndim not in (3, 4) or len(set(kernel.shape)) > 1):
        raise ValueError(
            f"The kernel must be n×n×n or n×n×n×n, but its shape is {tuple(kernel.shape)}. For a "
            "batch, pass the order that symmetric_kernel was given, such as order=2."
        )
    axes = kernel.ndim if order is None else checks.order(order) + 1
    n = checks.finite(kernel, "kernel", "×".join("n" * axes))[0]
    matrices = tl.reshape(kernel, (*kernel.shape[:-axes], -1, n, n))
    return refined(congruence_factor(matrices), matrices)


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
    checks.finite(core, "core", "R×S×K")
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
    checks.finite(core, "core", "R×R×K")
    F, G, _ = _split(core, tied=True)
    return F, G


@xp.stage
def _split(core: Array, *, tied: bool) -> tuple[Array, Array, Array]:
    # The guards against dividing by zero assume entries of about one.
    scale = _size(core)
    F, G, H = split_core(tl.moveaxis(core / scale, -1, -3), rough=False, tied=tied)
    return F * scale[..., 0], G.mT, H.mT
