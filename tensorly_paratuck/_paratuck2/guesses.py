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
    lifted,
    orthonormal,
    outer,
    pseudo_inverse,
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
    """Turn random A and B until each slice's energy falls unevenly on their components.

    Each slice has its own weights, so the right components vary most from slice to slice. This
    is the auxiliary-function update of independent vector analysis (Ono, 2011).
    """

    def turn(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        left = times_right(core, rows[1].mT)
        if tied:
            both = _unmix(rows[0], tl.concatenate([left, times_right(core.mT, rows[0].mT)], -1))
            return both, both
        first = _unmix(rows[0], left)
        return first, _unmix(rows[1], times_right(core.mT, first.mT))

    rows = xp.repeat(
        sweeps, turn, (adjoint(orthonormal(A)), adjoint(orthonormal(A if tied else B)))
    )
    return inverse(rows[0]), inverse(rows[1])


def _unmix(W: Array, slices: Array) -> Array:
    n, R, _ = W.shape
    spreads = flatten(slices @ adjoint(slices)) / (energy(slices)[..., None] + TINY)
    powers = abs(spreads @ flatten(outer(W, W.conj())).mT)
    weights = 1 / (powers / (powers.mean(1)[:, None] + TINY) + QUIET)
    V = lifted((xp.asarray(weights, W).mT @ spreads).reshape((n, R, R, R)) / slices.shape[1], 1e-9)
    identity = xp.eye(R, W)
    for r in range(R):
        w = xp.solve(W @ V[:, r], xp.broadcast_to(identity[:, r : r + 1], (n, R, 1)))
        w = w / tl.sqrt(abs(adjoint(w) @ V[:, r] @ w) + TINY)
        W = W + identity[:, r : r + 1] * (adjoint(w) - W[:, r : r + 1])
    return W


def _coordinates(core: Array, A: Array, B: Array) -> Array:
    return pseudo_inverse(A)[:, None] @ times_right(core, pseudo_inverse(B).mT)


@xp.stage
def completed(core: Array, A: Array, B: Array, *, structure: Structure, rough: bool) -> Factors:
    """Find F, G and H for batches of A and B."""
    A, B = (
        M if name in structure.fixed else unit(M, -2) for name, M in zip("AB", (A, B), strict=True)
    )
    shared = structure.tied_weights and not structure.tied_modes
    if shared and not {"A", "B"} <= structure.fixed:
        # A and B were found apart, so pair their columns by the weights that they share.
        _, G, H = split_core(_coordinates(core, A, B), rough, tied=False)
        pairs = xp.asarray(matching(balanced(abs2(H)), balanced(abs2(G))), A)
        A, B = (A @ pairs.mT, B) if "B" in structure.fixed else (A, B @ pairs)
    F, G, H = split_core(_coordinates(core, A, B), rough, structure.tied_weights)
    return Factors(A, B, (F + F.mT) / 2 if structure.symmetric else F, G, H)


@xp.stage
def adopted(
    core: Array, factors: Factors, known: dict[str, Array], *, structure: Structure, rough: bool
) -> Factors:
    """Bring in the known ones of F, G and H, at the components that resemble them most."""
    n = len(factors.F)
    known = {name: xp.broadcast_to(M, (n, *M.shape)) for name, M in known.items()}
    rows, columns = (_order(factors, known, structure, side) for side in ("AG", "BH"))
    factors = permuted(factors, rows, rows if structure.tied_weights else columns)
    A, B, F, G, H = factors._replace(**{name: known[name] for name in "GH" if name in known})
    inner, held = _coordinates(core, A, B), structure.fixed - {"F"}
    if held & {"G", "H"}:
        if not {"G", "H"} <= held:
            F, G, H = _other_weights(inner, G, H, held)
        F, G, H = xp.repeat(3, lambda parts: sweep(inner, *parts, held), (F, G, H))
    if "F" not in known:
        return Factors(A, B, (F + F.mT) / 2 if structure.symmetric else F, G, H)
    if held & {"G", "H"}:
        # The F just found is the known one with scaled rows and columns.
        d, e = slice_weights(F[:, None], known["F"], rough, structure.tied_modes)
        A, G = (A, G * d) if "A" in held and "G" not in held else (A * d, G)
        B, H = (B, H * e) if "B" in held and "H" not in held else (B * e, H)
    else:
        G, H = slice_weights(inner, known["F"], rough, structure.tied_weights)
    return Factors(A, B, known["F"], G, H)


def _other_weights(core: Array, G: Array, H: Array, held: frozenset[str]) -> tuple[Array, ...]:
    """F and the unknown weights: with G known, column s of the slices is rank one in F and H."""
    if "H" in held:
        F, H, G = _other_weights(core.mT, H, G, frozenset("G"))
        return F.mT, G, H
    scaled = core * (G.conj() / (abs2(G) + 1e-2 * abs2(G).mean(1)[:, None] + TINY))[..., None]
    left, values, right = xp.svd(tl.moveaxis(scaled, -1, 1))
    return right[..., 0, :].mT, G, (left[..., 0] * values[..., :1]).mT


def _order(factors: Factors, known: dict[str, Array], structure: Structure, side: str) -> Array:
    mode, weights = side[0], side[1]
    found = abs2(getattr(factors, weights))
    placed = {"A", "B"} if structure.tied_weights else {mode}
    if placed & structure.fixed or not {weights, "F"} & known.keys():
        return xp.eye(found.shape[-1], found)
    if weights in known:
        return matching(balanced(found), balanced(abs2(known[weights])))

    def fingerprint(F: Array) -> Array:
        power = balanced(abs2(F))
        ranked = tl.sort(power.mT if mode == "A" else power, axis=-2)
        own = [diagonal(power)[:, None]] if structure.tied_weights else []
        return tl.concatenate([ranked, *own], axis=-2)

    return matching(fingerprint(factors.F), fingerprint(known["F"]))


@xp.stage
def rescaled_to(core: Array, factors: Factors) -> Factors:
    """Scale F so that each model has the core's norm."""
    model = times_right(factors.A[:, None] @ cores(factors), factors.B.mT)
    return factors._replace(
        F=factors.F * tl.sqrt(energy(core, 3) / energy(model, 3))[:, None, None]
    )


@xp.stage
def varimax(data: Compressed, draws: Factors, *, structure: Structure) -> Factors:
    """A model from normal draws, whose A and B are square and may be larger than the rank."""

    def turned(basis: Array, draw: Array) -> Array:
        def sharpen(Q: Array) -> Array:
            loadings = basis @ Q
            left, _, right = xp.svd(adjoint(basis) @ (loadings * abs2(loadings)))
            return left @ right

        return xp.repeat(VARIMAX_SWEEPS, sharpen, orthonormal(draw))

    (_, R, S), G, H = draws.F.shape, 1 + EVEN * draws.G, 1 + EVEN * draws.H
    A = turned(data.left, draws.A)[..., :R]
    B = A if structure.tied_modes else turned(data.right, draws.B)[..., :S]
    H = G if structure.tied_weights else H
    gh, inside = outer(G, H), adjoint(A)[:, None] @ times_right(data.core, B.conj())
    F = (gh.conj() * inside).sum(1) / abs2(gh).sum(1)
    return structure.tied(Factors(A, B, F, G, H))
