"""The rule that ends a search."""

from enum import Enum

from .._optimize import tuning
from .model import Model
from .verdict import Run, Verdict


class Standing(Enum):
    """How the best fit so far compares with the noise that the data shows."""

    EXACT = "it is exact, and stands clear of ambiguous fits"
    ONLY_NOISE = "it leaves only white noise, if any"
    UNKNOWN = "it cannot be compared with a noise level"
    DEGENERATE = "it cannot be compared with a noise level, and is degenerate"
    ABOVE_NOISE = "it is well above the noise level"


def is_over(count: int, limit: int, standing: Standing, verdict: Verdict) -> bool:
    """Whether so many starts suffice. The nearer the best fit is to the noise, the fewer do."""
    if standing is Standing.EXACT:  # further starts can only repeat it, so they must be cheap
        return count >= limit or verdict.is_settled or limit <= tuning.FEW_STARTS
    if standing is Standing.UNKNOWN:
        return count >= limit or (verdict.is_settled and count > tuning.EARLY * limit)
    if standing is Standing.DEGENERATE:
        return count >= limit
    # The noise shows that a better fit, or the same one again, is there to find.
    limit = max(limit, tuning.CANDIDATES)
    return count >= limit or (verdict.is_settled and standing is Standing.ONLY_NOISE)


def noise_standing(model: Model, best: Run, degenerate: bool) -> Standing:
    """A degenerate fit stands lower, since it may be on its way to no minimum at all."""
    if is_above_noise(model, best):
        return Standing.ABOVE_NOISE
    # The starts compete without some terms, so those do not keep them from the noise.
    floor = None if model.terms.structure.relaxed.is_penalised else model.noise_floor
    if _is_rounding(best) or (floor and floor[0] <= best.loss <= (1 + tuning.TIE) * floor[1]):
        return Standing.UNKNOWN if degenerate else Standing.ONLY_NOISE
    return Standing.DEGENERATE if degenerate else Standing.UNKNOWN


def is_above_noise(model: Model, run: Run) -> bool:
    """Whether a fit that left only noise would be better by more than a tie."""
    judged = not _is_rounding(run) and not model.terms.structure.is_penalised
    floor = model.noise_floor if judged else None
    return floor is not None and run.loss > (1 + tuning.TIE) * floor[1]


def _is_rounding(run: Run) -> bool:
    return run.is_exact or run.loss < tuning.UNRESOLVED**2
