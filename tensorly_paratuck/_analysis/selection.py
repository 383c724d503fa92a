"""Choosing a rank."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._arguments import Seed, generator, rank_pair
from .._backend import Array
from .._data.arrays import converted
from .._data.in_memory import InMemory
from .._data.ranks import mode_ranks
from .._data.slices import open_slices
from .._data.stack import Stack, matrices, read
from .._formats.tensors import Model
from .._linalg import abs2, adjoint, times_right, unit
from .._solvers.paratuck2 import paratuck2
from .._warnings import ConvergenceWarning, UniquenessWarning
from .families import family_of, family_of_solver, read_as

# Four fits per rank, most of them at wrong ranks, where a long search is wasted.
BRIEF = {"n_starts": 6, "n_iter_max": 100, "tol": 1e-6}


def estimate_rank(tensor: Any, *, mask: Any = None) -> tuple[int, int]:
    """Estimate (R, S) from the singular values of the first two unfoldings.

    On exact data these are the numerical ranks. Under noise, singular values count if they stand
    above the plateau that white noise would leave. Real data often has no such plateau and then
    gets its full dimensions; :func:`compare_ranks` serves better there.

    Parameters
    ----------
    tensor : I×J×K array, or list of K matrices
        In any form that :func:`paratuck2` takes. For DEDICOM take the larger number. For PARAFAC2
        pass the slices as a list, and take the second number.
    mask : optional
        1 for observed and 0 for missing entries. The ranks are then those that best predict a
        tenth of the observed entries from the rest.

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tlp.estimate_rank(tlp.random_paratuck2((9, 8, 30), (4, 2), full=True, random_state=0))
    (4, 2)
    """
    with xp.using_backend_for(tensor):
        listed = isinstance(tensor, list | tuple) and all(hasattr(X, "shape") for X in tensor)
        stack = read(tensor, mask, ragged=listed)
        ragged = len(set(stack.shapes)) > 1
        R, S = mode_ranks(open_slices(_one_row_each(stack) if ragged else stack))
    return (S, S) if ragged else (R, S)


def _one_row_each(stack: Stack) -> Stack:
    """Ragged slices as a stack of their rows, which has the same second unfolding."""
    if stack.storage:
        raise stack.refuse("estimate_rank on slices of differing shapes")
    rows = tl.concatenate([converted(X, stack.like, "the data") for X in stack.parts])[:, None]
    mask = stack.mask and _one_row_each(Stack(stack.mask.parts, None, stack.backend, stack.dtype))
    return Stack([rows], 0, stack.backend, stack.dtype, mask)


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
    """

    best: Any
    ranks: tuple[Any, ...]
    errors: tuple[float, ...]
    held_out_errors: tuple[float, ...]
    agreements: tuple[float, ...]
    models: tuple[Model, ...]

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.errors, self.held_out_errors, self.agreements, strict=True)
        lines = [
            f"{rank!s:>8} {error:>10.4g} {held_out:>10.4g} {agreement:>10.3f}"
            + "  best" * (rank == self.best)
            for rank, error, held_out, agreement in rows
        ]
        return "\n".join([f"{'rank':>8} {'error':>10} {'held out':>10} {'agreement':>10}", *lines])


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
        Data in memory, in the solver's layout.
    ranks : iterable
        The candidates, each as the solver takes it.
    solver : :func:`paratuck2`, :func:`dedicom` or :func:`parafac2`
    held_out : float
        The share of the observed entries to hide. For DEDICOM an entry is hidden with its mirror.
    mask : optional
        1 for observed and 0 for missing entries.
    random_state : int, RandomState, Generator or None
    **options
        Passed to the solver. ``n_starts=6, n_iter_max=100, tol=1e-6`` unless given, so fit the
        chosen rank again with the defaults. The solver's warnings about its fits are not shown.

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
    solve = functools.partial(
        solver,
        **{**BRIEF, "random_state": int(rng.integers(2**31)), **options, "return_errors": False},
    )
    with xp.using_backend_for(tensor), warnings.catch_warnings():
        for category in (ConvergenceWarning, UniquenessWarning):
            warnings.simplefilter("ignore", category)
        name = getattr(base, "__name__", "")
        stack = read_as(family_of_solver(name), tensor, mask)
        if stack.storage:
            raise stack.refuse("compare_ranks, which hides entries with a mask,")
        trial = Trial(stack, held_out, name == "dedicom", rng)
        models = tuple(solve(tensor, rank, mask=mask) for rank in candidates)
        losses = [trial.losses(solve, rank) for rank in candidates]
        agreements = tuple(trial.agreement(solve, rank) for rank in candidates)
        held_out_errors = tuple(math.sqrt(float(loss.sum())) for loss in losses)
        least = losses[held_out_errors.index(min(held_out_errors))]
        good = [i for i, loss in enumerate(losses) if _as_good(loss, least)]
    best = candidates[min(good, key=lambda i: (sizes[i], held_out_errors[i]))]
    errors = tuple(model.report.relative_error for model in models)
    return RankComparison(best, candidates, errors, held_out_errors, agreements, models)


def _as_good(losses: Array, least: Array) -> bool:
    """Whether the excess is within two standard errors, and small beside the least loss."""
    excess = losses - least
    deviation = math.sqrt(float(abs2(excess - excess.mean()).sum()))
    return float(excess.sum()) <= min(2 * deviation, 0.1 * float(least.sum())) + 1e-12


class Trial:
    """The hidden entries and the halves, which all ranks share."""

    def __init__(
        self, stack: Stack, share: float, mirrored: bool, rng: np.random.Generator
    ) -> None:
        self.data = InMemory.load(stack, least_rows=1)
        self.slices = [converted(X, stack.like, "the data") for X in matrices(stack)]
        self.masks = stack.mask and [xp.to_numpy(mask) for mask in matrices(stack.mask)]
        observed = self.masks or [np.ones(shape, bool) for shape in stack.shapes]
        self.hidden = [_hide(mask, share, mirrored, rng) for mask in observed]
        self.training = [mask & ~hidden for mask, hidden in zip(observed, self.hidden, strict=True)]
        if not any(hidden.any() for hidden in self.hidden):
            raise ValueError("The slices are too small to hide entries in. Raise held_out.")
        self.halves = np.array_split(rng.permutation(len(observed)), 2)

    def _at_hidden(self, slices: Iterable[Array]) -> Array:
        pairs = zip(slices, self.hidden, strict=True)
        return tl.concatenate([X[xp.asarray(hidden, X) != 0] for X, hidden in pairs])

    def losses(self, solve: Callable[..., Any], rank: Any) -> Array:
        """The squared error at each hidden entry, as a share of those entries' energy."""
        model = solve(self.slices, rank, mask=self.training)
        lefts, right = family_of(model).sides(model, self.data)
        fitted: dict[int, Array] = {}
        for group, L in zip(self.data.groups, lefts, strict=True):
            fitted |= zip(group, times_right(L, right.mT), strict=True)
        truth = self._at_hidden(self.slices) / self.data.scale
        found = self._at_hidden(fitted[k][: len(X)] for k, X in enumerate(self.slices))
        return abs2(found - truth) / abs2(truth).sum()

    def agreement(self, solve: Callable[..., Any], rank: Any) -> float:
        try:
            first, second = (
                solve(
                    [self.slices[k] for k in half],
                    rank,
                    mask=self.masks and [self.masks[k] for k in half],
                )
                for half in self.halves
            )
        except ValueError:  # a half is empty, or too small for the options
            return math.nan
        matched = []
        for a, b in zip(*map(family_of(first).shared, (first, second)), strict=True):
            cosines = xp.to_numpy(abs(adjoint(unit(a, 0)) @ unit(b, 0)))
            matched += list(cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)])
        return min(1.0, float(np.mean(matched)))


def _hide(
    observed: np.ndarray, share: float, mirrored: bool, rng: np.random.Generator
) -> np.ndarray:
    draws = rng.random(observed.shape)
    if mirrored and draws.shape[0] == draws.shape[1]:
        draws = np.triu(draws) + np.triu(draws, 1).T
    hidden = observed & (draws < share)
    left = observed & ~hidden
    return hidden & left.any(axis=0) & left.any(axis=1, keepdims=True)  # never a whole line
