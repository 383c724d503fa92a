"""Choosing a rank by fitting several."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._arguments import Seed, generator, rank_pair
from .._backend import Array
from .._families import family_of, layout_of, slices_for
from .._fitting.memory import COPIES
from .._fitting.options import MEMORY_LIMIT
from .._formats.tensors import Model
from .._input.arrays import in_memory
from .._input.reading import opened
from .._input.stack import Stack, matrices
from .._linalg import abs2, adjoint, times_right, unit
from .._solvers.paratuck2 import paratuck2
from .._storage.in_memory import InMemory
from .._warnings import ConvergenceWarning, UniquenessWarning

# Four fits per rank, most of them at wrong ranks, where a long search is wasted.
BRIEF = {"n_starts": 6, "n_iter_max": 100, "tol": 1e-6}
# Entries times rank from which even that takes seconds, and the options from there on.
LARGE, BRIEFER = 2e6, {"n_starts": 1, "n_iter_max": 20, "tol": 1e-5}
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
        The relative error on entries that were hidden from a second fit.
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
            lines.append(f"{rank!s:>8}" + "".join(cells) + "  best" * (rank == self.best))
        return "\n".join(lines)


def compare_ranks(
    tensor: Any,
    ranks: Iterable[Any],
    solver: Callable[..., Any] = paratuck2,
    *,
    held_out: float = 0.1,
    mask: Any = None,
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
    base, rng = getattr(solver, "func", solver), generator(random_state)
    if isinstance(base, type) or base is tl.decomposition.parafac2 or not callable(base):
        raise TypeError("solver must be this package's function paratuck2, dedicom or parafac2.")
    options = {"random_state": int(rng.integers(2**31))} | getattr(solver, "keywords", {}) | options
    layout, sigma = layout_of(getattr(base, "__name__", "")), options.pop("sigma", None)
    mask = options.pop("mask", mask)
    with opened(tensor, layout, mask, sigma) as stack, warnings.catch_warnings():
        for category in (ConvergenceWarning, UniquenessWarning):
            warnings.simplefilter("ignore", category)
        brief = BRIEFER if stack.entries * max(sizes) ** 0.5 > LARGE else BRIEF
        solve = functools.partial(base, **brief | options | {"return_errors": False})
        trial = Trial(_dense(stack, options.get("memory_limit", MEMORY_LIMIT)), held_out, rng)
        models = tuple(solve(trial.stack, rank) for rank in candidates)
        losses = [trial.losses(solve, rank) for rank in candidates]
        agreements = tuple(trial.agreement(solve, rank) for rank in candidates)
        consistencies = tuple(_consistency(model, trial.stack) for model in models)
        held_out_errors = tuple(math.sqrt(float(loss.sum())) for loss in losses)
        least = losses[held_out_errors.index(min(held_out_errors))]
        good = [i for i, loss in enumerate(losses) if _as_good(loss, least)]
    best = candidates[min(good, key=lambda i: (sizes[i], held_out_errors[i]))]
    errors = tuple(model.report.relative_error for model in models)
    found = errors, held_out_errors, agreements, models
    return RankComparison(
        best, candidates, *found, None if None in consistencies else consistencies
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


def _consistency(model: Any, stack: Stack) -> Any:
    with slices_for(model, replace(stack, sigma=None, gains=None)) as data:
        return family_of(model).core_consistency(model, data)


def _as_good(losses: Array, least: Array) -> bool:
    """Whether the excess is within two standard errors, and small beside the least loss."""
    excess = losses - least
    deviation = math.sqrt(float(abs2(excess - excess.mean()).sum()))
    close = max(CLOSE, 2 * math.sqrt(2 / len(least)))  # few entries cannot resolve that share
    return float(excess.sum()) <= min(2 * deviation, close * float(least.sum())) + 1e-12


class Trial:
    """The hidden entries and the halves, which all ranks share."""

    def __init__(self, stack: Stack, share: float, rng: np.random.Generator) -> None:
        self.stack, masks = stack, stack.mask and [xp.to_numpy(M) for M in matrices(stack.mask)]
        observed = masks or [np.ones(shape, bool) for shape in stack.shapes]
        hidden = [_hide(mask, share, stack.layout.square, rng) for mask in observed]
        if not any(mask.any() for mask in hidden):
            raise ValueError("The slices are too small to hide entries in. Raise held_out.")
        self.training = self._masked([a & ~b for a, b in zip(observed, hidden, strict=True)])
        self.test = self._masked(hidden)
        self.halves = np.array_split(rng.permutation(len(observed)), 2)

    def _masked(self, masks: list[np.ndarray]) -> Stack:
        return replace(self.stack, mask=Stack(masks, None, "numpy", "float64"), whole=True)

    def losses(self, solve: Callable[..., Any], rank: Any) -> Array:
        """The weighted squared error at each hidden entry, as a share of those entries' energy."""
        model = solve(self.training, rank)
        data = InMemory.load(self.test.less_means_of(model), 1)
        lefts, right = family_of(model).sides(model, data)
        parts = zip(data.batches, lefts, data.observed, strict=True)
        squares = [(W * abs2(X - times_right(L, right.mT)))[seen > 0] for (X, W), L, seen in parts]
        return tl.concatenate(squares) / data.energies.sum()

    def agreement(self, solve: Callable[..., Any], rank: Any) -> float:
        try:
            first, second = (solve(_some(self.stack, half), rank) for half in self.halves)
        except ValueError:  # a half is empty, or too small for the options
            return math.nan
        matched = []
        for a, b in zip(*map(family_of(first).shared, (first, second)), strict=True):
            cosines = xp.to_numpy(abs(adjoint(unit(a, 0)) @ unit(b, 0)))
            matched += list(cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)])
        return min(1.0, float(np.mean(matched)))


def _some(stack: Stack, chosen: np.ndarray) -> Stack:
    if not len(chosen):
        raise ValueError("There are no slices.")
    slices, gains = matrices(stack), None if stack.gains is None else stack.gains[chosen]
    mask, sigma = (part and _some(part, chosen) for part in (stack.mask, stack.sigma))
    stack = replace(stack, parts=[slices[k] for k in chosen], axis=None, padded_heights=None)
    labels = stack.layout.shared(stack.labels)
    return replace(stack, mask=mask, sigma=sigma, gains=gains, labels=labels)


def _hide(
    observed: np.ndarray, share: float, mirrored: bool, rng: np.random.Generator
) -> np.ndarray:
    draws = rng.random(observed.shape)
    if mirrored and draws.shape[0] == draws.shape[1]:
        draws = np.triu(draws) + np.triu(draws, 1).T
    hidden = observed & (draws < share)
    left = observed & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)  # never a whole line
