"""Choosing a rank by fitting several."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._arguments import Seed, generator, rank_pair
from .._backend import Array
from .._families import family_of, layout_of
from .._fitting.loss import Loss
from .._fitting.matching import column_cosines
from .._fitting.memory import COPIES
from .._fitting.options import MEMORY_LIMIT
from .._fitting.outliers import fitted_values
from .._formats.tensors import Model
from .._input.arrays import in_memory
from .._input.reading import By, opened
from .._input.stack import Stack, matrices
from .._linalg import abs2
from .._solvers.paratuck2 import paratuck2
from .._storage.in_memory import InMemory
from .._warnings import ConvergenceWarning, UniquenessWarning
from .fitted import fitted_data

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
        Data in memory, in the solver's layout. Sparse slices are made dense to hide entries in.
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
        stack = _dense(stack, options.get("memory_limit", MEMORY_LIMIT))
        split = _split(stack, held_out, rng)
        # The stack holds the mask already. The solver only records that there was one.
        models = tuple(solve(stack, rank, mask=mask) for rank in candidates)
        trained = [solve(split.training, rank) for rank in candidates]
        weights = _robust_weights(models, trained, stack, split.test)
        losses = [_losses(model, split.test, weights) for model in trained]
        agreements = tuple(_agreement(solve, rank, stack, split.halves) for rank in candidates)
        consistencies = [_consistency(model, stack) for model in models]
        held_out_errors = tuple(math.sqrt(float(loss.sum())) for loss in losses)
        least = losses[held_out_errors.index(min(held_out_errors))]
        good = [at for at, loss in enumerate(losses) if _as_good(loss, least)]
    return RankComparison(
        best=candidates[min(good, key=lambda at: (sizes[at], held_out_errors[at]))],
        ranks=candidates,
        errors=tuple(model.report.relative_error for model in models),
        held_out_errors=held_out_errors,
        agreements=agreements,
        models=models,
        core_consistencies=tuple(value for value in consistencies if value is not None) or None,
    )


def _dense(stack: Stack, memory_limit: float) -> Stack:
    if stack.storage == "sparse" and COPIES * stack.entries * stack.like.itemsize <= memory_limit:
        return replace(stack, parts=[in_memory(part, "The data") for part in stack.parts])
    if stack.storage == "sparse":
        raise ValueError(
            "compare_ranks hides entries in a dense copy of sparse slices, which would pass "
            f"memory_limit={memory_limit:.3g}. Raise it, or pass fewer rows."
        )
    return stack.needing_memory("compare_ranks, which hides entries with a mask,")


def _consistency(model: Model, stack: Stack) -> float | None:
    with fitted_data(model, stack) as fitted:
        return family_of(model).core_consistency(model, fitted.slices)


def _as_good(losses: Array, least: Array) -> bool:
    """Whether the excess is within two standard errors, and small beside the least loss."""
    excess = losses - least
    deviation = math.sqrt(float(abs2(excess - excess.mean()).sum()))
    close = max(CLOSE, 2 * math.sqrt(2 / len(least)))  # few entries cannot resolve that share
    return float(excess.sum()) <= min(2 * deviation, close * float(least.sum())) + 1e-12


class Split(NamedTuple):
    """The hidden entries and the halves, which all ranks share."""

    training: Stack
    test: Stack
    halves: list[np.ndarray]  # of the slices' indices


def _split(stack: Stack, share: float, rng: np.random.Generator) -> Split:
    if stack.mask is None:
        observed = [np.ones(shape, bool) for shape in stack.shapes]
    else:
        observed = [xp.to_numpy(mask) for mask in matrices(stack.mask)]
    hidden = [_hide(mask, share, stack.layout.square, rng) for mask in observed]
    if not any(mask.any() for mask in hidden):
        raise ValueError("The slices are too small to hide entries in. Raise held_out.")
    kept = [seen & ~mask for seen, mask in zip(observed, hidden, strict=True)]
    halves = np.array_split(rng.permutation(len(observed)), 2)
    return Split(_masked(stack, kept), _masked(stack, hidden), halves)


def _masked(stack: Stack, masks: list[np.ndarray]) -> Stack:
    return replace(stack, mask=Stack(masks, None, "numpy", "float64"), whole=True)


def _losses(model: Model, test: Stack, weights: list[Array] | None) -> Array:
    """The weighted squared error at each hidden entry, as a share of those entries' energy."""
    data = InMemory.load(test.less_means_of(model), 1)
    hidden = data.observed
    if weights is not None:
        data = data.reweighted(weights)
    parts = zip(
        data.batches, fitted_values(*family_of(model).sides(model, data)), hidden, strict=True
    )
    squares = [(W * abs2(X - Y))[marks > 0] for (X, W), Y, marks in parts]
    return tl.concatenate(squares) / data.energies.sum()


def _robust_weights(
    models: Sequence[Model], trained: Sequence[Model], stack: Stack, test: Stack
) -> list[Array] | None:
    """One set for all the ranks, or each would discount the entries that it predicts badly.

    They come from the fit to all the data, at the rank whose median error in the test is least.
    """
    if not Loss.of(models[0]).robust:
        return None
    losses = (tl.sort(_losses(model, test, None), axis=0) for model in trained)
    medians = [float(ranked[len(ranked) // 2]) for ranked in losses]
    with fitted_data(models[medians.index(min(medians))], stack) as fitted:
        return fitted.robust_weights


def _agreement(
    solve: Callable[..., Any], rank: Any, stack: Stack, halves: list[np.ndarray]
) -> float:
    try:
        first, second = (solve(_some(stack, half), rank) for half in halves)
    except ValueError:  # a half is empty, or too small for the options
        return math.nan
    family = family_of(first)
    matched = []
    for ours, theirs in zip(family.shared(first), family.shared(second), strict=True):
        cosines = xp.to_numpy(column_cosines(ours, theirs))
        matched += list(cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)])
    return min(1.0, float(np.mean(matched)))


def _some(stack: Stack, chosen: np.ndarray) -> Stack:
    if not len(chosen):
        raise ValueError("There are no slices.")
    slices = matrices(stack)
    return replace(
        stack,
        parts=[slices[k] for k in chosen],
        axis=None,
        mask=stack.mask and _some(stack.mask, chosen),
        sigma=stack.sigma and _some(stack.sigma, chosen),
        gains=None if stack.gains is None else stack.gains[chosen],
        padded_heights=None,
        labels=stack.layout.shared(stack.labels),
    )


def _hide(
    observed: np.ndarray, share: float, mirrored: bool, rng: np.random.Generator
) -> np.ndarray:
    draws = rng.random(observed.shape)
    if mirrored and draws.shape[0] == draws.shape[1]:
        draws = np.triu(draws) + np.triu(draws, 1).T
    hidden = observed & (draws < share)
    left = observed & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)  # never a whole line
