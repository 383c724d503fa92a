"""The warnings that the outcome of a search deserves."""

from collections.abc import Iterator

from .._formats.report import Report
from .._warnings import ConvergenceWarning
from .model import Doubt, Factors, Model
from .search import Search
from .stopping import DEGENERATE

NOTHING = 1 - 1e-9  # a relative error from which the model is zero, but for rounding


def fit_warnings(model: Model, search: Search, factors: Factors, report: Report) -> Iterator[Doubt]:
    remedies = ["ridge=1e-3"] * (not search.options.loss.ridge) + model.remedies
    ratio = search.problem.cancellation(factors)
    if message := _convergence(report, search.limits.n_iter_max, ratio, remedies):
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
