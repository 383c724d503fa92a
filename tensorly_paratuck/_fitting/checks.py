"""The warnings that the outcome of a search deserves."""

import math
from collections.abc import Iterator

from .._formats.report import Report
from .._warnings import ConvergenceWarning, UniquenessWarning
from .model import Caveat, Factors, Model
from .search import Search
from .stopping import DEGENERATE

NOTHING = 1 - 1e-9  # a relative error from which the model is zero, but for rounding


def fit_warnings(
    model: Model, search: Search, factors: Factors, report: Report
) -> Iterator[Caveat]:
    remedies = model.remedies if search.options.loss.ridge else ["ridge=1e-3", *model.remedies]
    n_iter_max = search.options.limits.n_iter_max
    own = list(search.plan.caveats(factors, report.relative_error, search.runner.warm_up))
    if report.relative_error > NOTHING and n_iter_max:
        message = "The model explains none of the data. Check that its constraints suit the data."
        yield message, ConvergenceWarning
        return
    messages = []
    ratio = search.problem.cancellation(factors)
    if ratio > DEGENERATE:
        messages.append(_degenerate(ratio, remedies))
    elif n_iter_max and not report.converged:
        messages.append(_unconverged(report, n_iter_max))
    # Where the factors are known not to be unique, more starts would be poor advice.
    not_unique = any(category is UniquenessWarning for _, category in own)
    if report.replicated is False and n_iter_max and not not_unique:
        messages.append(_unreplicated(report, remedies))
    if messages:
        yield " ".join(messages), ConvergenceWarning
    yield from own


def _or_set(remedies: list[str]) -> str:
    return f", or set {' or '.join(remedies)}" if remedies else ""


def _degenerate(ratio: float, remedies: list[str]) -> str:
    return (
        f"The fit is degenerate: its components grow and cancel, with {ratio:.3g} times the "
        f"model's energy, so do not interpret them. Lower the rank{_or_set(remedies)}."
    )


def _unconverged(report: Report, n_iter_max: int) -> str:
    if report.n_iter >= n_iter_max:
        return (
            f"The fit did not converge in n_iter_max={n_iter_max} iterations. "
            "Raise n_iter_max or tol, or lower the rank."
        )
    return (
        "The fit did not converge: it was still improving, but too slowly for data of this size. "
        "To go on, call again with this result as init, or with a lower tol."
    )


def _unreplicated(report: Report, remedies: list[str]) -> str:
    starts = len(report.starts)
    agreement = math.floor(100 * (report.agreement or 0)) / 100  # never up to the bar
    return (
        f"The fit was not replicated: of {starts} starts, the nearest other has an agreement of "
        f"{agreement:.2f} with it, so another random_state may give other factors. "
        "report.component_agreement shows which components to rely on. Try more starts "
        f"(n_starts={4 * starts}) or a lower rank{_or_set(remedies)}."
    )
