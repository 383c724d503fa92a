"""Whether a fitted model's factors are unique."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import equilibrated
from .._algebraic.conditions import Condition, conditions, gap
from .._algebraic.routes import Route
from .._families import known_factors
from .._fitting.options import recorded
from .._formats.tensors import Model
from .._input.reading import By
from .._linalg import energy, flatten, one_if_zero, outer, unit
from .._paratuck2.factors import Factors, Structure, cores, term_energies
from .._paratuck2.linearisation import linearised
from .._paratuck2.uniqueness import can_mix, proportional_blocks
from .._storage.slices import open_slices
from .cases import Case, case_of
from .covariance import covariance_of
from .fitted import fitted_data, refuse_flexible, unreplicated
from .residuals import relative_error

LARGEST_LIFTING = 3000  # rows of Φ up to which a full singular value decomposition is bearable
NULL = 1e-8  # relative singular values under this count as zero
CLEAR_GAP = 5.0  # between singular values; noise alone seldom leaves one so wide
SINGULAR = 1e-13  # an eigenvalue of the scaled Gauss-Newton matrix that can only be rounding
MOST_WORK = 5e10  # multiplications, or some seconds, beyond which the local check is skipped

Blocks: TypeAlias = dict[str, tuple[tuple[int, ...], ...]]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What could be shown about a model's uniqueness, up to the scale and order of components.

    Attributes
    ----------
    unique : bool or None
        ``True`` if the data meets conditions that allow only one decomposition, ``False`` if
        other factors give the same model, and ``None`` if neither was shown.
    reasons : tuple of str
        The findings, as sentences.
    spectra : dict of str to numpy.ndarray
        The singular values of each matrix that was examined, relative to its largest.
    expected_ranks : dict of str to int
        The rank that uniqueness calls for in each.
    gaps : dict of str to float
        The last singular value within that rank, over the next one or the level of noise.
    blocks : dict of str to tuple
        Under ``"A"`` and ``"B"`` (``"C"`` for PARAFAC2), the groups of columns of which
        proportional rows or columns of F determine only the span.
    """

    unique: bool | None
    reasons: tuple[str, ...]
    spectra: dict[str, np.ndarray]
    expected_ranks: dict[str, int]
    gaps: dict[str, float]
    blocks: Blocks

    def __repr__(self) -> str:
        verdicts = {
            True: "The factors are unique, up to scale and order.",
            False: "The factors are not unique.",
            None: "Uniqueness is neither shown nor ruled out.",
        }
        return "\n".join([verdicts[self.unique], *self.reasons])


def diagnose(
    tensor: Any,
    model: Model,
    *,
    mask: Any = None,
    sigma: Any = None,
    robust: bool | None = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    fixed: Mapping[str, Any] | Iterable[str] | None = None,
) -> Diagnosis:
    """Check whether other factors could explain the data as well as the model's do.

    With enough slices this checks the paper's rank conditions on the data, each to within the
    model's error. Otherwise, or if they fail, it looks for directions in which the factors can
    move without changing the model. Signs are not taken into account. A ParaTuck-2 model whose
    G equals its H is judged as one with shared weights. With missing or discounted entries,
    uniqueness can be ruled out but not shown.

    Parameters
    ----------
    tensor
        The data, in any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    mask, sigma, by, layer, mask_var : optional
        As they were given to the solver. If the fit had a mask or ``sigma``, a call without warns.
    robust : bool, optional
        Whether outliers get little weight. The default follows the fit.
    fixed : dict or names, optional
        The factors that are known, with NaN for their free entries. The default follows the fit.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> model = tlp.random_paratuck2((6, 6, 40), rank=(3, 2), random_state=0)
    >>> tlp.diagnose(model.to_tensor(), model).unique
    True
    """
    refuse_flexible(model, "diagnose")
    with fitted_data(
        model, tensor, mask=mask, sigma=sigma, robust=robust, by=by, layer=layer, mask_var=mask_var
    ) as fitted:
        data = fitted.slices
        incomplete = data.stack.mask is not None or fitted.discounted > 0
        if data.weighted and not incomplete:  # a matrix has its rank whatever its entries' noise
            data = open_slices(replace(data.stack, sigma=None), int(data.stack.layout.ragged))
        case = case_of(model, data, known_factors(model, fixed))
        terms = [term for own in recorded(model).get("constraints", {}).values() for term in own]
        restricted = not all(term.second_order for term in terms)
        diagnosis = _judged(
            case, relative_error(data, model), incomplete, data.stack.exact, restricted
        )
    if sentence := unreplicated(model):
        return replace(diagnosis, reasons=(*diagnosis.reasons, sentence))
    return diagnosis


def _judged(
    case: Case, error: float, incomplete: bool, exact: float, restricted: bool
) -> Diagnosis:
    structure = case.structure
    _, R, S = case.factors.F.shape
    route = structure.route((R, S), structure.symmetric)
    linear = _code_conditions(case.factors, structure, exact)
    obstacle = _obstacle(route, case.core.shape, incomplete, bool(linear))
    if obstacle:
        examined = case.unfoldings
    else:
        white, _ = equilibrated(case.core, tied=structure.tied_modes)
        examined = linear or case.unfoldings + conditions(white.core, route)
    noise = error / len(case.core) ** 0.5 if linear else error  # a regression averages the slices
    gaps = {c.name: gap(c.values, c.rank, max(noise, 1e-3 * exact)) for c in examined}
    reasons = [obstacle] if obstacle else [_sentence(c, gaps[c.name]) for c in examined]
    reasons.append(f"The model's relative error is {error:.2g}.")

    blocks, flaws = _proportional(case, exact)
    shown = not (obstacle or flaws) and min(gaps.values()) >= CLEAR_GAP
    local = None if shown else _local(case)
    if not shown and not local:
        reasons.append(
            "The check of local uniqueness was skipped: it would take long at this rank."
        )
    elif local:
        jacobian, local_flaws = local
        examined = [*examined, jacobian]
        gaps[jacobian.name] = gap(jacobian.values, jacobian.rank, SINGULAR**0.5)
        flaws += local_flaws
        if not flaws:
            proviso = " given complete data" if incomplete else ""
            reasons.append(
                f"The factors are locally unique{proviso}: the Gauss-Newton matrix has full rank "
                "beyond the scaling ambiguities. Distant factors may still fit as well."
            )
    # The checks see known entries, but not what an inequality or a penalty may determine.
    if flaws and restricted:
        reasons.append(
            "The fit's constraints or penalties may remove this freedom. stability tests that."
        )
    return Diagnosis(
        unique=(None if restricted else False) if flaws else shown or None,
        reasons=(*flaws, *reasons),
        spectra={c.name: xp.to_numpy(c.values) / (float(c.values[0]) or 1) for c in examined},
        expected_ranks={c.name: c.rank for c in examined},
        gaps=gaps,
        blocks=blocks,
    )


def _code_conditions(factors: Factors, structure: Structure, exact: float) -> list[Condition]:
    """With G and H known, regression gives every term F_rs a_r b_sᵀ if the codes have full rank."""
    if not structure.knows_codes or structure.tied_weights:
        return []
    codes = unit(flatten(outer(factors.G, factors.H))[0], 0)
    values = xp.singular_values(codes)
    if len(values) < codes.shape[1] or values[-1] < NULL * values[0]:
        return []
    norms = term_energies(factors)[0] ** 0.5
    weakest_component = min(float(norms.sum(axis).min()) for axis in (0, 1))
    if weakest_component < exact * norms.max():
        return []
    return [Condition("codes", values, codes.shape[1])]


def _proportional(case: Case, exact: float) -> tuple[Blocks, list[str]]:
    """The groups of components that proportional rows or columns of F mix, and a sentence each."""
    groups = proportional_blocks(case.factors.F, case.structure.tied_weights, exact)
    blocks: Blocks = {}
    flaws = []
    sides = zip(("rows", "columns"), case.structure.sides, strict=True)
    for name, found, (lines, side) in zip(case.names, groups, sides, strict=False):
        blocks[name] = tuple(found) if can_mix(case.structure, side) else ()
        flaws += [
            f"The {lines} {group} of {'BᵀB' if name == 'C' else 'F'} are proportional, so only "
            f"the span of those columns of {name} is determined."
            for group in blocks[name]
        ]
    return blocks, flaws


def _obstacle(route: Route, shape: tuple[int, ...], incomplete: bool, linear: bool) -> str | None:
    """Why the rank conditions cannot be checked."""
    if incomplete:
        return "The rank conditions need complete data, and some entries are missing or discounted."
    K, needed = shape[0], route.slices_needed
    size = max(route.order(K, noisy=True), (route.numbers_held(K, True) / 10) ** 0.5)
    obstacles = {
        "The rank conditions do not cover a rank above the size of a slice.": (
            tuple(shape[1:]) != (route.R, route.S)
        ),
        "No rank condition is known for shared weights at rank 2.": (
            route.name == "shared" and route.R == 2
        ),
        f"The rank conditions need {needed} slices, and there are {K}.": needed > K,
        "The lifting is too large at this rank to check the rank conditions.": (
            size > LARGEST_LIFTING and not route.trivial
        ),
    }
    return next((why for why, applies in obstacles.items() if applies and not linear), None)


def _sentence(condition: Condition, gap: float) -> str:
    is_symbol = condition.name[0] in "ΦP" or condition.name[-1].isdigit()
    name = condition.name if is_symbol else f"the {condition.name}"
    finding = "is" if gap >= CLEAR_GAP else "is not clearly"
    kernel = len(condition.values) - condition.rank
    size = f", for a kernel of dimension {kernel}" if condition.name.startswith("P_") else ""
    return f"The rank of {name} {finding} {condition.rank}{size}, with a gap of {gap:.3g}."


def _local(case: Case) -> tuple[Condition, list[str]] | None:
    """The Jacobian over the shared factors once the weights are eliminated, and its flaws.

    The result is ``None`` if that would take too long.
    """
    structure = case.structure
    sizes = energy(cores(case.factors))[0] ** 0.5
    present = sizes > NULL * sizes.max()
    gains = present / one_if_zero(sizes)  # equal slices, so that none hides the others
    linear = linearised(case.factors, structure, case.movable, gains, None)
    shared, weights = linear.free()
    if (math.prod(case.core.shape) + 5 * len(shared)) * len(shared) ** 2 > MOST_WORK:
        return None
    found = covariance_of(linear)

    rank = max(round(float(shared.sum())) - structure.scalings(*case.factors.F.shape[1:]), 0)
    deficit = rank - int((found.spectrum > SINGULAR).sum())
    values = tl.flip(abs(found.spectrum), axis=0) ** 0.5 if rank else 1 + 0 * sizes[:1]
    # A slice may trade scale between g and h, unless a known weight forbids that.
    unpinned = ~np.isin(range(len(sizes)), list(structure.pinned_slices))
    trades = xp.asarray(unpinned & ({"G", "H"} <= set(structure.moving)), sizes)
    loose = int((present & (found.own_ranks < weights.sum(1) - trades)).sum())
    flaws = []
    if deficit > 0:
        flaws.append(
            f"The Gauss-Newton matrix has a rank deficit of {deficit} beyond the scaling "
            "ambiguities, so the factors can move without changing the model."
        )
    if loose:
        flaws.append(f"In {loose} slices the weights can move without changing the model.")
    return Condition("Jacobian", values, rank), flaws
