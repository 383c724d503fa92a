"""One scale, sign, rotation and order for the factors that give the same PARAFAC2 slices."""

from .. import _backend as xp
from .._algebraic.splitting import balanced, matching
from .._backend import Array
from .._linalg import abs2, phase, polar
from .canonical import common_signs, descending, leading_phase, length
from .structure import Structure, Trilinear


def _rescaled(
    factors: Trilinear, name: str, partners: str, scale: Array, structure: Structure
) -> Trilinear:
    """Multiply a factor's columns by ``scale``, and let the first free partner make up for it."""
    partner = next((other for other in partners if other not in structure.fixed), None)
    if name in structure.fixed or partner is None:
        return factors
    scale = (abs(scale) if {name, partner} & structure.non_negative else scale)[:, None]
    values = factors._asdict()
    return factors._replace(**{name: values[name] * scale, partner: values[partner] / scale})


@xp.stage
def canonical(factors: Trilinear, *, structure: Structure, signed: bool) -> Trilinear:
    """The canonical form, less the moves that would break a constraint.

    ``signed`` says that some weight is negative.
    """
    held = structure.fixed | structure.non_negative
    columns = factors.C.mT
    factors = _rescaled(factors, "C", "BA", leading_phase(columns) / length(columns), structure)
    factors = _rescaled(factors, "B", "A", 1 / length(factors.B.mT), structure)
    if signed and "A" not in held:
        factors = _rescaled(factors, "A", "B", common_signs(factors.A), structure)
        signs = phase(factors.A.sum(-1))[..., None]
        flips = signs[..., None] * xp.eye(factors.A.shape[-1], signs)
        factors = factors._replace(A=factors.A * signs, P=factors.turned(flips))
    if not structure.fixed:
        factors = _permuted(factors, descending(abs2(factors.A).sum(-2)))
    return factors if "B" in held else _symmetric(factors)


def _permuted(factors: Trilinear, order: Array) -> Trilinear:
    return Trilinear(factors.A @ order, factors.B @ order, factors.C @ order, factors.P)


def _symmetric(factors: Trilinear) -> Trilinear:
    """Only BᵀB is determined, so take for B its symmetric square root."""
    turn = polar(factors.B)
    return factors._replace(B=turn.mT @ factors.B, P=tuple(P @ turn[:, None] for P in factors.P))


@xp.stage
def constrained(factors: Trilinear, known: dict[str, Array], *, structure: Structure) -> Trilinear:
    """Factors near the given ones that meet the constraints."""
    if "A" in known and "C" not in known:
        targets = balanced(abs2(known["A"]))[None]
        factors = _permuted(factors, matching(balanced(abs2(factors.A)), targets))
    free = Structure()
    if "C" in known:
        sizes = (factors.C * known["C"]).sum(-2) / length(known["C"].mT) ** 2
        factors = _rescaled(factors, "C", "B", 1 / (sizes + (sizes == 0)), free)
    elif "C" in structure.non_negative:
        factors = _rescaled(factors, "C", "B", phase(factors.C.sum(-2)), free)
    if "A" in known:
        factors = _rescaled(factors, "A", "B", length(known["A"].mT) / length(factors.A.mT), free)
    if "B" in known:
        partner = "C" if "A" in known else "A"
        sizes = length(known["B"].mT) / length(factors.B.mT)
        factors = _rescaled(factors, "B", partner, sizes, free)
    elif "B" in structure.non_negative:
        factors = _symmetric(factors)
    folded = {name: abs(getattr(factors, name)) for name in structure.non_negative}
    exact = {name: M + 0 * getattr(factors, name) for name, M in known.items()}
    return factors._replace(**folded, **exact)
