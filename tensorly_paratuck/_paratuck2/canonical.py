"""One scale, sign and order for all the factors that give the same ParaTuck-2 tensor."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.normalising import common_signs, descending, length, one_if_zero
from .._linalg import TINY, abs2, diagonal, flatten, leading_phase, phase, strongest
from .factors import Factors, Structure, term_energies

# A component's scale can move between the three factors on its side of F.
LEFT = frozenset("AGF")
RIGHT = frozenset("BHF")
MIRRORED = {"A": "B", "B": "A", "G": "H", "H": "G", "F": "F"}


@xp.stage
def canonical(factors: Factors, *, structure: Structure) -> Factors:
    """The canonical form, less the moves that would break a constraint."""
    factors = _unit_columns(factors, structure)
    factors = _unit_weights(factors, structure)
    factors = _common_scale(factors, structure)
    factors = _balanced_slices(factors, structure)
    return _ordered(factors, structure)


def _unit_columns(factors: Factors, structure: Structure) -> Factors:
    """Give each column of A and B length one, and make its largest entry positive."""
    for name in "AB":
        if name not in structure.twins:
            columns = getattr(factors, name).mT
            scale = 1 / (length(columns) * leading_phase(columns))
            factors = _rescaled(factors, name, scale, structure)
    return factors


def _unit_weights(factors: Factors, structure: Structure) -> Factors:
    """Move the size and sign of each component's weights into F."""
    if "F" in structure.fixed or {"G", "H"} <= structure.fixed:
        return factors
    if structure.tied_weights:
        return _rescaled(factors, "G", _tied_scales(factors.G), structure)
    for name, scale in _scales(factors.G, factors.H, structure).items():
        factors = _rescaled(factors, name, scale, structure)
    return factors


def _common_scale(factors: Factors, structure: Structure) -> Factors:
    """With F and a side's weights fixed, one number can still move from that side to the other."""
    for name, side, others in [("A", LEFT, "HB"), ("B", RIGHT, "G")]:
        partners = [other for other in others if other in structure.moving]
        if side - structure.fixed != {name} or name not in structure.moving or not partners:
            continue
        partner = partners[0]
        value = getattr(factors, name)
        entries = flatten(value)
        scale = length(entries) / value.shape[-1] ** 0.5
        if not {name, partner} & structure.non_negative:
            scale = scale * leading_phase(entries)
        scale = scale[:, None, None]
        return factors._replace(**{name: value / scale, partner: getattr(factors, partner) * scale})
    return factors


def _rescaled(factors: Factors, name: str, scale: Array, structure: Structure) -> Factors:
    """Multiply a factor's components by ``scale``, and let a free factor make up for it."""
    # Shared weights scale both sides at once, so they cannot make up for A or B alone.
    if structure.shared_weights or name in "GH":
        candidates = "F"
    elif name == "A":
        candidates = "FG"
    else:
        candidates = "FH"
    partners = [other for other in candidates if other not in structure.fixed]
    if name in structure.fixed or not partners:
        return factors
    if {name, partners[0]} & structure.non_negative:
        scale = abs(scale)
    return _transfer(factors, name, partners[0], scale, structure)


def _transfer(
    factors: Factors, name: str, partner: str, scale: Array, structure: Structure
) -> Factors:
    """Multiply a factor's components by ``scale`` (n, R), and divide its partner's by it.

    A factor that is tied to the first does the same on the other side of F.
    """
    values = factors._asdict()
    scale = scale[:, None]
    for twin in sorted(structure.with_twins(name)):
        values[twin] = values[twin] * scale
        other = partner if twin == name else MIRRORED[partner]
        scales_rows = other == "F" and twin in LEFT
        values[other] = values[other] / (scale.mT if scales_rows else scale)
    return Factors(**values)


def _scales(G: Array, H: Array, structure: Structure) -> dict[str, Array]:
    """Scales (n, R) of G and (n, S) of H that depend only on the products g h.

    Each slice may trade g against h. The sizes give the root mean squares of g_r h_s a geometric
    mean of one, over r and over s. The signs make Σ g_r h_s positive in the row and the column of
    the pivot, which is the pair (r, s) whose sign is the most consistent.
    """
    power = abs2(G).mT @ abs2(H) / G.shape[1]
    logs = tl.log(one_if_zero(power)) / 2
    products = G.mT @ H
    pivot = strongest(flatten(abs2(products) / (power + TINY))).reshape(products.shape)
    signs_of_g = phase((products * pivot.sum(-2, keepdims=True)).sum(-1))
    signs_of_h = phase((products * pivot.sum(-1, keepdims=True)).sum(-2))
    if "G" in structure.fixed:
        return {"H": tl.exp(-logs.mean(-2)) / signs_of_h}
    if "H" in structure.fixed:
        return {"G": tl.exp(-logs.mean(-1)) / signs_of_g}
    # The overall size and the pivot's sign are in both, and must be divided out only once.
    overall = flatten(logs).mean(-1)[:, None]
    sign_of_pivot = phase(flatten(products * pivot).sum(-1))[:, None]
    return {
        "G": tl.exp(-logs.mean(-1)) * sign_of_pivot / signs_of_g,
        "H": tl.exp(overall - logs.mean(-2)) / signs_of_h,
    }


def _tied_scales(G: Array) -> Array:
    """Scales (n, R) for a root mean square of one, and positive products with a pivot column."""
    sizes = length(G.mT) / G.shape[1] ** 0.5
    standardised = G / sizes[:, None]
    products = standardised.mT @ standardised
    pivot = strongest(abs(products).sum(-1))
    signs = phase((products * pivot[..., None]).sum(-2))
    sign_of_pivot = phase((diagonal(products) * pivot).sum(-1))[:, None]
    return tl.sqrt(sign_of_pivot) / (sizes * signs)


def _balanced_slices(factors: Factors, structure: Structure) -> Factors:
    """Give each slice's g and h the same length, and make the largest entry of g positive."""
    G, H = factors.G, factors.H
    if {"G", "H"} & structure.fixed:
        return factors
    sign = leading_phase(G)[..., None]
    if {"G", "H"} & structure.non_negative:
        sign = abs(sign)
    if structure.tied_weights:
        G = G * phase(sign.real)
        return factors._replace(G=G, H=G)
    scale = sign * tl.sqrt(length(G) / length(H))[..., None]
    nonzero = (abs2(G).sum(-1) * abs2(H).sum(-1) > 0)[
        ..., None
    ]  # if g or h is zero, both become so
    return factors._replace(
        G=tl.where(nonzero, G / scale, 0.0), H=tl.where(nonzero, H * scale, 0.0)
    )


def permuted(factors: Factors, rows: Array, columns: Array) -> Factors:
    """Reorder the components on each side of F by permutation matrices (n, R, R) and (n, S, S)."""
    A, B, F, G, H = factors
    rows = xp.asarray(rows, F)
    columns = xp.asarray(columns, F)
    return Factors(A @ rows, B @ columns, rows.mT @ F @ columns, G @ rows, H @ columns)


def _ordered(factors: Factors, structure: Structure) -> Factors:
    """By falling energy, on each side of F that has no fixed factor."""
    left_fixed = bool(structure.fixed & LEFT)
    right_fixed = bool(structure.fixed & RIGHT)
    if (left_fixed and right_fixed) or (structure.tied_weights and structure.fixed):
        return factors
    energies = term_energies(factors)
    _, R, S = energies.shape
    if structure.tied_weights:
        order = descending(energies.sum(-1) + energies.sum(-2))
        return permuted(factors, order, order)
    rows = xp.eye(R, energies) if left_fixed else descending(energies.sum(-1))
    columns = xp.eye(S, energies) if right_fixed else descending(energies.sum(-2))
    return permuted(factors, rows, columns)


@xp.stage
def made_non_negative(factors: Factors, *, structure: Structure) -> Factors:
    """Turn the constrained factors towards the positive by changes of sign, then take moduli."""
    wanted = structure.non_negative - structure.fixed
    factors = _positive_side(factors, "A", "G", structure)
    if not structure.tied_modes:
        factors = _positive_side(factors, "B", "H", structure)
    if wanted & {"G", "H"} and not structure.fixed & {"G", "H"}:  # a slice may negate both
        weights = factors.G if "G" in wanted else factors.H
        signs = phase(weights.sum(-1))[..., None]
        factors = factors._replace(G=factors.G * signs, H=factors.H * signs)
    return factors._replace(**{name: abs(getattr(factors, name)) for name in wanted})


def _positive_side(factors: Factors, mode: str, weights: str, structure: Structure) -> Factors:
    """Change the signs of the components on one side of F, whose factors have the given names."""
    if "F" in structure.fixed:
        return factors
    spare = []  # the factors whose signs are still open
    for name in (mode, weights):
        if name in structure.fixed:
            continue
        if name in structure.non_negative and name not in structure.twins:
            value = getattr(factors, name)
            signs = phase(value.sum(-2)) if name == mode else common_signs(value)
            factors = _transfer(factors, name, "F", signs, structure)
        else:
            spare.append(name)
    if "F" in structure.non_negative and spare:
        signs = common_signs(factors.F.mT) if mode == "A" else phase(factors.F.sum(-2))
        factors = _transfer(factors, spare[0], "F", signs, structure)
    return factors
