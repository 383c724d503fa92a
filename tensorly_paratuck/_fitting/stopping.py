"""The rule that ends a search."""

from enum import Enum

from .._optimize import tuning
from .model import Model
from .verdict import Run, Verdict


class Standing(Enum):
    """How the best fit so far compares with the noise that the data shows."""

    ONLY_NOISE = "it is exact, or leaves only white noise"
    UNKNOWN = "it cannot be compared with a noise level"
    ABOVE_NOISE = "it is well above the noise level"


def is_over(count: int, limit: int, standing: Standing, verdict: Verdict) -> bool:
    """Whether so many starts suffice. The nearer the best fit is to the noise, the fewer do."""
    if standing is Standing.UNKNOWN:
        return count >= limit or (verdict.is_settled and count > tuning.EARLY * limit)
    # The noise shows that a better fit, or the same one again, is there to find.
    limit = max(limit, tuning.CANDIDATES)
    return count >= limit or (verdict.is_settled and standing is Standing.ONLY_NOISE)


def standing_of(model: Model, best: Run, degenerate: bool) -> Standing:
    """A degenerate fit stands one step lower, since it may be on its way to no minimum at all."""
    floor = model.noise_floor
    exact = best.is_exact or best.loss < tuning.UNRESOLVED**2
    comparable = floor and best.loss >= floor[0] and not model.terms.structure.is_penalised
    if exact or (floor and comparable and best.loss <= floor[1]):
        return Standing.UNKNOWN if degenerate else Standing.ONLY_NOISE
    return Standing.ABOVE_NOISE if comparable or degenerate else Standing.UNKNOWN
