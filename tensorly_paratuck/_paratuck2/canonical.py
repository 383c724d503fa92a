"""One scale, sign and order for all the factors that give the same ParaTuck-2 tensor."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.normalising import common_signs, descending, length
from .._linalg import TINY, abs2, diagonal, flatten, leading_phase, phase, strongest
from .factors import Factors, Structure, term_energies

# A component's scale can move between the three factors on its side of F.
SIDES = {"A": "AGF", "G": "AGF", "B": "BHF", "H": "BHF"}


@xp.stage
def canonical(factors: Factors, *, structure: Structure) -> Factors:
    """The canonical form, less the moves that would break a constraint."""
    for name in "A" if structure.tied_modes else "AB":
        columns = getattr(factors, name).mT
        factors = rescaled(factors, name, 1 / (length(columns) * leading_phase(columns)), structure)
    if "F" not in structure.fixed and not {"G", "H"} <= structure.fixed:
        G, H = factors.G, factors.H
        scales = _tied_scales(G) if structure.tied_weights else _scales(G, H, structure)
        for name, scale in scales.items():
            factors = rescaled(factors, name, scale, structure)
    return _ordered(_balanced_slices(_common_scale(factors, structure), structure), structure)


def _common_scale(factors: Factors, structure: Structure) -> Factors:
    """With F and a side's weights fixed, one number can still move from that side to the other."""
    for name, others in [("A", "HB"), ("B", "G")]:
        partner = next((other for other in others if other in structure.moving), None)
        if set(SIDES[name]) - structure.fixed == {name} and partner and name in structure.moving:
            entries = flatten(getattr(factors, name))
            size = length(entries) / factors.F.shape[1 + (name == "B")] ** 0.5
            signed = not {name, partner} & structure.non_negative
            scale = (size * leading_phase(entries) if signed else size)[:, None, None]
            moved = {
                name: getattr(factors, name) / scale,
                partner: getattr(factors, partner) * scale,
            }
            return factors._replace(**moved)
    return factors


def rescaled(factors: Factors, name: str, scale: Array, structure: Structure) -> Factors:
    """Multiply a factor's components by ``scale``, and let another factor make up for it."""
    shared = structure.tied_weights and not structure.tied_modes
    # Shared weights scale both sides at once, so they cannot make up for A or B alone.
    others = "F" if shared or name in "GH" else SIDES[name][:0:-1]
    partner = next((other for other in others if other not in structure.fixed), None)
    if name in structure.fixed or partner is None:
        return factors
    if {name, partner} & structure.non_negative:
        scale = abs(scale)
    return _transfer(factors, name, partner, scale, structure)


def _transfer(
    factors: Factors, name: str, partner: str, scale: Array, structure: Structure
) -> Factors:
    values, scale = factors._asdict(), scale[:, None]
    for twin in sorted(structure.with_twins(name)):
        values[twin] = values[twin] * scale
        other = SIDES[twin][SIDES[name].index(partner)]
        values[other] = values[other] / (scale.mT if other == "F" and twin in "AG" else scale)
    return Factors(**values)


def _scales(G: Array, H: Array, structure: Structure) -> dict[str, Array]:
    """Scales that depend only on the products g h, since each slice may trade g against h."""
    power = abs2(G).mT @ abs2(H) / G.shape[1]
    logs = tl.log(power + (power == 0)) / 2
    rows, columns = logs.mean(-1), logs.mean(-2) - flatten(logs).mean(-1)[:, None]
    products = G.mT @ H
    pivot = strongest(flatten(abs2(products) / (power + TINY))).reshape(products.shape)
    column = phase((products * pivot.sum(-2, keepdims=True)).sum(-1))
    row = phase((products * pivot.sum(-1, keepdims=True)).sum(-2))
    corner = phase(flatten(products * pivot).sum(-1))[:, None]
    if "G" in structure.fixed:
        return {"H": tl.exp(-logs.mean(-2)) / row}
    return {
        "G": tl.exp(-rows) * (1 if "H" in structure.fixed else corner) / column,
        "H": tl.exp(-columns) / row,
    }


def _tied_scales(G: Array) -> dict[str, Array]:
    size = length(G.mT) / G.shape[1] ** 0.5
    unit = G / size[:, None]
    products = unit.mT @ unit
    pivot = strongest(abs(products).sum(-1))
    row = phase((products * pivot[..., None]).sum(-2))
    corner = phase((diagonal(products) * pivot).sum(-1))[:, None]
    return {"G": tl.sqrt(corner) / (size * row)}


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
    trade = sign * tl.sqrt(length(G) / length(H))[..., None]
    alive = (abs2(G).sum(-1) * abs2(H).sum(-1) > 0)[..., None]
    return factors._replace(G=alive * G / trade, H=alive * H * trade)


def permuted(factors: Factors, rows: Array, columns: Array) -> Factors:
    """Reorder the components on each side of F by permutation matrices."""
    A, B, F, G, H = factors
    rows, columns = xp.asarray(rows, F), xp.asarray(columns, F)
    return Factors(A @ rows, B @ columns, rows.mT @ F @ columns, G @ rows, H @ columns)


def _ordered(factors: Factors, structure: Structure) -> Factors:
    if all(structure.fixed & set(side) for side in ("AGF", "BHF")):
        return factors
    energies = term_energies(factors)
    sizes = {"AGF": energies.sum(-1), "BHF": energies.sum(-2)}
    if structure.tied_weights:
        sizes = {"ABFGH": sizes["AGF"] + sizes["BHF"]}
    orders = [
        xp.eye(size.shape[-1], size) if structure.fixed & set(names) else descending(size)
        for names, size in sizes.items()
    ]
    return permuted(factors, orders[0], orders[-1])


@xp.stage
def made_non_negative(factors: Factors, *, structure: Structure) -> Factors:
    """Turn the constrained factors towards the positive by changes of sign, then fold them."""
    wanted = structure.non_negative - structure.fixed
    for mode, weights in [("A", "G"), ("B", "H")][: 1 if structure.tied_modes else 2]:
        settled = set(structure.fixed)
        for name in (mode, weights):
            shared = structure.tied_weights and name == "H"
            if name in wanted and "F" not in settled and not shared:
                value = getattr(factors, name)
                signs = phase(value.sum(-2)) if name == mode else common_signs(value)
                factors = _transfer(factors, name, "F", signs, structure)
                settled.add(name)
        spare = [name for name in (mode, weights) if name not in settled]
        if "F" in wanted and spare:
            F = factors.F
            signs = phase(F.sum(-2)) if mode == "B" else common_signs(F.mT)
            factors = _transfer(factors, spare[0], "F", signs, structure)
    for name in [] if {"G", "H"} & structure.fixed else sorted(wanted & {"G", "H"})[:1]:
        signs = phase(getattr(factors, name).sum(-1))[..., None]
        factors = factors._replace(G=factors.G * signs, H=factors.H * signs)
    return factors._replace(**{name: abs(getattr(factors, name)) for name in wanted})
