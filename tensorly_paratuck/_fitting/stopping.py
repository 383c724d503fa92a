"""Every rule for how many starts to try, and for when to stop.

Effort is measured in estimated seconds, never by the clock, so that a call repeats exactly.
"""

import itertools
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
FAST = 0.1  # the ratio of successive gains under which the next one can be foretold
HORIZON = 8  # a start is dropped if so many times its last four gains would not make it the best
UNRESOLVED = 2e-7  # a relative error so small that no noise floor can be measured under it
HALVING = 3  # iterations within which a descent that races to zero halves its cost
LARGE_RESIDUAL = 1e-5  # the share of the energy from which a cost found by subtraction meets tol

# Where no best fit exists, gains shrink ever more slowly and tol is never met. A descent crawls if
# the last third of its iterations gained more than CRAWL times the third before.
CRAWL = 0.1
LONG_DESCENT = 0.2  # seconds after which a crawl whose last third gained too little has converged
NEGLIGIBLE = 3e-4  # that share of the cost, at the default tol; it shrinks with √tol
DEFAULT_TOL = 1e-8
DEAR_DESCENT = 0.5  # seconds after which it must gain ever more, or be given up
DEAR_ITERATIONS = 90  # but not before so many iterations, which high ranks need to get anywhere
WORTHWHILE = 0.02  # and a gain of this share of what could be gained at all always suffices

BATCH = 4  # starts that run side by side, while that costs little more than one
BATCH_WORK = 8e6  # of a gradient, from which a batch takes as long as its starts one by one
AGREEMENT, AGREEING_BATCHES = 1e-4, 3  # costs within this share belong to one minimum
# Real data has no known floor, and further starts soon gain under 0.1%. A search of it gets these
# seconds, or with a rugged model the second figure.
SEARCH_SECONDS = 0.2, 0.55
# While no second batch has come near the best, more may pay. Starts this cheap then go on longer.
CHEAP_START, UNREPLICATED_SECONDS = 0.06, 3.0
# If the data is a model plus white noise, a fit above the floor is a local minimum. The search
# then goes on to the most starts, or past the seconds to the least. The hardest planted problems
# in the benchmarks need as many.
PLANTED_STARTS, PLANTED_SECONDS = (8, 80), 5.0
PLANTED_AGREEMENT = 16  # starts before which their agreement may be chance
PLANTED_ROOM = 0.75  # a fit that could lose this share of its cost is treated the same way

RIDGE_BIAS = 1.1  # times a ridge's penalty: by so much it may raise the best cost

FINALISTS = 4
FINAL_MARGIN = 0.02  # a start whose coarse cost is within this share of the best may overtake it
FINISH_SECONDS = 0.15  # for taking further finalists to convergence
TIE = 2e-3  # of the cost, or 0.1% of the error: within this, a readable fit wins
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
    """The host's record of one start on one level."""

    costs: tuple[float, ...]  # from iteration 0 on
    progress: float = math.inf  # the share of the cost that the last iteration removed or promised
    restarted: bool = False  # whether the slices were tried afresh since progress got slow
    seconds: float = 0.0  # on this level and those before
    iterations: int = 0  # likewise

    def then(self, cost: float, progress: float, restart: bool, seconds: float) -> "History":
        restarted = progress < SLOW and (restart or self.restarted)
        return History(
            (*self.costs, cost), progress, restarted, self.seconds + seconds, self.iterations + 1
        )

    def converged(self, tol: float, outside: float = 0.0, rounding: float = 0.0) -> bool:
        """``tol`` is a share of the whole cost, which includes what lies ``outside`` the level.

        Under the cost ``rounding``, a descent that is not racing to zero only follows rounding.
        """
        cost, whole = self.costs[-1], self.costs[-1] + outside
        if not cost or (self.restarted and self.progress * cost < tol * whole):
            return True
        if self.restarted and self._next_gain() < tol * whole:
            return True
        if whole < rounding and len(self.costs) > HALVING and cost > self.costs[-1 - HALVING] / 2:
            return True
        long = self.seconds > LONG_DESCENT
        return long and self._crawl() < _negligible(tol) * whole

    def given_up(self, tol: float, outside: float, least: float) -> bool:
        """Whether a crawl no longer repays its time. No cost can fall under ``least``."""
        whole, patience = self.costs[-1] + outside, (self.seconds / DEAR_DESCENT) ** 4
        bar = min(_negligible(tol) * patience * whole, WORTHWHILE * (whole - least))
        return patience > 1 and self.iterations >= DEAR_ITERATIONS and self._crawl() < bar

    def hopeless(self, bar: float) -> bool:
        costs = self.costs
        return len(costs) > 5 and costs[-1] - HORIZON * (costs[-5] - costs[-1]) > bar

    def _next_gain(self) -> float:
        """If the gains fall fast, a bound on the next one, which saves an iteration to see it."""
        gains = [before - after for before, after in itertools.pairwise(self.costs[-3:])]
        fast = len(gains) == 2 and 0 < gains[1] < FAST * gains[0]
        return gains[1] ** 2 / gains[0] if fast and self.progress < LEAD[1] * 10 else math.inf

    def _crawl(self) -> float:
        """The gain of the last third of the iterations, if the descent crawls."""
        third = (len(self.costs) - 1) // 3
        first, second, last = (self.costs[-1 - at * third] for at in (2, 1, 0))
        return (
            second - last if third >= 2 and second - last > CRAWL * (first - second) else math.inf
        )


def _negligible(tol: float) -> float:
    return NEGLIGIBLE * min(1.0, tol / DEFAULT_TOL) ** 0.5


def batch_size(size: Size, budget: Budget) -> int:
    numbers = size.numbers + size.gauss_newton_numbers
    return BATCH if size.gradient < BATCH_WORK and BATCH * numbers < budget.numbers else 1


class Trial(NamedTuple):
    """The best cost of one batch of starts."""

    cost: float
    iterations: int  # that it took
    starts: int  # tried so far
    spent: float  # so far


def enough_starts(trials: Sequence[Trial], bounds: Bounds, energy: float, suspect: bool) -> bool:
    """Whether more starts are unlikely to pay. ``suspect`` speaks of the best one's factors."""
    best, (*_, starts, spent) = min(trial.cost for trial in trials), trials[-1]
    # Near zero, a crawl may have stalled short of an exact fit. A quick descent has met the noise.
    tiny = [trial for trial in trials if trial.cost < UNRESOLVED**2 * energy]
    if len(tiny) >= AGREEING_BATCHES or any(trial.iterations <= TRIAL[0] for trial in tiny):
        return True
    if bounds.noise[0] <= best <= bounds.noise[1] and not suspect:
        return True
    # Starts of one batch are too much alike for their agreement to count.
    near = best + min(AGREEMENT * best, AGREEMENT**0.5 * abs(best - bounds.least))
    agreed = sum(trial.cost <= near for trial in trials) >= AGREEING_BATCHES
    if not bounds.white and bounds.least > (1 - PLANTED_ROOM) * best:
        next_batch = spent / starts * (BATCH if len(trials) > 2 else 1)  # the first come singly
        replicated = sum(trial.cost <= best * (1 + TIE) for trial in trials) > 1
        if bounds.rugged and spent < CHEAP_START * starts and not replicated:
            return spent > UNREPLICATED_SECONDS
        return agreed or spent + next_batch / 2 > SEARCH_SECONDS[bounds.rugged]
    noiseless = bounds.white and not bounds.least  # which promises an exact fit
    if agreed and (starts >= PLANTED_AGREEMENT or spent > DEAR_DESCENT) and not noiseless:
        return True
    return starts >= PLANTED_STARTS[spent < PLANTED_SECONDS]


def noise_bounds(rest: float, within: int, beyond: int, bias: float) -> Bounds:
    """Bounds from the ``rest`` outside a core, and the noise's degrees of freedom in and beyond it.

    The counts hold to first order, so however large they are, the share ``bias`` stays in doubt.
    """
    if min(beyond, within) < 10:  # too few for a variance
        return Bounds(rest)
    deviation = max(math.sqrt(2 / within + 2 / beyond), bias)  # of a ratio of chi-squares
    low, high = (rest * (1 + within / beyond * (1 + z * deviation)) for z in (-5, 2))
    return Bounds(max(rest, low), (low, high))


def raised(bounds: Bounds, penalty: float) -> Bounds:
    """The bounds on a cost that includes about this penalty, which also biases the fit a little."""
    low, high = bounds.noise
    noise = (low, high + RIDGE_BIAS * penalty) if high else bounds.noise
    return bounds._replace(least=bounds.least + penalty, noise=noise)
