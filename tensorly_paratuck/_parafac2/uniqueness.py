"""The causes of ambiguity in a PARAFAC2 model that cost nothing to see."""

import math

from .. import _backend as xp
from .._algebraic import symmetric
from .._backend import Array
from .._linalg import abs2, independence, outer, spread
from .._optimize.terms import Ridge
from .._subspaces.ranks import rank_deficit
from .factors import Factors
from .structure import Flexible, Structure

FEWEST_SLICES = 3  # that can make the factors unique


@xp.stage
def clearance(factors: Factors, *, known_c: bool) -> Array:
    """See ``Model.clearance``. Unless C is known, the products a_r a_s must be independent."""
    A, B, C = (M[0] for M in factors[:3])
    energies = math.prod(abs2(M).sum(0) for M in (A, B, C)) * independence(B) * independence(C)
    if known_c:
        return energies.min()
    if len(A) < symmetric.dimension(len(B)):
        return 0 * energies.min()
    # Orthogonal profiles leave the weights' signs open, so those cannot tell components apart.
    return energies.min() * spread(abs(symmetric.distinct(outer(A, A)))) / len(A)


def ambiguity(scores: Array, heights: list[int], structure: Structure, exact: float) -> str | None:
    """Why other factors fit equally well, if any do. ``scores`` are the data's, (K, R, R)."""
    K, _, R = scores.shape
    if deficit := rank_deficit((scores**2).sum((0, 1)), "columns", exact):
        return deficit
    if R == 1:
        return None
    shaping = [term for _, term in structure.terms if not isinstance(term, Flexible | Ridge)]
    if structure.coupling == 0 and not shaping:
        return "without coupling or constraints, any C of the right span does. Raise coupling."
    # Each slice gives an equation for each pair of its rows, and its weights take up R of those.
    spare = [math.comb(min(rows, R) + 1, 2) - R for rows in heights]
    if max(spare) <= 0:
        return (
            f"slices of at most {max(heights)} rows fit any C of the right span at rank {R}. "
            "Lower the rank, or join slices."
        )
    if any(map(structure.restricts, "ABCP")):
        return None
    if K < FEWEST_SLICES:
        return f"{K} slices are too few for PARAFAC2."
    if sum(max(count, 0) for count in spare) < FEWEST_SLICES * math.comb(R, 2):
        return f"the slices have too few rows for rank {R}. Lower the rank, or join slices."
    return None
