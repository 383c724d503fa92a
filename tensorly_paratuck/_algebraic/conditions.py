"""The rank conditions under which a decomposition is the only one."""

import math
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import flatten, left_singular
from . import lifting, linear, symmetric
from .conditioning import evened, span
from .routes import Route


class Condition(NamedTuple):
    """A matrix of the data that must have a certain rank."""

    name: str
    values: Array  # its singular values
    rank: int


def conditions(core: Array, route: Route) -> list[Condition]:
    """The conditions on a core (K, R, S), beyond the ranks of the unfoldings."""
    R, S = route.R, route.S
    if route.trivial:
        return []
    core = evened(core, tied=route.name in ("symmetric", "directed"))[0].core
    if route.name == "paratuck2":
        lifted, forms = _lifted(flatten(core), route)
        P_A, P_B = lifting.unfoldings(lifting.kernel_tensor(forms, R, S))
        return [lifted, _of("P_A", P_A, math.comb(R, 2)), _of("P_B", P_B, math.comb(S, 2))]
    if route.name == "symmetric":
        lifted, forms = _lifted(symmetric.pack(core + core.mT), route)
        P = lifting.symmetrised_kernel(forms, R)
        return [lifted, _of("P_sym", P, len(P) - R)]
    size = symmetric.dimension(R)
    spanned = Condition("span of the slices", span(core, size)[2], size)
    if route.name == "directed":
        return [spanned, _of("skew parts", linear.asymmetry(core)[1], size - R)]
    return [spanned, _of("maps that leave the span", linear.leakage(core), 2 * R * R - R - 1)]


def _of(name: str, matrix: Array, rank: int) -> Condition:
    return Condition(name, left_singular(matrix)[1], rank)


def _lifted(vectors: Array, route: Route) -> tuple[Condition, Array]:
    """The condition on Φ, and the forms in its kernel. A Gram matrix would hide small gaps."""
    size = vectors.shape[1]
    group = 4 * symmetric.dimension(size)
    rows = symmetric.lift(vectors[:0])
    for k in range(0, len(vectors), group):
        rows = xp.triangular_factor(tl.concatenate([rows, symmetric.lift(vectors[k : k + group])]))
    basis, values = left_singular(rows.mT)
    kernel = basis[:, route.slices_needed :].conj().mT
    return Condition("Φ", values, route.slices_needed), symmetric.unpack(kernel, size)
