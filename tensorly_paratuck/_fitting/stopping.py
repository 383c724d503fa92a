"""Every rule for how many starts to try, and for when to stop.

Effort is measured in estimated seconds, never by the clock, so that a call repeats exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .model import Bounds, Size

CALL_SECONDS, WORK_SECONDS = 2.5e-6, 1e-10  # one array operation; one multiplication in a product

# The most iterations and the tolerance of each phase.
WARM_UP = 12, 1e-3  # on the easier objective that prepares a start
TRIAL = 30, 1e-4  # for every start
LEAD = 120, 1e-6  # for the best start so far
SLOW = 1e-3  # an iteration that removes a smaller share of the cost has nearly stalled
HORIZON = 8  # a start is dropped if so many times its last four gains would not make it the best
UNRESOLVED = 2e-7  # a relative error so small that no noise floor can be measured under it
LARGE_RESIDUAL = 1e-5  # the share of the energy from which a cost found by subtraction meets tol

BATCH = 4  # starts that run side by side, while that costs little more than one
BATCH_NUMBERS = 2**20  # per start, beyond which a batch outgrows the processor's cache
MOST_STARTS = 80  # the hardest planted problems in the benchmarks need about as many
AGREEMENT = 1e-4  # costs within this share belong to one minimum
AGREEING_BATCHES = 3
SEARCH_SECONDS = 2.0  # spent on a search that could still remove all of the cost

FINALISTS = 4
FINAL_MARGIN = 0.02  # a start whose coarse cost is within this share of the best may overtake it
MOST_ROUNDS = 10  # of compressing and descending, on data that is dear to read
DEGENERATE = 100  # the components' energy over the model's, from which they count as cancelling


def estimated_seconds(calls: int, work: float) -> float:
    return calls * CALL_SECONDS + work * WORK_SECONDS


class Limits(NamedTuple):
    n_iter_max: int
    tol: float
    n_starts: int | None


@dataclass
class Budget:
    """The memory that a fit's steps may use, and the effort that they have taken."""

    numbers: float
    spent: float = 0.0


class History(NamedTuple):
    """The host's record of one start."""

    costs: tuple[float, ...]  # from iteration 0 on
    progress: float = math.inf  # the share of the cost that the last iteration removed or promised
    restarted: bool = False  # whether the slices were tried afresh since progress got slow
    seconds: float = 0.0

    def then(self, cost: float, progress: float, restart: bool, seconds: float) -> "History":
        restarted = progress < SLOW and (restart or self.restarted)
        return History((*self.costs, cost), progress, restarted, self.seconds + seconds)

    def stalled(self, tol: float, outside: float = 0.0) -> bool:
        """``tol`` is a share of the whole cost, which includes what lies ``outside`` the level."""
        cost = self.costs[-1]
        return not cost or (self.restarted and self.progress * cost < tol * (cost + outside))

    def hopeless(self, bar: float) -> bool:
        costs = self.costs
        return len(costs) > 5 and costs[-1] - HORIZON * (costs[-5] - costs[-1]) > bar


def batch_size(size: Size, budget: Budget) -> int:
    numbers = size.numbers + size.gauss_newton_numbers
    return BATCH if numbers < min(BATCH_NUMBERS, budget.numbers / BATCH) else 1


class Trial(NamedTuple):
    """The best cost of one batch of starts."""

    cost: float
    starts: int  # tried so far
    spent: float  # so far


def enough_starts(trials: Sequence[Trial], bounds: Bounds, energy: float, suspect: bool) -> bool:
    """Whether more starts are unlikely to pay. ``suspect`` speaks of the best one's factors."""
    best, last = min(trial.cost for trial in trials), trials[-1]
    if best < UNRESOLVED**2 * energy or last.starts >= MOST_STARTS:
        return True
    if bounds.noise[0] <= best <= bounds.noise[1] and not suspect:
        return True
    room = max(0.0, 1 - bounds.least / best)
    # Starts of one batch are too much alike for their agreement to count.
    agreeing = sum(trial.cost <= best * (1 + AGREEMENT) for trial in trials)
    if agreeing >= AGREEING_BATCHES and last.starts >= 16 and bounds.least:
        return True
    return last.spent > SEARCH_SECONDS * room**0.5


def noise_bounds(rest: float, within: int, beyond: int, bias: float) -> Bounds:
    """Bounds from the ``rest`` outside a core, and the noise's degrees of freedom in and beyond it.

    The counts hold to first order, so however large they are, the share ``bias`` stays in doubt.
    """
    if min(beyond, within) < 10:  # too few for a variance
        return Bounds(rest)
    deviation = max(math.sqrt(2 / within + 2 / beyond), bias)  # of a ratio of chi-squares
    low, high = (rest * (1 + within / beyond * (1 + z * deviation)) for z in (-5, 2))
    return Bounds(max(rest, low), (low, high))
