"""From a portfolio of starts to the best fit: race them on a core, then finish on the data."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .. import _backend as xp
from .._formats.report import Report
from .loop import Descent, Problem, Track, join
from .progress import Progress

BATCH = 4  # starts that run side by side
RACE_STEPS, RACE_TOL = 30, 1e-4  # what every start gets
LEADER_STEPS, LEADER_TOL = 120, 1e-6  # what the best so far gets
FINAL_MARGIN = 0.02  # a start whose cost is within this share of the best may yet overtake it
AGREEMENT = 1e-4  # costs within this share count as one minimum
UNRESOLVED = 2e-7  # a relative error so small that the noise floor cannot be measured


def _same(factors: Any) -> Any:
    return factors


class Level(NamedTuple):
    """The problem on the data itself, or on a compressed copy of it."""

    problem: Problem
    outside: float = 0.0  # the cost of what the copy leaves out
    expand: Callable[[Any], Any] = _same  # factors, from this level to the data's coordinates
    reduce: Callable[[Any], Any] = _same  # and back


class Batch(NamedTuple):
    """Starts of one kind, drawn in the data's coordinates when their turn comes."""

    kind: str
    size: int
    draw: Callable[[], Any]


class Limits(NamedTuple):
    n_iter_max: int
    tol: float
    n_starts: int | None


class Task(NamedTuple):
    """One fit, as the search sees it."""

    arena: Level  # where the starts compete
    batches: Iterable[Batch]
    energy: float  # of the data
    exact: float  # the relative error that counts as zero
    floor: tuple[float, float] = (0.0, 0.0)  # the costs between which only noise is left
    doubtful: Callable[[Any], bool] = lambda _: False  # factors to search on from, even there
    least_starts: int = 1  # how many it takes before their agreement ends the search
    deeper: Callable[[Any], Level] | None = None  # a level nearer the data, around given factors
    rounds: int = 1  # how many such levels to visit at most


class Entrant(NamedTuple):
    number: int
    heat: int  # the number of the first start in its batch
    descent: Descent  # of this start alone

    @property
    def cost(self) -> float:
        return self.descent.costs[0]


@dataclass
class Search:
    """Runs a task. ``watch`` sees the best factors and error so far, and may call a halt."""

    task: Task
    limits: Limits
    progress: Progress
    watch: Callable[[Any, float], bool] | None = None
    halted: bool = False
    kinds: list[str] = field(default_factory=list)
    histories: list[list[float]] = field(default_factory=list)  # each start's true costs
    leader: tuple[float, Level, Descent] | None = None

    def run(self) -> tuple[Any, Report]:
        """The best factors, as a batch of one in the data's coordinates."""
        index, factors, converged = self._finish(self._race())
        errors = tuple(self._error(cost) for cost in self.histories[index])
        finals = tuple(self._error(history[-1]) for history in self.histories)
        kinds = tuple(self.kinds)
        report = Report(errors[-1], errors, converged, len(errors) - 1, kinds[index], finals, kinds)
        return factors, report

    def _error(self, cost: float) -> float:
        return math.sqrt(cost / self.task.energy)

    def _is_exact(self, cost: float) -> bool:
        return self._error(cost) <= self.task.exact

    def _race(self) -> list[Entrant]:
        """Every start worth keeping, the best first."""
        entrants: list[Entrant] = []
        failure = None
        for batch in self.task.batches:
            first = len(self.kinds)
            self.kinds += [batch.kind] * batch.size
            self.histories += [[math.inf] for _ in range(batch.size)]
            self.progress.starts(len(self.kinds))
            try:
                entrants += self._heat(batch, first, entrants[0].cost if entrants else math.inf)
            except xp.numerical_errors() as error:
                failure = error
            entrants.sort(key=lambda entrant: entrant.cost)
            if entrants and (self.halted or self._enough(entrants)):
                break
            entrants = entrants[: 4 * BATCH]
        if not entrants:
            raise ValueError(
                "Every start failed numerically. Try a lower rank, or another init or random_state."
            ) from failure
        return entrants

    def _heat(self, batch: Batch, first: int, best: float) -> list[Entrant]:
        arena, limits = self.task.arena, self.limits
        descent = Descent.start(arena.problem, arena.problem.measure(arena.reduce(batch.draw())))
        self._show(arena, descent)
        tol = max(limits.tol, RACE_TOL)
        self._descend(arena, descent, min(RACE_STEPS, limits.n_iter_max), tol, best)
        entrants = [Entrant(first + i, first, descent.only(i)) for i in range(batch.size)]
        front = min(entrants, key=lambda entrant: entrant.cost)
        steps, tol = min(LEADER_STEPS, limits.n_iter_max), max(limits.tol, LEADER_TOL)
        self._descend(arena, front.descent, steps, tol, best * (1 - AGREEMENT))
        for index, _, alone in entrants:
            self.histories[index] = [cost + arena.outside for cost in alone.tracks[0].costs]
        return [entrant for entrant in entrants if math.isfinite(entrant.cost)]

    def _enough(self, entrants: list[Entrant]) -> bool:
        """Whether more starts are unlikely to beat these."""
        task = self.task
        best = entrants[0].cost + task.arena.outside
        if self._is_exact(best):
            return True
        if self.limits.n_starts is not None:
            return False
        # Starts of one batch are too much alike for their agreement to count.
        agreeing = {e.heat for e in entrants if e.cost - entrants[0].cost <= AGREEMENT * best}
        tried = len(self.kinds) >= task.least_starts
        if tried and len(agreeing) >= 3:
            return True
        if self._error(best) < UNRESOLVED:
            return True
        at_floor = task.floor[0] <= best <= task.floor[1]
        return at_floor and not task.doubtful(entrants[0].descent.point.factors)

    def _finish(self, entrants: list[Entrant]) -> tuple[int, Any, bool]:
        """Take the best distinct minima to convergence, level by level."""
        task, limits, finalists = self.task, self.limits, self._finalists(entrants)
        level, (index, _, descent) = task.arena, entrants[0]
        if task.deeper is None and len(finalists) == 1:
            self._descend(level, descent, limits.n_iter_max, limits.tol)
            self.histories[index] = [cost + level.outside for cost in descent.tracks[0].costs]
            return index, level.expand(descent.point.factors), self._converged(level, descent)
        indices = [entrant.number for entrant in finalists]
        factors = level.expand(join(*(entrant.descent.point.factors for entrant in finalists)))
        for _ in range(task.rounds):
            before = self.histories[index][-1]
            if self.halted or self._is_exact(before) or self._steps_left(index) <= 0:
                return index, level.expand(descent.point.factors), self._is_exact(before)
            level = task.deeper(factors) if task.deeper else level
            index, descent = self._final_heat(level, factors, indices)
            factors, indices = level.expand(descent.point.factors), [index]
            settled = before - self.histories[index][-1] <= max(limits.tol, LEADER_TOL) * before
            if settled:
                break
        return index, factors, self._converged(level, descent) and (settled or task.rounds == 1)

    def _steps_left(self, index: int) -> int:
        return self.limits.n_iter_max - (len(self.histories[index]) - 1)

    def _finalists(self, entrants: list[Entrant]) -> list[Entrant]:
        outside, chosen = self.task.arena.outside, entrants[:1]
        bar = (entrants[0].cost + outside) * (1 + FINAL_MARGIN) - outside
        for entrant in entrants[1:]:
            distinct = entrant.cost > chosen[-1].cost + AGREEMENT * (chosen[-1].cost + outside)
            if distinct and entrant.cost <= bar and len(chosen) < BATCH:
                chosen.append(entrant)
        return chosen

    def _final_heat(self, level: Level, factors: Any, indices: list[int]) -> tuple[int, Descent]:
        problem, tol = level.problem, self.limits.tol
        descent = Descent.start(problem, problem.measure(level.reduce(factors)), 1e-4)
        if len(indices) > 1:
            steps = min(LEADER_STEPS, *map(self._steps_left, indices))
            self._descend(level, descent, steps, max(tol, LEADER_TOL))
        winner = min(range(len(indices)), key=lambda i: descent.costs[i])
        tracks, descent = list(descent.tracks), descent.only(winner)
        self._descend(level, descent, self._steps_left(indices[winner]), tol)
        tracks[winner] = descent.tracks[0]
        for index, track in zip(indices, tracks, strict=True):
            self.histories[index] += [cost + level.outside for cost in track.costs[1:]]
        return indices[winner], descent

    def _converged(self, level: Level, descent: Descent) -> bool:
        cost = descent.costs[0]
        if self._is_exact(cost + level.outside) or not cost:
            return True
        return descent.tracks[0].stalled(self.limits.tol * (1 + level.outside / cost))

    def _descend(
        self, level: Level, descent: Descent, steps: int, tol: float, bar: float = math.inf
    ) -> None:
        """Step until a start is exact, or each has stalled or cannot reach the best cost."""
        while descent.steps < steps and not self.halted:
            best = min(descent.costs)
            if self._is_exact(best + level.outside) or not math.isfinite(best):
                return
            # What lies outside the level is part of the cost that ``tol`` is a share of.
            share = tol * (1 + level.outside / best) if best else math.inf
            if all(t.stalled(share) or _hopeless(t, min(best, bar)) for t in descent.tracks):
                return
            descent.step()
            self._show(level, descent)

    def _show(self, level: Level, descent: Descent) -> None:
        best = min(range(len(descent.tracks)), key=lambda i: descent.costs[i])
        cost = descent.costs[best] + level.outside
        if self.leader is None or cost <= self.leader[0]:
            alone = descent.only(best) if self.watch else descent
            self.leader = cost, level, alone
        cost, level, alone = self.leader
        self.progress.step(self._error(cost))
        if self.watch and math.isfinite(cost):
            self.halted = self.watch(level.expand(alone.point.factors), self._error(cost))


def _hopeless(track: Track, bar: float) -> bool:
    """Whether a start would miss the bar even if it kept its recent pace for a long time."""
    costs = track.costs
    return len(costs) > 5 and costs[-1] - 8 * (costs[-5] - costs[-1]) > bar
