"""The causes of ambiguity in a PARAFAC2 model that cost nothing to see."""

import math

from .._backend import Array
from .._subspaces.ranks import rank_deficit
from .structure import Structure

FEWEST_SLICES = 3  # that can make the factors unique


def ambiguity(scores: Array, heights: list[int], structure: Structure, exact: float) -> str | None:
    """Why other factors fit equally well, if any do. ``scores`` are the data's, (K, R, R)."""
    K, _, R = scores.shape
    if deficit := rank_deficit((scores**2).sum((0, 1)), "columns", exact):
        return deficit
    if R == 1:
        return None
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
