"""Splitting cores C_k = diag(g_k) F diag(h_k), batched as (..., K, R, S).

``lifting.split`` is ``split_core`` in TensorLy's layout.
"""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, abs2, diagonal, flatten, outer, phase, strongest, unit


def split_core(core: Array, rough: bool, tied: bool) -> tuple[Array, Array, Array]:
    """F (..., R, S), G (..., K, R) and H (..., K, S); with ``tied``, H is G.

    ``rough`` says that A and B were only guessed, so that ratios of entries mean little.
    """
    F = _interaction(core, rough)
    G, H = slice_weights(core, F, rough, tied=False)
    F, G, H = xp.repeat(2, lambda factors: _sweep(core, *factors[1:]), (F, G, H))
    if not tied:
        return F, G, H
    F = F * _weight_ratios(G, H)[..., None, :]
    return F, *slice_weights(core, F, rough, tied=True)


def _interaction(core: Array, rough: bool) -> Array:
    """F, from the 2×2 minors that each entry forms with the strongest row and column."""
    power = abs2(core).sum(-3)
    logs = tl.log(power + TINY)
    pivot = strongest(flatten(logs.sum(-1)[..., :, None] + logs.sum(-2)[..., None, :] + logs))
    pivot = pivot.reshape(power.shape)[..., None, :, :]
    column = (core * pivot.sum(-2, keepdims=True)).sum(-1)
    row = (core * pivot.sum(-1, keepdims=True)).sum(-2)
    # The minor's two products, in which g and h are the same: only F's entries differ.
    across = outer(column, row)
    along = core * flatten(core * pivot).sum(-1)[..., None, None]
    size = power if rough else abs2(along).sum(-3) / (abs2(across).sum(-3) + TINY**2)
    return tl.sqrt(size) * phase((across.conj() * along).sum(-3))


def slice_weights(core: Array, F: Array, rough: bool, tied: bool) -> tuple[Array, Array]:
    """Each slice's g and h in closed form: the rank-one factors of the slice divided by F."""
    matched, power = _normal_terms(core, F)
    if tied:
        matched = matched + matched.mT
        power = power + power.mT
    # Entries of F that are small against their row and column would only amplify noise.
    typical = outer(power.sum(-1), power.sum(-2)) / (flatten(power).sum(-1)[..., None, None] + TINY)
    ratios = matched / (power + (1e-3 if rough else 1e-20) * typical + TINY)
    G = (ratios * strongest(abs2(matched).sum(-2))[..., None, :]).sum(-1)

    def improve(G: Array) -> Array:
        return unit(_solve_side(matched, power, _solve_side(matched.mT, power.mT, G)))

    G = xp.repeat(3, improve, unit(G))
    H = _solve_side(matched.mT, power.mT, G)
    if not tied:
        balance = (abs2(H).sum(-1, keepdims=True) + TINY) ** 0.25
        return G * balance, H / balance
    square = (G.conj() * H).sum(-1, keepdims=True)
    G = G * tl.sqrt(square if xp.is_complex(core) else abs(square))
    return G, G


def _normal_terms(core: Array, F: Array) -> tuple[Array, Array]:
    """conj(F) C_k and |F|², entry by entry: the two sides of the normal equations for g and h."""
    F = F[..., None, :, :]
    return core * F.conj(), abs2(F)


def _solve_side(matched: Array, power: Array, other: Array) -> Array:
    """The least-squares g for a given h."""
    size = (power @ abs2(other)[..., None])[..., 0]
    return (matched @ other.conj()[..., None])[..., 0] / (size + TINY)


def _sweep(core: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
    """One round of alternating least squares on the core."""
    weights = outer(G, H)
    F = (weights.conj() * core).sum(-3) / (abs2(weights).sum(-3) + TINY)
    matched, power = _normal_terms(core, F)
    G = _solve_side(matched, power, H)
    return F, G, _solve_side(matched.mT, power.mT, G)


def _weight_ratios(G: Array, H: Array) -> Array:
    """c with h_k = λ_k c g_k, scaled so that most of the real λ_k are positive."""
    pivot = strongest(abs2(G * H).sum(-2))[..., None, :]
    g = (G * pivot).sum(-1, keepdims=True)
    h = (H * pivot).sum(-1, keepdims=True)
    along = H * g
    across = G * h
    size = tl.sqrt(abs2(along).sum(-2) / (abs2(across).sum(-2) + TINY))
    return size * phase((across.conj() * along).sum(-2)) * phase((g.conj() * h).sum(-2))


def balanced(power: Array) -> Array:
    """Scale the rows and columns of a non-negative matrix towards equal sums.

    The limit does not depend on how they were scaled before.
    """

    def rescale(matrix: Array) -> Array:
        matrix = matrix / (matrix.sum(-1, keepdims=True) + TINY)
        return matrix / (matrix.sum(-2, keepdims=True) + TINY)

    return xp.repeat(20, rescale, power)


def matching(columns: Array, targets: Array) -> Array:
    """The permutation matrix that brings ``columns`` nearest to ``targets``, found greedily."""
    gram = columns.mT @ targets
    lengths = diagonal(columns.mT @ columns)[..., :, None] + abs2(targets).sum(-2)[..., None, :]
    closeness = 1 / (abs(lengths - 2 * gram) + 1e-12)

    def pick(chosen: Array) -> Array:
        vacant = outer(1 - chosen.sum(-1), 1 - chosen.sum(-2))
        return chosen + strongest(flatten(closeness * vacant)).reshape(chosen.shape)

    return xp.repeat(gram.shape[-1], pick, 0 * closeness)
