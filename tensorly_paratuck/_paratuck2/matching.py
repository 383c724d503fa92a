"""The factor match score of two ParaTuck-2 fits, whose rank-one terms are the entries of F."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.matching import best_order, column_cosines, match_score
from .._linalg import TINY, abs2, diagonal, outer
from .factors import Factors, term_energies


def match(first: Factors, second: Factors) -> float:
    """The terms are paired through the columns of A and of B."""
    rows, columns = map(best_order, _pairing_scores(first, second))
    return min(1.0, float(_score(first, second, rows, columns)))


@xp.stage
def _pairing_scores(first: Factors, second: Factors) -> tuple[Array, Array]:
    """A component whose weights are all zero has an arbitrary column, which pairs with none."""
    rows, columns = _cosines(first, second)
    return rows * (first.G[0] != 0).any(0)[:, None], columns * (first.H[0] != 0).any(0)[:, None]


def _cosines(first: Factors, second: Factors) -> tuple[Array, Array]:
    return column_cosines(first.A[0], second.A[0]), column_cosines(first.B[0], second.B[0])


@xp.stage
def _score(first: Factors, second: Factors, rows: Array, columns: Array) -> Array:
    A, B, F, G, H = second
    F = F[:, rows][:, :, columns]
    second = Factors(A[..., rows], B[..., columns], F, G[..., rows], H[..., columns])
    of_modes = outer(*map(diagonal, _cosines(first, second)))
    # The term (r, s) has the weight g_r h_s in each slice.
    products = (first.G.conj() * second.G).mT @ (first.H.conj() * second.H)
    lengths = [tl.sqrt(abs2(own.G).mT @ abs2(own.H)) for own in (first, second)]
    of_weights = abs(products) / (lengths[0] * lengths[1] + TINY)
    norms = [tl.sqrt(term_energies(own)) for own in (first, second)]
    return match_score(of_modes * of_weights, *norms)
