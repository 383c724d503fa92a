"""Why a search stops, and why each of its descents does.

Effort depends on the problem's size alone, never on the clock, so that a call repeats exactly.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

# The search.
SEARCH_WORK = 2.8e8  # over the work of one iteration, this gives the most starts
FEWEST_STARTS, MOST_STARTS = 2, 80
EARLY = 0.2  # the share of the most starts within which two may share a poor minimum by chance
MOST_FINALISTS = 4
SAME_FACTORS = 0.9  # the factor match score from which two starts have found the same factors
TIE = 2e-3  # costs tie within this share of the cost, or of the explained energy if that is less
DEAD_HEAT = 1e-6  # and within this share they are equal
DEGENERATE = 100  # the components' energy over the model's, from which they count as cancelling

# A descent.
SLOW = 1e-3  # an iteration that removes a smaller share of the cost has nearly stalled
HORIZON = 8  # a start is dropped if so many times its last four gains would not make it the best
WINDOW = 8  # iterations over which a crawl is judged; half as many where they are dear
CRAWL = 0.1  # gains that shrink less than this from one half of the window to the next are a crawl
NEGLIGIBLE = 3e-4  # the share of the cost that a crawl must gain in the window, on a large problem
LARGE_WORK = 4e7  # of a gradient; smaller problems wait longer,
SMALL = 0.07  # but none longer than one of this share of that work
DEAR_WORK = 2e8  # of a gradient, beyond which a crawl must gain ever more or be given up
WORTHWHILE = 1e-2  # but this share always suffices
LEAST_ROUND = 1e-5  # the share under which no round repays its pass over the data
DEFAULT_TOL = 1e-8
UNRESOLVED = 2e-7  # a relative error so small that no noise floor can be measured under it
LARGE_RESIDUAL = 1e-5  # the share of the energy from which a cost found by subtraction meets tol


Noise: TypeAlias = Literal["reached", "missed", "unknown"]  # of the floor that white noise leaves


class Limits(NamedTuple):
    n_iter_max: int
    tol: float
    n_starts: int | None


class Standing(NamedTuple):
    """What is known of the best start so far."""

    noise: Noise
    replicated: bool = False  # an independent start has tied with it, with the same factors
    dead_heat: bool = False  # one has the very same cost, whatever its factors
    degenerate: bool = False


def search_is_over(best: Standing, starts: int, most: int) -> bool:
    """The rule for ``n_starts=None``. The most starts end any search, and so does an exact fit."""
    if best.noise != "unknown":
        return best.noise == "reached"
    if starts <= EARLY * most or best.degenerate:
        return False
    return best.replicated or best.dead_heat


def exact_search_is_over(exact_fits: int, degenerate: bool) -> bool:
    """Other exact fits may be easier to read than a degenerate one."""
    return not degenerate or exact_fits >= MOST_FINALISTS


def most_starts(work: float) -> int:
    """For a problem whose iteration takes so many multiplications."""
    return min(max(round(SEARCH_WORK / work), FEWEST_STARTS), MOST_STARTS)


def most_finalists(starts: int) -> int:
    """How many unlike minima may be refined, since the data can rank them unlike its core."""
    return min(math.ceil(EARLY * starts), MOST_FINALISTS)


def tie_with(cost: float, energy: float) -> float:
    """The highest cost that ties with this one, on data of this energy."""
    return cost + TIE * min(cost, abs(energy - cost))


def noise_floor(rest: float, within: int, beyond: int, bias: float) -> tuple[float, float] | None:
    """The costs between which only white noise is left.

    ``rest`` is the energy outside the data's core. ``within`` and ``beyond`` count the degrees of
    freedom that the noise keeps inside and outside it. They hold to first order, so however large
    they are, the share ``bias`` stays in doubt.
    """
    if min(beyond, within) < 10:  # too few for a variance
        return None
    deviation = max(math.sqrt(2 / within + 2 / beyond), bias)  # of a ratio of chi-squares
    inside = rest * within / beyond
    return rest + inside * (1 - 5 * deviation), rest + inside * (1 + 2 * deviation)


class Tolerance(NamedTuple):
    """When a descent has converged."""

    tol: float  # the share of the whole cost that an iteration must gain
    work: float  # of a gradient
    outside: float = 0.0  # the part of the whole cost that the descent does not see
    rounding: float = 0.0  # the cost under which a descent may only be following rounding errors

    @property
    def window(self) -> int:
        return WINDOW if self.work < DEAR_WORK else WINDOW // 2

    @property
    def negligible(self) -> float:
        """The share that a crawl must gain. Small problems and tight tolerances wait longer."""
        size = max(self.work / LARGE_WORK, SMALL) ** 2
        return NEGLIGIBLE * min(min(size, 1.0) * self.tol / DEFAULT_TOL, 1.0)

    def loosened(self) -> "Tolerance":
        """For a descent that may leave what is negligible to the next one."""
        return self._replace(tol=max(self.tol, self.negligible / WINDOW))

    @property
    def worthwhile(self) -> float:
        """The share that a crawl must gain to repay its work."""
        impatience = (self.work / DEAR_WORK) ** 2 * min(self.tol / DEFAULT_TOL, 1.0)
        return min(NEGLIGIBLE * impatience, WORTHWHILE)


class History(NamedTuple):
    """The host's record of one start on one subproblem."""

    costs: tuple[float, ...]  # from iteration 0 on
    progress: float = math.inf  # the share of the cost that the last iteration removed or predicted
    restarted: bool = False  # whether the slices were tried afresh since progress got slow

    def then(self, cost: float, progress: float, restart: bool) -> "History":
        if restart and 0 < self.costs[-1] < math.inf:  # which the step's own progress leaves out
            progress = max(progress, 1 - cost / self.costs[-1])
        restarted = progress < SLOW and (restart or self.restarted)
        return History((*self.costs, cost), progress, restarted)

    def converged(self, tolerance: Tolerance) -> bool:
        cost = self.costs[-1]
        whole = cost + tolerance.outside
        racing_to_zero = len(self.costs) <= 3 or cost <= self.costs[-4] / 2
        if not cost or (whole < tolerance.rounding and not racing_to_zero):
            return True
        if not self.restarted:
            return False
        if min(self.progress * cost, self._next_gain()) < tolerance.tol * whole:
            return True
        return self._crawl(tolerance.window) < tolerance.negligible * whole

    def too_dear(self, tolerance: Tolerance) -> bool:
        """Whether to give up a crawl, unconverged."""
        return self._crawl(tolerance.window) < tolerance.worthwhile * (
            self.costs[-1] + tolerance.outside
        )

    def hopeless(self, bar: float) -> bool:
        """Whether the descent is too slow to bring its cost down to ``bar``."""
        if len(self.costs) <= 5:
            return False
        recent_gain = self.costs[-5] - self.costs[-1]
        return self.costs[-1] - HORIZON * recent_gain > bar

    def _next_gain(self) -> float:
        """If the gains fall fast, a bound on the next one, which saves an iteration to see it."""
        if len(self.costs) < 4 or self.progress >= SLOW / 100:
            return math.inf
        first, second, gained = _gains(self.costs[-4:])
        last = self.progress * self.costs[-2]  # a step that overshot gained less than was there
        fast = gained > 0 and last < CRAWL * second and second < CRAWL * first
        return last**2 / second if fast else math.inf

    def _crawl(self, window: int) -> float:
        """The gain of the last window, if the descent crawls, as it does where no best fit exists.

        A descent whose gains shrink quickly will soon meet ``tol`` itself.
        """
        if len(self.costs) <= window:
            return math.inf
        first, second = _gains(self.costs[-1 - window :: window // 2])
        return first + second if second >= CRAWL * first else math.inf


def _gains(costs: Sequence[float]) -> list[float]:
    return [before - after for before, after in itertools.pairwise(costs)]
