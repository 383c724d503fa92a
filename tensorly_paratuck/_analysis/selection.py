"""Choosing a rank, or the strength of a penalty, by fitting several."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl

from .._arguments import Seed, generator, integer, rank_pair
from .._backend import Array
from .._families import LAYOUTS
from .._fitting.matching import matched_cosines
from .._fitting.options import MEMORY_LIMIT
from .._formats.tensors import Model
from .._input.arrays import in_memory
from .._input.reading import By, opened
from .._input.stack import LAST, Stack, cropped
from .._linalg import abs2
from .._solvers.paratuck2 import paratuck2
from .._storage.memory import COPIES
from .._warnings import ConvergenceWarning, recorded_warnings, warn
from ..metrics import core_consistency
from .condensing import Condensed, condensed
from .holding_out import by_columns, by_entries
from .matching import Vectors, vectors_of, weight_names
from .resampling import draw_halves, resampled_axis, shapes_profiles
from .stability import Stability, judged, refit

# Most candidates have a wrong rank, where a long search is wasted.
BRIEF = {"n_starts": 6, "n_iter_max": 100, "tol": 1e-6}
# Entries times rank from which even that takes seconds, and the options from there on.
LARGE = 2e6
BRIEFER = {"n_starts": 1, "n_iter_max": 20, "tol": 1e-5}
CLOSE = 0.1  # the share by which a simpler candidate's held-out cost may exceed the least
STRENGTHS = ("ridge", "smoothness", "coupling", "constraints")  # these take lists of candidates
CONSISTENT = 90  # per cent: the core consistency of a PARAFAC2 model whose rank is not too high
ADVICE = {
    "degenerate": "It is degenerate, so do not interpret it. Compare strengths of the ridge.",
    "not converged": "Its short search did not converge. Fit it again with the solver's defaults.",
    "unstable": "Under half of its components are reliable. Try a penalty or a lower rank.",
    "inconsistent": "Its core consistency is low, so its rank is probably too high to interpret.",
}


@dataclass(frozen=True, eq=False, repr=False)
class RankComparison:
    """Fits of several candidates. The tuples have one entry per candidate, in the order given.

    Attributes
    ----------
    best : int or (int, int)
        The lowest rank whose held-out error is not clearly above the smallest. A candidate with
        a problem is passed over if one without predicts as well.
    best_index : int
        The position of the best candidate. Among the settings at the best rank whose squared
        held-out error is within 10% of the smallest, it has the most reliable components.
    ranks : tuple
    settings : tuple of dict
        The candidate's value of each option that was given as a list.
    errors : tuple of float
        The relative error of the fit to all the data.
    held_out_errors : tuple of float
        The relative error on entries that were hidden from a second fit, weighted as the loss
        weighs them.
    stabilities : tuple of Stability
        Which components recur in fits to random halves of the data.
    agreements : tuple of float
        The mean cosine between the matched columns of the shared factors in fits to two
        complementary halves, as the median over such pairs. Near 1, the factors replicate.
    problems : tuple of str
        The first that applies of ``"degenerate"``, ``"not converged"``, ``"unstable"`` (under half
        of the components are reliable) and ``"inconsistent"`` (a core consistency under 90, where
        another candidate reaches that), or an empty string.
    models : tuple
        The fits to all the data.
    core_consistencies : tuple of float or None
        Of those fits in per cent, for PARAFAC2.
    """

    best: Any
    ranks: tuple[Any, ...]
    errors: tuple[float, ...]
    held_out_errors: tuple[float, ...]
    agreements: tuple[float, ...]
    models: tuple[Model, ...]
    core_consistencies: tuple[float, ...] | None = None
    settings: tuple[dict[str, Any], ...] = ()
    stabilities: tuple[Stability, ...] = ()
    problems: tuple[str, ...] = ()
    best_index: int | None = None

    @property
    def n_reliable(self) -> tuple[int, ...]:
        """The number of reliable components of each candidate."""
        return tuple(found.n_reliable for found in self.stabilities)

    def __repr__(self) -> str:
        best = self.ranks.index(self.best) if self.best_index is None else self.best_index
        columns = {
            "rank": self.ranks,
            **{name: [own[name] for own in self.settings] for name in (*self.settings, {})[0]},
            "error": [f"{error:.4g}" for error in self.errors],
            "held out": [f"{error:.4g}" for error in self.held_out_errors],
            "reliable": self.n_reliable,
            "agreement": [f"{agreement:.3f}" for agreement in self.agreements],
            "core consistency": [f"{value:.4g}" for value in self.core_consistencies or ()],
            "problem": self.problems if any(self.problems) else (),
            "": ["best" * (at == best) for at in range(len(self.ranks))],
        }
        texts = [[title, *map(str, cells)] for title, cells in columns.items() if cells]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in texts]
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def compare_ranks(
    tensor: Any,
    ranks: Iterable[Any] | int,
    solver: Callable[..., Any] = paratuck2,
    *,
    held_out: float = 0.1,
    n_resamples: int = 10,
    resample: str = "auto",
    mask: Any = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    random_state: Seed = 0,
    **options: Any,
) -> RankComparison:
    """Fit each candidate, and judge it by hidden entries and by the stability of its components.

    Parameters
    ----------
    tensor
        In any form that the solver takes. Sparse and on-disk data is compressed once for all the
        ranks, and judged as :doc:`large_data` says.
    ranks : iterable or int
        The candidates, each as the solver takes it. Give one rank to compare only strengths.
    solver : :func:`paratuck2`, :func:`dedicom` or :func:`parafac2`
    held_out : float
        The share of the observed entries to hide. For DEDICOM an entry is hidden with its mirror.
    n_resamples, resample
        As for :func:`stability`. Every candidate is fitted to the same halves.
    mask : optional
        1 for observed and 0 for missing entries.
    by : column name or array, optional
        Split one table's rows into slices by this key; see :doc:`input`.
    layer, mask_var : optional
        The layer and the variables of an AnnData to read, as in scanpy.
    random_state : int, RandomState, Generator or None
    **options
        Passed to the solver. ``ridge``, ``smoothness``, ``coupling`` and ``constraints`` may be
        lists of candidates, and every combination is then tried at every rank. The search is short:
        ``n_starts=6, n_iter_max=100, tol=1e-6`` unless given, and for large data
        ``n_starts=1, n_iter_max=20, tol=1e-5``. So refit the chosen candidate with the defaults.

    Returns
    -------
    RankComparison

    Warns
    -----
    ConvergenceWarning
        If the best candidate has a problem. The solver's own warnings are not shown.
    """
    if not 0 < held_out < 1:
        raise ValueError(f"held_out must be a share between 0 and 1, not {held_out}.")
    count = integer(n_resamples, "n_resamples", least=2)
    base = getattr(solver, "func", solver)  # of a functools.partial
    if isinstance(base, type) or base is tl.decomposition.parafac2 or not callable(base):
        raise TypeError("solver must be this package's function paratuck2, dedicom or parafac2.")
    rng = generator(random_state)
    options = {"random_state": int(rng.integers(2**31))} | getattr(solver, "keywords", {}) | options
    given = {"mask": mask, "sigma": None, "by": by, "layer": layer, "mask_var": mask_var}
    reading = {name: options.pop(name, value) for name, value in given.items()}
    ranks, settings = _candidates(ranks, options)
    sizes = [math.prod(rank_pair(rank)) for rank in ranks]
    R, S = map(max, zip(*map(rank_pair, ranks), strict=True))
    layout = LAYOUTS.get(getattr(base, "__name__", ""), LAST)
    with opened(tensor, layout, **reading) as stack, recorded_warnings():
        effort = BRIEFER if stack.entries * max(sizes) ** 0.5 > LARGE else BRIEF
        # The stack holds the mask already. The solver only records that there was one.
        options = effort | options | {"return_errors": False, "mask": reading["mask"]}
        calls = [options | own | {"rank": rank} for rank, own in zip(ranks, settings, strict=True)]
        data, axis = _prepared(stack, (R, S), resample, calls)
        solvers = [partial(base, **data.adapted(call)) for call in calls]
        fits = [solve(data.stack) for solve in solvers]
        models = tuple(map(partial(_restored, base, stack, data), calls, fits))

        halves = draw_halves(stack, axis, count, rng)
        limits = {
            "memory_limit": options.get("memory_limit", MEMORY_LIMIT),
            "n_iter_max": max(options["n_iter_max"], BRIEF["n_iter_max"]),
        }
        refits = [[refit(own, data, half, rng, limits) for half in halves] for own in models]
        if stack.storage and layout.ragged and not data.stack.whole:
            pairs = zip(solvers, fits, strict=True)
            losses = [by_columns(solve, fit, data, halves[:2]) for solve, fit in pairs]
        else:
            losses = by_entries(solvers, fits, data.stack, held_out, rng)

        stabilities = tuple(
            judged(vectors_of(model, stack.like), own, halves, axis)
            for model, own in zip(models, refits, strict=True)
        )
        agreements = tuple(map(_agreement, refits))
        consistencies = tuple(core_consistency(data.stack, fit) for fit in fits if layout.ragged)
        # Where the weights are nearly collinear, the core consistency is low at every rank.
        highest = max(consistencies, default=0.0)
        dropped = [own < CONSISTENT <= highest for own in consistencies or [0.0] * len(fits)]
        problems = tuple(map(_problem, fits, stabilities, dropped))
        best = _best(losses, sizes, problems, [found.n_reliable for found in stabilities])
    if problems[best]:
        sound = {str(r): None for r, p in zip(ranks, problems, strict=True) if not p}
        warn(
            f"The candidate that predicts best has rank {ranks[best]}. {ADVICE[problems[best]]} "
            f"The ranks without a problem are: {', '.join(sound) or 'none'}.",
            ConvergenceWarning,
        )
    return RankComparison(
        best=ranks[best],
        ranks=ranks,
        errors=tuple(model.report.relative_error for model in models),
        held_out_errors=tuple(math.sqrt(float(own.sum())) for own in losses),
        agreements=agreements,
        models=models,
        core_consistencies=consistencies or None,
        settings=settings,
        stabilities=stabilities,
        problems=problems,
        best_index=best,
    )


def _candidates(ranks: Any, options: dict[str, Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The rank and the settings of every combination."""
    lists = {name: options[name] for name in STRENGTHS if np.ndim(options.get(name, 0)) == 1}
    if not isinstance(ranks, Iterable):
        ranks = [ranks] if lists else []
    combinations = list(itertools.product(ranks, *lists.values()))
    if not combinations:
        raise ValueError(
            "compare_ranks needs a list of at least one rank, such as [2, 3, 4], or one rank and a "
            "list of at least one strength, such as ridge=[0, 0.01, 0.1]."
        )
    settings = tuple(dict(zip(lists, values, strict=True)) for _, *values in combinations)
    return tuple(rank for rank, *_ in combinations), settings


def _prepared(
    stack: Stack, ranks: tuple[int, int], resample: str, calls: list[dict[str, Any]]
) -> tuple[Condensed, str]:
    """The data that the fits see, and what to resample. Sparse and on-disk data is compressed."""
    options = max(calls, key=shapes_profiles)
    axis = resampled_axis(resample, stack, max(ranks), options)
    if not stack.storage:
        return Condensed(replace(stack, whole=True)), axis
    if resample != "rows" and stack.shape[0] > 1:
        centred = replace(stack, centre=bool(options.get("center")))
        if (data := condensed(centred, ranks, "slices", *calls)).bases is not None:
            return data, "slices"
    if stack.storage != "sparse":
        raise stack.refuse('compare_ranks with a single slice or resample="rows"')
    needs_entries = options.get("robust") or not isinstance(options.get("init", "auto"), str)
    if stack.layout.ragged and stack.shape[0] > 1 and not needs_entries:
        return Condensed(stack), axis
    return Condensed(_dense(stack, options.get("memory_limit", MEMORY_LIMIT))), axis


def _problem(fit: Model, found: Stability, inconsistent: bool) -> str:
    """The first reason not to interpret a fit, if there is one."""
    problems = {
        "degenerate": fit.report.degenerate,
        "not converged": not fit.report.converged,
        "unstable": 2 * found.n_reliable < found.n_components,
        "inconsistent": inconsistent,
    }
    return next((name for name, applies in problems.items() if applies), "")


def _restored(
    solver: Callable[..., Model], stack: Stack, data: Condensed, call: dict[str, Any], fit: Any
) -> Model:
    """A fit of the compressed data as a model of the data itself, with its labels and error."""
    if data.bases is None:
        return fit
    init: Any = list(data.expanded(fit._named()).values())
    if stack.layout.ragged:  # only slices shorter than the rank need their projections
        init = None, init, cropped(fit.projections, heights=tuple(stack.heights))
    model = solver(stack, **call | {"init": init, "n_iter_max": 0, "n_starts": 1})
    error, options = model.report.relative_error, model.report.options
    errors = (*fit.report.errors[:-1], error)
    model.report = replace(fit.report, relative_error=error, errors=errors, options=options)
    return model


def _agreement(refits: Sequence[Vectors | ValueError]) -> float:
    pairs = zip(refits[::2], refits[1::2], strict=False)
    means = [
        np.hstack([matched_cosines(first[n], second[n]) for n in weight_names(first)]).mean()
        for first, second in pairs
        if isinstance(first, dict) and isinstance(second, dict)
    ]
    return float(np.median(means)) if means else math.nan


def _best(
    losses: list[Array], sizes: list[int], problems: Sequence[str], reliable: list[int]
) -> int:
    """Held-out error picks the rank. Among similar errors, stability picks the settings."""
    costs = [float(own.sum()) for own in losses]
    least = losses[costs.index(min(costs))]
    good = [at for at, own in enumerate(losses) if _as_good(own, least)]
    chosen = min(good, key=lambda at: (bool(problems[at]), sizes[at], costs[at]))
    near = [
        at
        for at, cost in enumerate(costs)
        if sizes[at] == sizes[chosen] and cost <= max(costs[chosen], (1 + CLOSE) * min(costs))
    ]
    return min(near, key=lambda at: (bool(problems[at]), -reliable[at], costs[at]))


def _dense(stack: Stack, memory_limit: float) -> Stack:
    """Sparse slices as dense ones, in which entries can be hidden."""
    if COPIES * stack.entries * stack.like.itemsize > memory_limit:
        raise ValueError(
            "With these options, compare_ranks needs a dense copy of the slices, which would pass "
            f"memory_limit={memory_limit:.3g}. Raise it, or pass fewer rows."
        )
    return replace(stack, parts=[in_memory(part, "The data") for part in stack.parts], whole=True)


def _as_good(losses: Array, least: Array) -> bool:
    """Whether the excess is within two standard errors, and small beside the least loss."""
    excess = losses - least
    deviation = math.sqrt(float(abs2(excess - excess.mean()).sum()))
    close = max(CLOSE, 2 * math.sqrt(2 / len(least)))  # few entries cannot resolve that share
    return float(excess.sum()) <= min(2 * deviation, close * float(least.sum())) + 1e-12
