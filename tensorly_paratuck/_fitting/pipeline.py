"""A whole fit, for every model."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from .._formats.report import Report
from .._input.devices import on_device
from .._input.reading import opened
from .._input.stack import Layout, Stack
from .._optimize.structure import Structure
from .._storage.memory import within_memory
from .._storage.slices import Slices, has_sigma, open_slices
from .._warnings import warn
from . import robust
from .checks import doubts
from .matching import matched_cosines
from .model import Model
from .monitor import Monitor
from .options import Options
from .outliers import load_with_outliers
from .request import Request
from .restrictions import far_better_free_fit, is_far_above
from .runs import Runner
from .search import Search
from .verdict import CONVERGED, Run, Verdict


def solve(
    kind: type[Model], tensor: Any, layout: Layout, rank: Any, ties: Structure, options: Options
) -> Any:
    """What a solver returns."""
    given = options.arguments
    reading = {name: given[name] for name in ("mask", "sigma", "by", "layer", "mask_var")}
    with (
        opened(tensor, layout, **reading) as original,
        on_device(original, given["device"], given["callback"]) as (stack, callback, returned),
        closing(Monitor(ties.title, given["verbose"], callback)) as monitor,
    ):
        result = returned(fit(kind, *kind.checked(stack, rank, ties, options), monitor))
    return (result, list(result.report.errors)) if given["return_errors"] else result


def fit(kind: type[Model], request: Request, stack: Stack, monitor: Monitor) -> Any:
    """The decomposition with its report, after the warnings that it deserves."""
    model, runner, data = _loaded(kind, request, stack, monitor)
    search = Search(model, runner)
    winner, verdict, free = _searched(search)
    winner.factors = winner.canonical()
    result, error = winner.model.result(winner.factors)
    if not math.isfinite(error):
        raise ValueError(
            f"The factors overflow {stack.dtype}. Scale the data down, or use a wider dtype."
        )

    discounted = robust.Discounted()
    if runner.reweigh:
        discounted = robust.discounted(data, winner.model, winner.factors)
    result.report = _report(search, winner, verdict, error, discounted.entries)

    if not monitor.halted:
        monitor.call(result, error)
        for message, category in doubts(search, winner, verdict, result.report, discounted, free):
            warn(message, category)
    return result


def _searched(search: Search) -> tuple[Run, Verdict, Run | None]:
    """The winner and its verdict, and a free fit if the winner stays far above that."""
    options = search.runner.options
    winner, verdict = search.best()
    free = far_better_free_fit(search, winner)
    if free and not options.warm and not options.n_starts:
        winner, verdict = search.further(free, lambda run: not is_far_above(run, free))
    return winner, verdict, free if free and is_far_above(winner, free) else None


def _loaded(
    kind: type[Model], request: Request, stack: Stack, monitor: Monitor
) -> tuple[Model, Runner, Slices]:
    """The model that the starts compete on, what runs its descents, and the data as it is."""
    options = request.options
    least_rows = request.rank if stack.layout.ragged else 0
    if options.loss["robust"]:
        stack = stack.needing_memory("robust=True")
    stack, room = within_memory(stack, partial(kind.numbers, request), options.memory_limit)
    if not options.loss["robust"]:
        model = kind.of(request, open_slices(stack, least_rows, monitor.one_pass))
        return model, Runner(options, model.energy, room, monitor), model.data
    data = load_with_outliers(stack, least_rows)
    model = robust.cleaned(kind.of(request, data))
    reweigh = partial(robust.reweighted, data)
    return model, Runner(options, model.energy, room, monitor, reweigh), data


def _report(
    search: Search, winner: Run, verdict: Verdict, error: float, discounted: float
) -> Report:
    """``error`` is that of the winner's factors as they are returned."""
    model, runs = winner.model, search.runs
    errors = (*(math.sqrt(abs(loss)) for loss in winner.losses[:-1]), error)
    report = Report(
        relative_error=error,
        errors=errors,
        converged=winner.reason in CONVERGED,
        stop_reason=winner.reason,
        n_iter=len(errors) - 1,
        start=winner.start.kind,
        start_errors=tuple(error if run is winner else math.sqrt(abs(run.loss)) for run in runs),
        starts=tuple(run.start.kind for run in runs),
        missing=model.data.stack.missing,
        fixed=tuple(sorted(model.request.structure.fixed)),
        replicated=verdict.replicated or None,
        discounted=discounted,
        options=model.request.options.loss | {"sigma": has_sigma(model.data.stack)},
        degenerate=search.evidence.is_degenerate(winner),
        coupling_gap=model.coupling_gap(winner.factors),
    )
    others = [run for run in runs if winner.is_independent_of(run) and run.loss < math.inf]
    if not others:
        return report
    nearest = max(others, key=partial(search.evidence.agreement, winner))
    shared = [name for name in model.SHARED if name not in model.request.structure.twins]
    pairs = ([getattr(run.factors, name)[0] for run in (winner, nearest)] for name in shared)
    return replace(
        report,
        replicated=verdict.replicated,
        agreement=search.evidence.agreement(winner, nearest),
        component_agreement=tuple(cosine for pair in pairs for cosine in matched_cosines(*pair)),
    )
