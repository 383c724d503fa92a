"""One scale, sign, rotation and order for the factors that give the same PARAFAC2 slices."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import balanced, matching
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.normalising import common_signs, descending, length, one_if_zero
from .._fitting.trees import each
from .._linalg import abs2, leading_eigenvectors, leading_phase, phase, polar, unit
from .._storage.batches import Batch
from .factors import Factors


def _rescaled(
    factors: Factors, name: str, partners: str, scale: Array, constraints: Constraints
) -> Factors:
    """Multiply a factor's columns by ``scale``, and let the first free partner make up for it."""
    partner = next((other for other in partners if other not in constraints.fixed), None)
    if name in constraints.fixed or partner is None:
        return factors
    if {name, partner} & constraints.non_negative:
        scale = abs(scale)
    scale = scale[:, None]
    values = factors._asdict()
    return factors._replace(**{name: values[name] * scale, partner: values[partner] / scale})


@xp.stage
def canonical(
    factors: Factors,
    batches: tuple[Batch, ...],
    *,
    constraints: Constraints,
    signed: bool,
    keep_signs: bool,
) -> Factors:
    """The canonical form, less the moves that would break a constraint.

    ``signed`` says that some weight is negative, and ``keep_signs`` that the profiles must keep
    their signs.
    """
    constrained_names = constraints.fixed | constraints.non_negative
    columns = factors.C.mT
    factors = _rescaled(factors, "C", "BA", 1 / length(columns), constraints)
    factors = _rescaled(
        factors, "C", "A" if keep_signs else "BA", leading_phase(columns), constraints
    )
    factors = _rescaled(factors, "B", "A", 1 / length(factors.B.mT), constraints)
    if signed and not keep_signs and "A" not in constrained_names:
        signs = common_signs(unit(factors.A))  # each slice has one vote, however large it is
        factors = _rescaled(factors, "A", "B", signs, constraints)
        factors = _positive_slices(factors, batches)
    if not constraints.fixed:
        factors = _permuted(factors, descending(abs2(factors.A).sum(-2)))
    return factors if "B" in constrained_names else _symmetric(factors)


def _positive_slices(factors: Factors, batches: tuple[Batch, ...]) -> Factors:
    """Negate the weights and the projection of each slice whose weights have a negative sum."""
    signs = phase(factors.A.sum(-1))[..., None]
    flips = signs[..., None] * xp.eye(factors.A.shape[-1], signs)
    return factors._replace(A=factors.A * signs, P=factors.turned(flips, batches))


def _permuted(factors: Factors, order: Array) -> Factors:
    """Reorder the components by permutation matrices (n, R, R)."""
    return Factors(factors.A @ order, factors.B @ order, factors.C @ order, factors.P)


def _symmetric(factors: Factors) -> Factors:
    """Only BᵀB is determined, so take for B its symmetric square root."""
    turn = polar(factors.B)
    return factors._replace(B=turn.mT @ factors.B, P=each(lambda P: P @ turn[:, None], factors.P))


def _like_angles(factors: Factors, B: Array, constraints: Constraints) -> Factors:
    """The order and signs in which the angles between the profiles are nearest to B's."""

    def cosines(B: Array) -> Array:
        return unit(B, -2).mT @ unit(B, -2)

    wanted = cosines(B)[None]
    # A component's sorted absolute cosines depend on neither the order nor the signs.
    order = matching(tl.sort(abs(cosines(factors.B)), axis=-2), tl.sort(abs(wanted), axis=-2))
    factors = _permuted(factors, order)
    signs = phase(leading_eigenvectors(cosines(factors.B) * wanted, 1)[..., 0])
    return _rescaled(factors, "C", "B", signs, Constraints(non_negative=constraints.non_negative))


@xp.stage
def constrained(factors: Factors, known: dict[str, Array], *, constraints: Constraints) -> Factors:
    """Factors near the given ones that meet the constraints, with the ``known`` ones in place."""
    if "A" in known and "C" not in known:
        targets = balanced(abs2(known["A"]))[None]
        factors = _permuted(factors, matching(balanced(abs2(factors.A)), targets))
    if known.keys() == {"B"}:
        factors = _like_angles(factors, known["B"], constraints)
    factors = _like_scales(factors, known, constraints)
    if "B" in constraints.non_negative:
        factors = _symmetric(factors)
    values = {name: abs(getattr(factors, name)) for name in constraints.non_negative}
    for name, M in known.items():
        values[name] = M + 0 * getattr(factors, name)  # a copy for each start
    return factors._replace(**values)


def _like_scales(factors: Factors, known: dict[str, Array], constraints: Constraints) -> Factors:
    """The same model, with columns of the known factors' sizes, and C's signs as they must be."""
    free = Constraints()
    if "C" in known:
        sizes = (factors.C * known["C"]).sum(-2) / length(known["C"].mT) ** 2
        factors = _rescaled(factors, "C", "B", 1 / one_if_zero(sizes), free)
    elif "C" in constraints.non_negative:
        factors = _rescaled(factors, "C", "B", phase(factors.C.sum(-2)), free)
    if "A" in known:
        factors = _rescaled(factors, "A", "B", length(known["A"].mT) / length(factors.A.mT), free)
    if "B" in known:
        partner = "C" if "A" in known else "A"
        sizes = length(known["B"].mT) / length(factors.B.mT)
        factors = _rescaled(factors, "B", partner, sizes, free)
    return factors
