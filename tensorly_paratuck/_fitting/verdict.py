"""Whether a fit was replicated: a pure function of finished runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._optimize import tuning
from .._optimize.objective import Factors
from .model import Model, Start

CONVERGED = ("exact", "tol", "slow")  # the reasons to stop that count as convergence
ABANDONED = ("matched", "pruned", "failed")  # and those that leave a run where it stands


@dataclass(eq=False)
class Run:
    """One start and what became of it."""

    start: Start
    model: Model  # with the weights of its last stage
    factors: Factors = None  # in the data's coordinates
    losses: list[float] = field(default_factory=list)  # as shares of the data's energy
    reason: str = "failed"  # why its last descent ended
    parent: "Run | None" = None  # of whose factors its start is a perturbation

    @property
    def loss(self) -> float:
        return self.losses[-1] if self.losses else math.inf

    @property
    def is_exact(self) -> bool:
        return abs(self.loss) <= self.model.exact**2

    @property
    def tie(self) -> float:
        """The highest loss that ties with this run's. Fits to within rounding all tie."""
        margin = tuning.TIE * min(self.loss, abs(1 - self.loss))
        return max(self.loss + margin, self.model.exact**2, tuning.UNRESOLVED**2)

    def canonical(self) -> Factors:
        """The factors exactly within their constraints, and in canonical form."""
        return self.model.canonical(self.model.terms.projected(self.factors)[0])

    @property
    def ancestor(self) -> "Run":
        return self.parent.ancestor if self.parent else self

    def is_independent_of(self, other: "Run") -> bool:
        """Two runs prove nothing if they share an ancestor, or if neither has any randomness."""
        first, second = self.ancestor, other.ancestor
        return first is not second and (first.start.random or second.start.random)


class Verdict(NamedTuple):
    replicated: bool | None
    rival: float | None = None  # the agreement of a run with the same loss, but other factors

    @property
    def is_settled(self) -> bool:
        """Whether more starts could change it only by finding a lower loss."""
        return bool(self.replicated) or self.rival is not None


def judge(
    winner: Run,
    finished: Sequence[Run],
    agreement: Callable[[Run, Run], float],
    is_proven: Callable[[Run], bool],
) -> Verdict:
    """Whether an independent run reached the same factors, and none reached others as good.

    Where many factors fit equally well, some of many runs would lie near the winner by chance. A
    fit that is proven to be the only one needs no other run.
    """
    tied = [run for run in finished if run is not winner and run.loss <= winner.tie]
    rounding = max(winner.model.exact, tuning.UNRESOLVED / 10) ** 2
    noise = winner.loss / winner.model.data.stack.entries  # the variance of one entry
    for run in tied:
        excess = run.loss - winner.loss
        equal = excess <= max(tuning.EQUAL_LOSS * winner.loss, rounding)
        if equal or excess <= tuning.INSIGNIFICANT * noise:
            score = agreement(winner, run)
            if score < (tuning.SAME_MINIMUM if equal else tuning.SAME_FACTORS):
                return Verdict(False, score)
    independent = filter(winner.is_independent_of, tied)
    repeated = any(agreement(winner, run) >= tuning.SAME_FACTORS for run in independent)
    return Verdict(repeated or is_proven(winner))
