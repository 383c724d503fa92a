"""Whether a fit's constraints and known entries cost far more than they should.

A fit that is far above the free one is either a local minimum or rests on a wrong assumption.
Agreement between starts does not rule that out, since all of them may be led to the same minimum.
"""

import math
from dataclasses import replace

from .._optimize import tuning
from .._optimize.terms import Penalty
from .model import Model
from .monitor import Monitor
from .search import Search
from .verdict import Run


def far_better_free_fit(search: Search, winner: Run) -> Run | None:
    """A fit without the constraints and known entries, if the winner's error is far above its."""
    model, runner, structure = search.model, search.runner, search.model.request.structure
    free = _freed(model)
    # With only the slices' weights unknown, a poor fit is a finding about those slices.
    regression = set(structure.moving) <= set(structure.PER_SLICE)
    if free.request.structure == structure or regression:
        return None
    if not runner.options.n_iter_max or runner.monitor.halted:
        return None
    # A fit near the noise needs no comparison. A known factor would distort that estimate.
    noise = (model if structure.fixed.isdisjoint(model.SHARED) else free).noise
    # Nor does a strong penalty call for one. It raises the error, whether or not the bounds hold.
    only_bounds = not structure.projections and not model.request.known
    if not _is_far_above(winner, noise) or (only_bounds and _penalty(winner) > noise**2):
        return None

    n_starts = min(runner.options.n_starts or 2, 2)
    options = replace(
        runner.options, init="auto", n_starts=n_starts, n_iter_max=tuning.FREE_ITERATIONS
    )
    free = replace(free, request=replace(free.request, options=options))
    quiet = Monitor(structure.title, verbose=False, callback=None)
    found, _ = Search(free, replace(runner, options=options, monitor=quiet)).best()
    return found if is_far_above(winner, found) else None


def is_far_above(run: Run, free: Run) -> bool:
    return _is_far_above(run, _error(free))


def _is_far_above(run: Run, error: float) -> bool:
    return _error(run) > max(tuning.FAR_ABOVE_FREE * error, tuning.ROUNDED_DATA)


def _error(run: Run) -> float:
    """The root of a run's loss without its penalties."""
    return math.sqrt(abs(run.loss - _penalty(run)))


def _penalty(run: Run) -> float:
    terms = run.model.terms
    if not terms.structure.of_kind(Penalty):
        return 0.0
    return float(terms.penalties(run.factors)[0].cost[0]) / terms.energy


def _freed(model: Model) -> Model:
    """The penalties stay, since a user who sets one means to give up some of the fit."""
    structure = model.request.structure
    free = replace(structure.loose, terms=tuple(structure.of_kind(Penalty)))
    request = replace(model.request, structure=free, known={}, movable={}, init={})
    return replace(model, request=request)
