"""The stages of a fit, for every model."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from .._input.stack import Stack
from .._storage.slices import Slices, open_slices
from .._subspaces.compression import total
from .._warnings import ConvergenceWarning, warn
from .checks import fit_warnings
from .loss import has_sigma
from .memory import within_memory
from .model import Factors, Model
from .options import Options
from .outliers import load_with_outliers, shows_outliers
from .progress import Progress
from .robust import Discounted, cleaned, reweighted_fit
from .search import Search
from .stopping import UNRESOLVED

MUCH = 0.25  # of the model's energy: more than outliers, which fall anywhere, would hold


def fit(model: Model, stack: Stack, options: Options) -> Any:
    """The decomposition, with its report and the warnings that it deserves."""
    loss = replace(options.loss, sigma=has_sigma(stack))
    if loss.robust:
        stack = stack.needing_memory("robust=True")
    stack, room = within_memory(stack, model.numbers, options.memory_limit)
    with Progress(model.title, options.verbose) as progress:
        if loss.robust:
            data: Slices = load_with_outliers(stack, model.least_rows)
            problem = cleaned(model.problem(data, options))
        else:
            data = open_slices(stack, model.least_rows, progress.one_pass)
            problem = model.problem(data, options)
        search = Search(problem, options, room, progress)
        winner = search.refine(search.compete())
        discounted = Discounted()
        if loss.robust:
            refit = partial(search.resume, winner)
            discounted = reweighted_fit(problem, data, winner.factors, refit)
        factors = search.problem.canonical(winner.factors)
        result, error = search.problem.result(factors)
        report = search.report(winner, _finite(error, stack.dtype))
        result.report = replace(report, discounted=discounted.entries, options=loss.as_options())
    if not search.halted:
        for message in _outlier_warnings(search, factors, error, discounted):
            warn(message, ConvergenceWarning)
        if loss.robust or loss.sigma:  # the plain error would count what the loss discounts
            weighted_error = math.sqrt(abs(winner.cost) / total(search.problem.data))
            report = replace(report, relative_error=weighted_error)
        for message, category in fit_warnings(model, search, factors, report):
            warn(message, category)
    return result


def _finite(error: float, dtype: str) -> float:
    if not math.isfinite(error):
        raise ValueError(
            f"The factors overflow {dtype}. Scale the data down, or use a wider dtype."
        )
    return error


def _outlier_warnings(
    search: Search, factors: Factors, error: float, discounted: Discounted
) -> Iterator[str]:
    if discounted.energy > MUCH:
        yield (
            f"robust=True discounted {discounted.entries:.1%} of the entries, and they hold "
            f"{discounted.energy:.0%} of the model's energy, so they may be signal. "
            "residuals(data, model).discounted marks them. If they are, leave robust out."
        )
    problem = search.problem
    options = search.options
    if options.loss.robust or problem.data.stack.streamed or not options.limits.n_iter_max:
        return
    if error > UNRESOLVED and shows_outliers(problem.data, *problem.sides(factors)):
        yield (
            "A few entries lie far from the model and hold much of its error, so they may have "
            "drawn the factors to themselves. If they are gross outliers, set robust=True."
        )
