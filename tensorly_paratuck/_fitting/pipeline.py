"""The stages of a fit, for every model."""

import math
from collections.abc import Iterator
from typing import Any

from .._data.slices import open_slices
from .._data.stack import Stack
from .._formats.report import Report
from .._warnings import ConvergenceWarning, warn
from .memory import within_memory
from .model import Doubt, Factors, Model, Problem
from .options import Options
from .progress import Progress
from .search import Search
from .stopping import DEGENERATE, Budget

NOTHING = 1 - 1e-9  # a relative error from which the model is zero, but for rounding


def fit(model: Model, stack: Stack, options: Options) -> Any:
    """The decomposition, with its report and the warnings that it deserves."""
    with Progress(model.title, options.verbose) as progress:
        stack, budget = within_memory(stack, model.numbers, options.memory_limit)
        data = open_slices(stack, model.least_rows, progress.one_pass)
        problem = model.problem(data, options)
        search = _search(problem, options, budget, progress)
        finalists = search.compete()
        winner = search.refine(finalists)
        factors = problem.canonical(winner.factors)
        result, error = problem.result(factors)
        result.report = search.report(winner, _finite(error, stack.dtype))
    for doubt in () if search.halted else _doubts(model, search, factors, result.report):
        warn(*doubt)
    return result


def _search(problem: Problem, options: Options, budget: Budget, progress: Progress) -> Search:
    def watch(factors: Factors) -> bool:
        assert options.callback is not None
        return bool(options.callback(*problem.result(problem.canonical(factors))))

    return Search(problem, options.limits, budget, progress, watch if options.callback else None)


def _finite(error: float, dtype: str) -> float:
    if not math.isfinite(error):
        raise ValueError(
            f"The factors overflow {dtype}. Scale the data down, or use a wider dtype."
        )
    return error


def _doubts(model: Model, search: Search, factors: Factors, report: Report) -> Iterator[Doubt]:
    ratio = search.problem.cancellation(factors)
    if message := _convergence(report, search.limits.n_iter_max, ratio, model.remedies):
        yield message, ConvergenceWarning
    yield from search.problem.doubts(factors, report, search.warm_up)


def _convergence(report: Report, n_iter_max: int, ratio: float, remedies: list[str]) -> str | None:
    if report.relative_error > NOTHING and n_iter_max:
        return "The model explains none of the data. Check that its constraints suit the data."
    if ratio > DEGENERATE:
        advice = f", or set {' or '.join(remedies)}" if remedies else ""
        return (
            f"The fit is degenerate: its components grow and cancel, with {ratio:.3g} times the "
            f"model's energy, so do not interpret them. Lower the rank{advice}."
        )
    if report.converged or not n_iter_max:
        return None
    if report.n_iter >= n_iter_max:
        return (
            f"The fit did not converge in n_iter_max={n_iter_max} iterations. "
            "Raise n_iter_max or tol, or lower the rank."
        )
    return (
        "The fit did not converge: it was still improving, but too slowly for its time or its "
        "passes over the data. To go on, call again with this result as init, or lower tol."
    )
