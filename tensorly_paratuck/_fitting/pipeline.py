"""The stages of a fit, for every model."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from .._input.stack import Stack
from .._storage.slices import open_slices
from .._warnings import ConvergenceWarning, warn
from .checks import fit_warnings
from .loss import reweighted, screened, shows_outliers
from .memory import within_memory
from .model import Factors, Model
from .options import Options
from .progress import Progress
from .search import Search
from .stopping import UNRESOLVED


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


def _doubts(
    model: Model, search: Search, factors: Factors, result: Any
) -> Iterator[tuple[str, type[Warning]]]:
    problem, loss, n_iter_max = search.problem, search.options.loss, search.limits.n_iter_max
    error = result.report.relative_error
    suspicious = (
        n_iter_max and error > UNRESOLVED and not (loss.robust or problem.data.stack.streamed)
    )
    if suspicious and shows_outliers(problem.data, *problem.sides(factors)):
        message = (
            "A few entries lie far from the model and hold much of its error, so they may have "
            "drawn the factors to themselves. If they are gross outliers, set robust=True."
        )
        yield message, ConvergenceWarning
    yield from fit_warnings(model, search, factors, result.report)
