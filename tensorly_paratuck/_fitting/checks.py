"""The warnings that the outcome of a search deserves: one for each cause."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._formats.report import Report
from .._optimize import tuning
from .._optimize.loss import Terms
from .._optimize.objective import Factors, Named
from .._optimize.ordering import open_orders
from .._optimize.terms import Constraint
from .._storage.in_memory import InMemory
from .._warnings import ConvergenceWarning, UniquenessWarning
from .model import Doubt
from .options import CONTINUE
from .outliers import shows_outliers
from .robust import Discounted
from .search import Search
from .verdict import Run, Verdict

NOTHING = 1 - 1e-9  # a relative error from which the model is zero, but for rounding
MUCH = 0.25  # of the model's energy: more than outliers, which fall anywhere, would hold
SIGNED = 0.1  # of the data's energy in negative entries: more than noise on a positive signal gives
MISSED = 1e-3  # an error on exact data that is more than ill conditioning explains
FAR_ABOVE = 3  # times the error outside the core: more than the noise inside it can add
RIDGES = (0.01, 0.1)  # to advise, in turn

UNFINISHED = {
    "n_iter_max": "The fit did not converge in n_iter_max={n_iter_max} iterations. To go on, call "
    f"the solver again with {CONTINUE}.",
    "effort": "The fit did not converge: it was still improving, but too slowly for data of this "
    f"size. To go on, call the solver again with tol=1e-10, {CONTINUE}.",
    "infeasible": "The fit did not converge to factors that meet all of its constraints at once. "
    "Check that they can hold together, or raise n_iter_max.",
}


def doubts(
    search: Search,
    winner: Run,
    verdict: Verdict,
    report: Report,
    discounted: Discounted,
    free: Run | None,
) -> Iterator[Doubt]:
    options = search.runner.options
    # The plain error would count what the loss discounts.
    weighted = report.options["robust"] or report.options["sigma"]
    error = math.sqrt(abs(winner.loss)) if weighted else report.relative_error

    messages = [_degenerate(winner)] if report.degenerate else []
    if options.n_iter_max:
        # These name the cause of a fit that is far above the free one.
        unsuited = list(_of_the_constraints(winner, error))
        messages += unsuited or ([_far_above(search, report, free)] if free else [])
        messages += _of_the_data(winner, error, discounted)
        if not report.converged:
            messages.append(UNFINISHED[winner.reason].format(n_iter_max=options.n_iter_max))
        if report.replicated is False:
            messages.append(_unreplicated(winner, report, verdict))
    elif options.algebraic and error > max(MISSED, FAR_ABOVE * search.model.noise):
        messages.append(
            f"The algebraic method left an error of {error:.2g}, far above the "
            f"{search.model.noise:.2g} of noise that the data shows. That happens with few slices "
            "to spare, when F has entries near zero, or when the model does not hold. Use "
            'init="auto", and leave n_iter_max at its default.'
        )
    yield from ((message, ConvergenceWarning) for message in messages)
    if not options.warm:  # or else init has set the order
        yield from open_order(winner.factors, search.model.terms, search.model.scaling.known)
    if not search.evidence.is_clear(winner):
        for reason in search.model.ambiguities(winner.factors):
            yield f"Other factors fit equally well: {reason}", UniquenessWarning
    yield from search.model.doubts(winner.factors, search.runner.warm_up)


def open_order(factors: Factors, terms: Terms, known: Named) -> Iterator[Doubt]:
    """One warning, if known entries do not tell which component is which."""
    for name, first, second in itertools.islice(open_orders(factors, terms, known), 1):
        message = (
            f"Other factors fit equally well: the known entries of {name} leave the order of its "
            f"components open, so {first} and {second} may be exchanged, and their other entries "
            "with them. Give known entries that tell the components apart, such as a second "
            "standard with other proportions."
        )
        yield message, UniquenessWarning


def _far_above(search: Search, report: Report, free: Run) -> str:
    structure, options = search.model.request.structure, search.runner.options
    kinds = {
        "constraints": structure.of_kind(Constraint),
        "known entries": search.model.request.known,
    }
    names = " and ".join(name for name, given in kinds.items() if given)
    longer = "leave init and n_starts at their defaults"
    if not options.warm and not options.n_starts:
        longer = "try another random_state"
    _, error = free.model.result(free.canonical())
    return (
        f"The fit has an error of {report.relative_error:.3g}, far above the {error:.3g} of a fit "
        f"without its {names}. Either those do not hold for this data, or the fit is in a local "
        f"minimum. Check them, or {longer}."
    )


def _remedies(winner: Run) -> str:
    """What steadies factors, suits this data, and has not been tried yet."""
    model, request = winner.model, winner.model.request
    remedies = [f"ridge={ridge}" for ridge in RIDGES if ridge > request.options.loss["ridge"]][:1]
    if winner.is_exact or winner.loss < tuning.UNRESOLVED**2:  # which a ridge would only bias
        remedies = []
    unbounded = "non_negative" in request.options.loss and not request.structure.bounds
    if unbounded and model.data.negative_share == 0:
        remedies.append("non_negative=True")
    if not request.known and np.max(request.rank) > 1:  # known factors set the rank
        lower = np.maximum(3 * np.ravel(request.rank) // 4, 1).tolist()
        remedies.append(f"a lower rank such as {tuple(lower) if len(set(lower)) > 1 else lower[0]}")
    return " or ".join(remedies) or "more starts"


def _degenerate(winner: Run) -> str:
    advice = _remedies(winner)
    if (ratio := winner.model.cancellation(winner.factors)) > tuning.DEGENERATE:
        return (
            f"The fit is degenerate: its components grow and cancel, with {ratio:.3g} times the "
            f"model's energy, so do not interpret them. Try {advice}."
        )
    return (
        "The fit is degenerate: entries of F grow without bound while the weights that they "
        f"multiply stop overlapping. Read model.interactions() in place of F, or try {advice}."
    )


def _unreplicated(winner: Run, report: Report, verdict: Verdict) -> str:
    starts = len(report.starts)
    advice = _remedies(winner)
    if verdict.rival is not None:
        finding = f"another start has the same loss, but an agreement of {_floored(verdict.rival)}"
    else:
        finding = (
            f"of {starts} starts, none other reached the same loss and factors (the nearest has an "
            f"agreement of {_floored(report.agreement)})"
        )
        advice = f"{advice}, or search longer with n_starts={4 * starts}"
    return (
        f"The fit was not replicated: {finding}, so another random_state may give other factors. "
        f"stability(data, model) shows which components you can rely on. Try {advice}."
    )


def _floored(agreement: float | None) -> str:
    """Never rounded up to the bar that it missed."""
    return f"{math.floor(100 * (agreement or 0)) / 100:.2f}"


def _of_the_constraints(winner: Run, error: float) -> Iterator[str]:
    """Where the terms plainly do not suit the data."""
    model, structure = winner.model, winner.model.request.structure
    if error > NOTHING:
        yield "The model explains none of the data. Check that its constraints suit the data."
    if structure.is_non_negative and (share := model.data.negative_share or 0.0) > SIGNED:
        yield (
            f"Negative entries hold {share:.0%} of the data's energy, which a model with these "
            "constraints cannot explain, so it explains far less than the data allows. Leave at "
            "least one factor free to take either sign."
        )


def _of_the_data(winner: Run, error: float, discounted: Discounted) -> Iterator[str]:
    """Where the loss does not suit the data."""
    model = winner.model
    if discounted.energy > MUCH:
        yield (
            f"robust=True discounted {discounted.entries:.1%} of the entries, and they hold "
            f"{discounted.energy:.0%} of the model's energy, so they may be signal. "
            "residuals(data, model).discounted marks them. If they are, leave robust out."
        )
    plain = not model.request.options.loss["robust"] and error > tuning.UNRESOLVED
    dense = isinstance(model.data, InMemory)
    if plain and dense and shows_outliers(model.data, *model.sides(winner.factors)):
        yield (
            "A few entries lie far from the model and hold much of its error, so they may have "
            "drawn the factors to themselves. If they are gross outliers, set robust=True."
        )
