"""The stages of a fit, for every model."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from .._data.slices import open_slices
from .._data.stack import Stack
from .._formats.report import Report
from .._warnings import ConvergenceWarning, warn
from .loss import reweighted, screened, shows_outliers
from .memory import within_memory
from .model import Doubt, Factors, Model
from .options import Options
from .progress import Progress
from .search import Search
from .stopping import DEGENERATE, UNRESOLVED

NOTHING = 1 - 1e-9  # a relative error from which the model is zero, but for rounding


def fit(model: Model, stack: Stack, options: Options) -> Any:
    """The decomposition, with its report and the warnings that it deserves."""
    stack = stack.needing_memory("robust=True") if options.loss.robust else stack
    stack, budget = within_memory(stack, model.numbers, options.memory_limit)
    with Progress(model.title, options.verbose) as progress:
        data = open_slices(stack, model.least_rows, progress.one_pass)
        problem = screened(model.problem(data, options), options.loss)
        search = Search(problem, options, budget, progress)
        finalists = search.compete()
        winner = search.refine(finalists)
        if options.loss.robust:
            reweighted(problem, data, winner.factors, partial(search.resume, winner))
        factors = problem.canonical(winner.factors)
        result, error = problem.result(factors)
        result.report = search.report(winner, _finite(error, stack.dtype))
    for doubt in () if search.halted else _doubts(model, search, factors, result):
        warn(*doubt)
    return result


def _finite(error: float, dtype: str) -> float:
    if not math.isfinite(error):
        raise ValueError(
            f"The factors overflow {dtype}. Scale the data down, or use a wider dtype."
        )
    return error


def _doubts(model: Model, search: Search, factors: Factors, result: Any) -> Iterator[Doubt]:
    problem, loss, n_iter_max = search.problem, search.options.loss, search.limits.n_iter_max
    ratio, error = problem.cancellation(factors), result.report.relative_error
    remedies = ["ridge=1e-3"] * (not loss.ridge) + model.remedies
    if message := _convergence(result.report, n_iter_max, ratio, remedies):
        yield message, ConvergenceWarning
    suspicious = (
        n_iter_max and error > UNRESOLVED and not (loss.robust or problem.data.stack.streamed)
    )
    if suspicious and shows_outliers(problem.data, *problem.sides(factors)):
        message = (
            "A few entries lie far from the model and hold much of its error, so they may have "
            "drawn the factors to themselves. If they are gross outliers, set robust=True."
        )
        yield message, ConvergenceWarning
    yield from problem.doubts(factors, result.report, search.warm_up)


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
