"""Algorithms 1 and 2 of the paper, from a whitened core to its square factors."""

import math

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, flatten, kron, left_singular, stack_rows
from . import symmetric
from .conditioning import Whitened
from .diagonalisation import congruence_factor
from .kernels import exact_kernel, weighted_kernel

SPARE_FORMS = 3  # sampled beyond the least number that can fill the ranks of P_A and P_B


@xp.stage
def paratuck2_factors(white: Whitened, *, noisy: bool, hooi: int = 3) -> tuple[Array, Array]:
    """Algorithm 1: A and B of a core (K, R, S). Splitting the core gives the other factors."""
    _, R, S = white.core.shape
    forms = paratuck2_kernel(white, noisy)

    def solve(bases: tuple[Array, Array]) -> tuple[Array, Array]:
        change = kron(*bases)
        P = kernel_tensor(change.mT @ forms @ change, R, S)
        kernel_a, kernel_b = _mode_kernels(P, R, S, hooi)
        A = congruence_factor(symmetric.unpack(kernel_a, R))
        B = congruence_factor(symmetric.unpack(kernel_b, S))
        return bases[0] @ A, bases[1] @ B

    # Solving again in the bases just found removes the error that a tiny entry of F amplifies.
    A, B = xp.repeat(1 if noisy else 2, solve, (xp.eye(R, forms), xp.eye(S, forms)))
    return white.left @ A, white.right @ B


@xp.stage
def dedicom_factor(white: Whitened, *, noisy: bool) -> Array:
    """Algorithm 2: A of a core (K, R, R) with symmetric slices."""
    R = white.core.shape[1]
    forms = dedicom_kernel(white, noisy)
    P = symmetrised_kernel(forms, R)
    cubes = symmetric.unpack(adjoint(left_singular(P)[0][:, -R:]), R, order=3)
    return white.left @ congruence_factor(cubes.reshape((R * R, R, R)))


def paratuck2_kernel(white: Whitened, noisy: bool) -> Array:
    """Quadratic forms (count, RS, RS) that vanish on the vectorised slices."""
    _, R, S = white.core.shape
    low, high = sorted((math.comb(R, 2), math.comb(S, 2)))
    if noisy:
        to_noise = kron(white.left, white.right).mT
        return weighted_kernel(flatten(white.core), to_noise, low * high)
    return exact_kernel(flatten(white.core), low * high, math.ceil(high / low) + SPARE_FORMS)


def kernel_tensor(forms: Array, R: int, S: int) -> Array:
    """The paper's map π: each form as a matrix over pairs of rows and pairs of columns."""
    paired = forms.reshape((-1, R, S, R, S)).swapaxes(2, 3)
    by_columns = symmetric.pack(paired + paired.mT)
    return symmetric.pack(tl.moveaxis(by_columns, -1, 1)).mT


def unfoldings(P: Array) -> tuple[Array, Array]:
    """P_A and P_B."""
    return stack_rows(P.mT).mT, stack_rows(P).mT


def _mode_kernels(P: Array, R: int, S: int, hooi: int) -> tuple[Array, Array]:
    """The left kernels of P_A and P_B, after HOOI steps towards the known multilinear rank."""

    def improve(bases: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = left_singular(unfoldings(P @ bases[1][:, :-S].conj())[0])[0]
        return rows, left_singular(unfoldings(adjoint(rows[:, :-R]) @ P)[1])[0]

    P_A, P_B = unfoldings(P)
    rows, columns = xp.repeat(hooi, improve, (left_singular(P_A)[0], left_singular(P_B)[0]))
    return adjoint(rows[:, -R:]), adjoint(columns[:, -S:])


def dedicom_kernel(white: Whitened, noisy: bool) -> Array:
    """Quadratic forms that vanish on symmetric slices, in the slices' symmetric coordinates."""
    R = white.core.shape[1]
    vectors = symmetric.pack(white.core + white.core.mT)
    dimension = R * R * (R * R - 1) // 12
    if not noisy:
        return exact_kernel(vectors, dimension, symmetric.dimension(R, 3) // R + SPARE_FORMS)
    basis = symmetric.unpack(xp.eye(vectors.shape[1], vectors), R)
    to_noise = symmetric.pack(white.left @ basis @ white.left.mT)
    return weighted_kernel(vectors, to_noise, dimension)


def symmetrised_kernel(forms: Array, R: int) -> Array:
    """P_sym: each form made symmetric in all four indices, unfolded three against one."""
    quartic = symmetric.unpack(tl.moveaxis(symmetric.unpack(forms, R), 1, -1), R)
    # A form already has the symmetries of two pairs, so three terms stand for all 24.
    quartic = quartic + quartic.swapaxes(2, 3) + quartic.swapaxes(2, 4)
    return stack_rows(symmetric.pack(quartic, order=3)).mT
