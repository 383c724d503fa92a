"""One scale, sign, rotation and order for the factors that give the same PARAFAC2 slices."""

from .. import _backend as xp
from .._linalg import (
    abs2,
    descending,
    leading_eigenvectors,
    leading_phase,
    length,
    phase,
    polar,
    unit,
)
from .._optimize.scalings import rescaled
from .._optimize.trees import each
from .factors import Factors
from .structure import Structure


@xp.stage
def canonical(factors: Factors, *, structure: Structure, signed: bool) -> Factors:
    """The canonical form, less the moves that would change a known entry or a term.

    ``signed`` says that some weight is negative.
    """
    for name in "CB":
        factors = rescaled(structure, factors, name, 1 / length(getattr(factors, name).mT), "CBA")
    factors = rescaled(structure, factors, "C", leading_phase(factors.C.mT), "CAB")
    if (signed or "B" in structure.fixed) and not any(map(structure.restricts, "AP")):
        factors = _positive_weights(factors, structure)
    elif signed and not structure.restricts("P"):  # where only whole columns may change sign
        factors = rescaled(structure, factors, "A", phase(factors.A.sum(-2)), "CAB")
    if not structure.keeps_order(structure.NAMES):
        order = descending(abs2(factors.A).sum(-2))
        factors = structure.permuted(factors, order, order)
    return factors if structure.restricts("B") else symmetric(factors)


def _positive_weights(factors: Factors, structure: Structure) -> Factors:
    """Give each slice's weights one sign as far as the components can, and then a positive sum."""
    rows = unit(factors.A)  # each slice has one vote, however large it is
    signs = phase(leading_eigenvectors(rows.mT @ rows, 1)[..., 0])
    signs = signs * phase((rows.sum(-2) * signs).sum(-1))[:, None]
    factors = rescaled(structure, factors, "A", signs, "CAB")

    return structure.slices_scaled(factors, phase(factors.A.sum(-1)))


def symmetric(factors: Factors) -> Factors:
    """Only BᵀB is determined, so take for B its symmetric square root."""
    turn = polar(factors.B)
    return factors._replace(B=turn.mT @ factors.B, P=each(lambda P: P @ turn[:, None], factors.P))
