"""The options that all solvers share."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._arguments import (
    Seed,
    checked_seed,
    finite_amount,
    flag,
    generator,
    integer,
    non_negative_number,
)
from .loss import Loss
from .model import Start
from .stopping import Limits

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
    loss: Loss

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

    def chosen(self, starts: Any) -> Iterable[Start]:
        """A model's whole portfolio, or the one kind of start that ``init`` names."""
        if self.init == "auto":
            return starts.portfolio()
        if self.init == "random":
            return itertools.repeat(Start("random", starts.random, many=True))
        if self.init == "svd":
            return starts.svd_starts()
        return [Start("algebraic", partial(starts.algebraic, insist=True))]


def checked_options(
    init: Any,
    n_iter_max: int,
    tol: float | None,
    n_starts: int | None,
    random_state: Seed,
    verbose: bool,
    callback: Callback | None,
    memory_limit: float,
    ridge: float,
    robust: bool,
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
    loss = Loss(finite_amount(ridge, "ridge"), flag(robust, "robust"))
    seed = checked_seed(random_state)
    return Options(init, limits, seed, bool(verbose), callback, memory_limit, loss)
