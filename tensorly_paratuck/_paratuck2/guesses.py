"""Guesses at A and B of a whitened core, and whole models built from such guesses."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import balanced, matching, slice_weights, split_core, sweep
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    diagonal,
    energy,
    flatten,
    inverse,
    orthonormal,
    outer,
    pseudo_inverse,
    regularised,
    times_right,
    unit,
)
from .._subspaces.compression import Compressed
from .canonical import permuted
from .factors import Factors, Structure, cores

SEPARATION_SWEEPS = 12  # after which a descent gains more than a further sweep
EVEN = 0.1  # the spread of nearly equal weights: enough to tell the components apart
VARIMAX_SWEEPS = 20  # after which the turn has all but stopped
QUIET = 0.1  # of a component's mean power: the floor that keeps a quiet slice from ruling the rest


@xp.stage
def separated(core: Array, A: Array, B: Array, *, sweeps: int, tied: bool) -> tuple[Array, Array]:
    """Turn random A (n, R, R) and B until each slice's energy falls unevenly on their components.

    Each slice has its own weights, so the right components vary most from slice to slice. This
    is the auxiliary-function update of independent vector analysis (Ono, 2011).
    """

    def update(unmixing: tuple[Array, Array]) -> tuple[Array, Array]:
        """Of the inverses of A and B."""
        W_a, W_b = unmixing
        columns = times_right(core, W_b.mT)
        if tied:
            rows = times_right(core.mT, W_a.mT)
            W = _unmix(W_a, tl.concatenate([columns, rows], -1))
            return W, W
        W_a = _unmix(W_a, columns)
        return W_a, _unmix(W_b, times_right(core.mT, W_a.mT))

    W_a = adjoint(orthonormal(A))
    W_b = W_a if tied else adjoint(orthonormal(B))
    W_a, W_b = xp.repeat(sweeps, update, (W_a, W_b))
    return inverse(W_a), inverse(W_b)


def _unmix(W: Array, slices: Array) -> Array:
    """Update each row of W (n, R, R) once, for the columns of slices (n, K, R, S).

    V_r is the mean of the slices' covariances, each divided by its power in component r. Row r
    becomes (W V_r)⁻¹ e_r, scaled to a power of one under V_r.
    """
    n, K, R, _ = slices.shape
    covariances = flatten(slices @ adjoint(slices)) / (energy(slices)[..., None] + TINY)
    powers = abs(covariances @ flatten(outer(W, W.conj())).mT)
    weights = 1 / (powers / (powers.mean(1)[:, None] + TINY) + QUIET)
    V = regularised((xp.asarray(weights, W).mT @ covariances).reshape((n, R, R, R)) / K, 1e-9)
    identity = xp.eye(R, W)
    for r in range(R):
        e_r = identity[:, r : r + 1]
        w = xp.solve(W @ V[:, r], xp.broadcast_to(e_r, (n, R, 1)))
        w = w / tl.sqrt(abs(adjoint(w) @ V[:, r] @ w) + TINY)
        W = W + e_r * (adjoint(w) - W[:, r : r + 1])  # JAX cannot assign to a row
    return W


def _coordinates(core: Array, A: Array, B: Array) -> Array:
    """A⁺ T_k B⁺ᵀ, as (n, K, R, S)."""
    return pseudo_inverse(A)[:, None] @ times_right(core, pseudo_inverse(B).mT)


@xp.stage
def completed(core: Array, A: Array, B: Array, *, structure: Structure, rough: bool) -> Factors:
    """Find F, G and H for batches of A and B. ``rough`` says that those are far from exact."""
    if "A" not in structure.fixed:
        A = unit(A, -2)
    if "B" not in structure.fixed:
        B = unit(B, -2)
    if structure.shared_weights and not {"A", "B"} <= structure.fixed:
        # A and B were found apart, so pair their columns by the weights that they share.
        _, G, H = split_core(_coordinates(core, A, B), rough, tied=False)
        pairs = xp.asarray(matching(balanced(abs2(H)), balanced(abs2(G))), A)
        if "B" in structure.fixed:
            A = A @ pairs.mT
        else:
            B = B @ pairs
    F, G, H = split_core(_coordinates(core, A, B), rough, structure.tied_weights)
    return Factors(A, B, structure.symmetrised(F), G, H)


@xp.stage
def adopted(
    core: Array, factors: Factors, known: dict[str, Array], *, structure: Structure, rough: bool
) -> Factors:
    """Bring in the known ones of F, G and H, at the components that resemble them most."""
    n = len(factors.F)
    known = {name: xp.broadcast_to(M, (n, *M.shape)) for name, M in known.items()}
    rows = _order(factors, known, structure, "A", "G")
    columns = rows if structure.tied_weights else _order(factors, known, structure, "B", "H")
    A, B, F, G, H = permuted(factors, rows, columns)
    G = known.get("G", G)
    H = known.get("H", H)

    M = _coordinates(core, A, B)
    fixed_weights = structure.fixed & {"G", "H"}
    if fixed_weights == {"G"}:
        F, H = _given_left_weights(M, G)
    elif fixed_weights == {"H"}:
        F_transposed, G = _given_left_weights(M.mT, H)
        F = F_transposed.mT
    if fixed_weights:
        F, G, H = xp.repeat(3, lambda parts: sweep(M, *parts, fixed_weights), (F, G, H))

    if "F" not in known:
        return Factors(A, B, structure.symmetrised(F), G, H)
    if fixed_weights:
        return _with_interaction(Factors(A, B, F, G, H), known["F"], structure, rough)
    G, H = slice_weights(M, known["F"], rough, structure.tied_weights)
    return Factors(A, B, known["F"], G, H)


def _with_interaction(factors: Factors, known: Array, structure: Structure, rough: bool) -> Factors:
    """Replace F by the known one, from which it differs by the scales of its rows and columns."""
    A, B, F, G, H = factors
    row_scales, column_scales = slice_weights(F[:, None], known, rough, structure.tied_modes)
    if "A" in structure.fixed and "G" not in structure.fixed:
        G = G * row_scales
    else:
        A = A * row_scales
    if "B" in structure.fixed and "H" not in structure.fixed:
        H = H * column_scales
    else:
        B = B * column_scales
    return Factors(A, B, known, G, H)


def _given_left_weights(M: Array, G: Array) -> tuple[Array, Array]:
    """F and H of cores (n, K, R, S): divided by G, their column s is the rank-one h_s f_sᵀ."""
    reciprocals = G.conj() / (abs2(G) + 1e-2 * abs2(G).mean(1)[:, None] + TINY)
    left, values, right = xp.svd(tl.moveaxis(M * reciprocals[..., None], -1, 1))
    F = right[..., 0, :].mT
    H = (left[..., 0] * values[..., :1]).mT
    return F, H


def _order(
    factors: Factors, known: dict[str, Array], structure: Structure, mode: str, weights: str
) -> Array:
    """The permutation of one side's components that suits the known weights, or else F."""
    found = abs2(getattr(factors, weights))
    ordering_modes = {"A", "B"} if structure.tied_weights else {mode}
    if ordering_modes & structure.fixed or not {weights, "F"} & known.keys():
        return xp.eye(found.shape[-1], found)
    if weights in known:
        return matching(balanced(found), balanced(abs2(known[weights])))

    def invariants(F: Array) -> Array:
        """Of each component, under scaling and under any order of the other side."""
        power = balanced(abs2(F))
        ranked = tl.sort(power.mT if mode == "A" else power, axis=-2)
        if structure.tied_weights:
            return tl.concatenate([ranked, diagonal(power)[:, None]], axis=-2)
        return ranked

    return matching(invariants(factors.F), invariants(known["F"]))


@xp.stage
def rescaled_to(core: Array, factors: Factors) -> Factors:
    """Scale F so that each model has the core's norm."""
    model = times_right(factors.A[:, None] @ cores(factors), factors.B.mT)
    scales = tl.sqrt(energy(core, 3) / energy(model, 3))
    return factors._replace(F=factors.F * scales[:, None, None])


@xp.stage
def varimax(data: Compressed, draws: Factors, *, structure: Structure) -> Factors:
    """A model from normal draws, whose A and B are square and may be larger than the rank."""
    _, R, S = draws.F.shape
    A = _varimax_rotation(data.left, draws.A)[..., :R]
    B = A if structure.tied_modes else _varimax_rotation(data.right, draws.B)[..., :S]
    G = 1 + EVEN * draws.G
    H = G if structure.tied_weights else 1 + EVEN * draws.H
    gh = outer(G, H)
    M = adjoint(A)[:, None] @ times_right(data.core, B.conj())
    F = (gh.conj() * M).sum(1) / abs2(gh).sum(1)  # least squares, as A and B are orthonormal
    return structure.tied(Factors(A, B, F, G, H))


def _varimax_rotation(basis: Array, draw: Array) -> Array:
    """Unitary Q (n, w, w) that raise the sum of the fourth powers of ``basis`` (I, w) times Q."""

    def update(Q: Array) -> Array:
        loadings = basis @ Q
        left, _, right = xp.svd(adjoint(basis) @ (loadings * abs2(loadings)))
        return left @ right

    return xp.repeat(VARIMAX_SWEEPS, update, orthonormal(draw))
