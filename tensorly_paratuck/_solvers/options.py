"""The options that all solvers share."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _backend as xp
from .._arguments import Seed, checked_seed, generator, integer, non_negative_number
from .._backend import Array
from .._data.arrays import converted, in_memory, rounding
from .._data.reading import Stack
from .._fitting.search import BATCH, Batch, Limits

INITS = ("auto", "algebraic", "svd", "random")
MEMORY_LIMIT = 2e9

Callback = Callable[[Any, float], Any]


@dataclass(frozen=True)
class Options:
    init: Any
    limits: Limits
    random_state: Seed
    verbose: bool
    callback: Callback | None
    memory_limit: float

    @cached_property
    def rng(self) -> np.random.Generator:
        return generator(self.random_state)

    @property
    def warm(self) -> bool:
        """Whether ``init`` is a decomposition."""
        return not isinstance(self.init, str)

    @property
    def algebraic(self) -> bool:
        return not self.warm and self.init == "algebraic"

    def _portfolio(self, starts: Any) -> Iterable[tuple[str, Callable[[int], Any], bool]]:
        """The model's own portfolio, or the one kind of start that ``init`` names."""
        if self.init == "auto":
            return starts.portfolio()
        if self.init == "random":
            return itertools.repeat(("random", starts.random, True))
        draw = starts.svd if self.init == "svd" else partial(starts.algebraic, insist=True)
        return [(self.init, draw, False)]

    def batches(self, starts: Any, small: bool, work: int) -> Iterator[Batch]:
        """Cut the starts into batches. They run side by side only on a ``small`` problem.

        The less ``work`` a step is, the more starts there are by default.
        """
        left = self.limits.n_starts or min(max(600_000 // work, 20), 80)
        for kind, draw, many in self._portfolio(starts):
            size = BATCH if many and small else 1
            if size > left and self.limits.n_starts is None:
                return
            size = min(size, left)
            yield Batch(kind, size, partial(draw, size))
            left -= size
            if not left:
                return


def checked_options(
    init: Any,
    n_iter_max: int,
    tol: float | None,
    n_starts: int | None,
    random_state: Seed,
    verbose: bool,
    callback: Callback | None,
    memory_limit: float,
) -> Options:
    if isinstance(init, str) and init not in INITS:
        raise ValueError(f"init must be one of {INITS} or a decomposition, not {init!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    limits = Limits(
        integer(n_iter_max, "n_iter_max", least=0),
        non_negative_number(tol or 0, "tol"),
        None if n_starts is None else integer(n_starts, "n_starts"),
    )
    memory_limit = non_negative_number(memory_limit, "memory_limit")
    seed = checked_seed(random_state)
    return Options(init, limits, seed, bool(verbose), callback, memory_limit)


def exact_error(stack: Stack) -> float:
    """The relative error that rounding, of the input or in the fit, explains."""
    working = 1e-7 if stack.storage == "sparse" else xp.epsilon(stack.like) ** 0.75
    return max(min(rounding(stack.dtype), 1e-6), working)


def named_factors(fixed: Mapping[str, Any] | None, names: str, like: Array) -> dict[str, Array]:
    """The entries of ``fixed`` as matrices like the data."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must map names to factors, as in {{"A": A}}, not {fixed!r}.')
    check_names(fixed or {}, names, "fixed")
    if set(fixed or {}) == set(names):
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    return {name: factor(value, f"fixed[{name!r}]", like) for name, value in (fixed or {}).items()}


def check_names(given: Iterable[Any], names: str, option: str) -> None:
    for name in given:
        if name not in list(names):
            raise ValueError(f"{option} names {name!r}, but the factors are {', '.join(names)}.")


def factor(value: Any, what: str, like: Array) -> Array:
    """A factor given by the user, as a finite matrix like the data."""
    matrix = converted(in_memory(value, what), like, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be a matrix, but has shape {tuple(matrix.shape)}.")
    if not bool(xp.isfinite(matrix).all()):
        raise ValueError(f"{what} has NaN or infinite entries.")
    if not bool((matrix != 0).any()):
        raise ValueError(f"{what} is all zero, so the model would be too.")
    return matrix


def check_shapes(factors: dict[str, Array], shapes: dict[str, tuple[int, int]], what: str) -> None:
    for name, matrix in factors.items():
        if tuple(matrix.shape) != shapes[name]:
            raise ValueError(
                f"{name} in {what} has shape {tuple(matrix.shape)}, but the data and the rank "
                f"call for {shapes[name]}."
            )


def check_signs(known: dict[str, Array], non_negative: frozenset[str]) -> None:
    for name in non_negative & known.keys():
        if bool((known[name] < 0).any()):
            raise ValueError(f"{name} must be non-negative, but fixed[{name!r}] is not.")
