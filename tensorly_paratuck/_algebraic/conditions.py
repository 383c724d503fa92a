"""The rank conditions under which a decomposition is unique."""

import math
from typing import NamedTuple

from .. import _backend as xp
from .. import lifting
from .._backend import Array
from .._linalg import flatten
from . import linear, symmetric
from .conditioning import span
from .replacements import thin_lift
from .routes import Route


class Condition(NamedTuple):
    """A matrix of the data that must have a certain rank."""

    name: str
    values: Array  # its singular values
    rank: int


def conditions(core: Array, route: Route) -> list[Condition]:
    """The conditions on a whitened core (K, R, S), beyond the ranks of the unfoldings."""
    R, S = route.R, route.S
    if route.trivial:
        return []
    if route.name == "paratuck2":
        on_phi, kernel = _on_phi(flatten(core), route.slices_needed)
        P_A, P_B = lifting.rearrange(kernel, (R, S))
        on_a = Condition("P_A", lifting.singular_values(P_A), math.comb(R, 2))
        on_b = Condition("P_B", lifting.singular_values(P_B), math.comb(S, 2))
        return [on_phi, on_a, on_b]
    if route.name == "symmetric":
        on_phi, kernel = _on_phi(symmetric.pack(core + core.mT), route.slices_needed)
        P_sym = lifting.rearrange_symmetric(symmetric.unpack_pairs(kernel, R))
        values = lifting.singular_values(P_sym, order=3)
        return [on_phi, Condition("P_sym", values, symmetric.dimension(R, 3) - R)]
    size = symmetric.dimension(R)
    on_span = Condition("span of the slices", span(core)[2], size)
    if route.name == "directed":
        _, skew = linear.asymmetry(core)
        return [on_span, Condition("skew parts", xp.singular_values(skew), size - R)]
    values = xp.singular_values(linear.leakage(core))
    return [on_span, Condition("maps that leave the span", values, 2 * R * R - R - 1)]


def gap(values: Array, rank: int, noise: float) -> float:
    """The last singular value within a rank, over the next one or the relative level of noise."""
    if rank <= 0:
        return math.inf
    first, last, following = (
        float(values[at]) if at < len(values) else 0.0 for at in (0, rank - 1, rank)
    )
    return last / (max(following, noise * first) or 1)


def _on_phi(vectors: Array, rank: int) -> tuple[Condition, Array]:
    """The condition on Φ of vectorised slices (K, n), and the kernel that its rank leaves."""
    phi = thin_lift(vectors)
    kernel = lifting.symmetric_kernel(phi, symmetric.dimension(vectors.shape[1]) - rank)
    return Condition("Φ", lifting.singular_values(phi), rank), kernel
