"""Choosing a rank by fitting several."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import tensorly as tl

from .._arguments import Seed, generator, rank_pair
from .._backend import Array
from .._families import family_of, layout_of
from .._fitting.memory import COPIES
from .._fitting.options import MEMORY_LIMIT
from .._formats.tensors import Model
from .._input.arrays import in_memory
from .._input.reading import By, opened
from .._input.stack import Stack
from .._linalg import abs2
from .._solvers.paratuck2 import paratuck2
from .._warnings import ConvergenceWarning, UniquenessWarning
from .condensing import Condensed, to_core, to_sketches
from .fitted import fitted_data
from .holding_out import by_columns, by_entries

# Four fits per rank, most of them at wrong ranks, where a long search is wasted.
BRIEF = {"n_starts": 6, "n_iter_max": 100, "tol": 1e-6}
# Entries times rank from which even that takes seconds, and the options from there on.
LARGE = 2e6
BRIEFER = {"n_starts": 1, "n_iter_max": 20, "tol": 1e-5}
CLOSE = 0.1  # the share by which a lower rank's held-out cost may exceed the least


@dataclass(frozen=True, eq=False, repr=False)
class RankComparison:
    """Fits at several ranks. The tuples have one entry per rank, in the order given.

    Attributes
    ----------
    best : int or (int, int)
        The lowest rank whose held-out error is not clearly above the smallest.
    ranks : tuple
    errors : tuple of float
        The relative error of the fit to all the data.
    held_out_errors : tuple of float
        The relative error on entries that were hidden from a second fit, weighted as the loss
        weighs them.
    agreements : tuple of float
        The mean cosine between the matched columns of the shared factors, fitted to each of two
        random halves of the slices. Near 1, the factors replicate.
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

    def __repr__(self) -> str:
        columns = {"error": (self.errors, ".4g"), "held out": (self.held_out_errors, ".4g")}
        columns["agreement"] = self.agreements, ".3f"
        if self.core_consistencies:
            columns["core consistency"] = self.core_consistencies, ".4g"
        lines = [f"{'rank':>8}" + "".join(f" {title:>10}" for title in columns)]
        for at, rank in enumerate(self.ranks):
            cells = (
                f" {v[at]:>{max(10, len(title))}{form}}" for title, (v, form) in columns.items()
            )
            mark = "  best" if rank == self.best else ""
            lines.append(f"{rank!s:>8}{''.join(cells)}{mark}")
        return "\n".join(lines)


def compare_ranks(
    tensor: Any,
    ranks: Iterable[Any],
    solver: Callable[..., Any] = paratuck2,
    *,
    held_out: float = 0.1,
    mask: Any = None,
    by: By = None,
    random_state: Seed = 0,
    **options: Any,
) -> RankComparison:
    """Fit each rank, and judge it by hidden entries and by agreement between halves of the slices.

    Parameters
    ----------
    tensor
        In any form that the solver takes. Sparse and on-disk data is compressed once for all the
        ranks, and judged as :doc:`large_data` says.
    ranks : iterable
        The candidates, each as the solver takes it.
    solver : :func:`paratuck2`, :func:`dedicom` or :func:`parafac2`
    held_out : float
        The share of the observed entries to hide. For DEDICOM an entry is hidden with its mirror.
    mask : optional
        1 for observed and 0 for missing entries.
    by : column name or array, optional
        Split one table's rows into slices by this key; see :doc:`input`.
    random_state : int, RandomState, Generator or None
    **options
        Passed to the solver. ``n_starts=6, n_iter_max=100, tol=1e-6`` unless given, and for large
        data ``n_starts=1, n_iter_max=20, tol=1e-5``, so fit the chosen rank again with the
        defaults. The solver's warnings about its fits are not shown.

    Returns
    -------
    RankComparison
    """
    if not isinstance(ranks, Iterable) or not (candidates := tuple(ranks)):
        raise ValueError(f"ranks must list at least one rank, such as [2, 3, 4], not {ranks!r}.")
    sizes = [math.prod(rank_pair(rank)) for rank in candidates]
    if not 0 < held_out < 1:
        raise ValueError(f"held_out must be a share between 0 and 1, not {held_out}.")
    base = getattr(solver, "func", solver)  # of a functools.partial
    if isinstance(base, type) or base is tl.decomposition.parafac2 or not callable(base):
        raise TypeError("solver must be this package's function paratuck2, dedicom or parafac2.")
    rng = generator(random_state)
    options = {"random_state": int(rng.integers(2**31))} | getattr(solver, "keywords", {}) | options
    mask = options.pop("mask", mask)
    sigma = options.pop("sigma", None)
    by = options.pop("by", by)
    layout = layout_of(getattr(base, "__name__", ""))
    with opened(tensor, layout, mask, sigma, by=by) as stack, warnings.catch_warnings():
        for category in (ConvergenceWarning, UniquenessWarning):
            warnings.simplefilter("ignore", category)
        effort = BRIEFER if stack.entries * max(sizes) ** 0.5 > LARGE else BRIEF
        solve = functools.partial(base, **effort | options | {"return_errors": False})
        data = _condensed(stack, candidates, options)
        if data.is_centred:
            solve = functools.partial(solve, center=False)
        # The stack holds the mask already. The solver only records that there was one.
        fits = [solve(data.stack, rank, mask=mask) for rank in candidates]
        if stack.storage and layout.ragged and not data.stack.whole:
            trials = by_columns(solve, candidates, data, rng)
        else:
            trials = by_entries(solve, candidates, data.stack, fits, held_out, rng)
        consistencies = [_consistency(model, data.stack) for model in fits]
        models = tuple(map(data.restore, fits))
        held_out_errors = tuple(math.sqrt(float(trial.losses.sum())) for trial in trials)
        least = trials[held_out_errors.index(min(held_out_errors))].losses
        good = [at for at, trial in enumerate(trials) if _as_good(trial.losses, least)]
    return RankComparison(
        best=candidates[min(good, key=lambda at: (sizes[at], held_out_errors[at]))],
        ranks=candidates,
        errors=tuple(model.report.relative_error for model in models),
        held_out_errors=held_out_errors,
        agreements=tuple(trial.agreement for trial in trials),
        models=models,
        core_consistencies=tuple(value for value in consistencies if value is not None) or None,
    )


def _condensed(stack: Stack, ranks: Sequence[Any], options: dict[str, Any]) -> Condensed:
    """The data that the fits see: sparse and on-disk data is compressed for the highest rank."""
    # These belong to the data's own entries, bases or slices.
    blocking = [name for name in ("robust", "non_negative", "fixed") if options.get(name)]
    if not isinstance(options.get("init", "auto"), str):
        blocking.append("a given init")
    if stack.shape[0] == 1:
        blocking.append("a single slice")
    if not stack.storage or blocking:
        option = f"compare_ranks with {' and '.join(blocking)}"
        return Condensed(_dense(stack, option, options.get("memory_limit", MEMORY_LIMIT)))
    R, S = map(max, zip(*map(rank_pair, ranks), strict=True))
    if not stack.layout.ragged:
        return to_core(stack, (R, S))
    if options.get("profiles") or options.get("smoothness"):  # which act on the rows themselves
        return Condensed(stack)
    return to_sketches(stack, R, bool(options.get("center")))


def _dense(stack: Stack, option: str, memory_limit: float) -> Stack:
    if stack.storage != "sparse":
        return stack.needing_memory(option)
    if COPIES * stack.entries * stack.like.itemsize > memory_limit:
        raise ValueError(
            f"{option} needs a dense copy of the sparse slices, which would pass "
            f"memory_limit={memory_limit:.3g}. Raise it, or pass fewer rows."
        )
    return replace(stack, parts=[in_memory(part, "The data") for part in stack.parts], whole=True)


def _consistency(model: Model, stack: Stack) -> float | None:
    with fitted_data(model, stack) as fitted:
        return family_of(model).core_consistency(model, fitted.slices)


def _as_good(losses: Array, least: Array) -> bool:
    """Whether the excess is within two standard errors, and small beside the least loss."""
    excess = losses - least
    deviation = math.sqrt(float(abs2(excess - excess.mean()).sum()))
    close = max(CLOSE, 2 * math.sqrt(2 / len(least)))  # few entries cannot resolve that share
    return float(excess.sum()) <= min(2 * deviation, close * float(least.sum())) + 1e-12
