"""One scale, sign and order for all the factors that give the same ParaTuck-2 tensor."""

import math

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TINY,
    abs2,
    adjoint,
    descending,
    diagonal,
    flatten,
    leading_phase,
    length,
    one_if_zero,
    phase,
    strongest,
    times_right,
)
from .._optimize.scalings import rescaled
from .factors import ORDER, Factors, Structure, cores, term_energies


@xp.stage
def canonical(factors: Factors, *, structure: Structure) -> Factors:
    """The canonical form, less the moves that would change a known entry or a term."""
    for name in [name for name in ORDER if name in structure.moving]:
        if name in "AB":  # to length one, with the largest entry positive
            columns = getattr(factors, name).mT
            scale = 1 / (length(columns) * leading_phase(columns))
        elif structure.tied_weights:
            scale = _tied_scales(factors.G)
        else:
            scale = _scales(factors.G, factors.H) if name == "G" else _scales(factors.H, factors.G)
        factors = rescaled(structure, factors, name, scale, ORDER)
    return _ordered(_balanced_slices(factors, structure), structure)


def _scales(G: Array, H: Array) -> Array:
    """Scales (n, R) of G that depend only on the products g h, since a slice may trade g for h.

    The sizes give the root mean squares of g_r h_s a geometric mean of one over s. The signs make
    Σ g_r h_s positive in the column of the pivot, the pair (r, s) whose sign is most consistent.
    """
    power = abs2(G).mT @ abs2(H) / G.shape[1]
    products = G.mT @ H
    pivot = strongest(flatten(abs2(products) / (power + TINY))).reshape(products.shape)
    signs = phase((products * pivot.sum(-2, keepdims=True)).sum(-1))
    return tl.exp(-tl.log(one_if_zero(power)).mean(-1) / 2) / signs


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
    terms = [term for name, term in structure.terms if name in "GH"]
    if {"G", "H"} & structure.fixed or not all(term.second_order for term in terms):
        return factors
    sign = leading_phase(G)[..., None]
    if terms:  # which are bounds
        sign = abs(sign)
    marks = np.zeros((G.shape[1], 1), bool)
    marks[list(structure.pinned_slices)] = True
    pinned = xp.asarray(marks, G, "bool")
    if structure.tied_weights:
        G = tl.where(pinned, G, G * phase(sign.real))
        return factors._replace(G=G, H=G)
    scale = sign * tl.sqrt(length(G) / length(H))[..., None]
    nonzero = abs2(G).sum(-1, keepdims=True) * abs2(H).sum(-1, keepdims=True) > 0
    # If g or h is zero, both become so.
    return factors._replace(
        G=tl.where(pinned, G, nonzero * G / scale), H=tl.where(pinned, H, nonzero * H * scale)
    )


def _ordered(factors: Factors, structure: Structure) -> Factors:
    """By falling energy, on each side of F whose components may change places."""
    energies = term_energies(factors)
    sums = [energies.sum(-1), energies.sum(-2)]
    if structure.tied_weights:
        sums = [sums[0] + sums[1]] * 2
    rows, columns = (
        xp.eye(own.shape[-1], own) if structure.keeps_order(side) else descending(own)
        for side, own in zip(structure.sides, sums, strict=True)
    )
    return structure.permuted(factors, rows, columns)


@xp.stage
def degeneracies(factors: Factors, *, structure: Structure) -> Array:
    """Two measures (n, 2) of each model, as multiples of its energy.

    One is the energy of its terms, which grows when they cancel. The other is the largest that a
    term would have if its weights overlapped, which grows when an entry of F runs away.
    """
    if not structure.knows_codes:
        factors = _balanced_slices(factors, structure.loose)
    A, B, M = factors.A, factors.B, cores(factors)
    image = times_right((adjoint(A) @ A)[:, None] @ M, B.mT @ B.conj())
    whole = abs(xp.dot(flatten(M, 3), flatten(image, 3))) + TINY
    largest = xp.largest(flatten(math.prod(structure.norms(factors).values())))[:, 0]
    return tl.stack([term_energies(factors).sum((1, 2)) / whole, largest / whole], axis=-1)
