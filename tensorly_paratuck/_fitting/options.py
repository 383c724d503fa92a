"""The options that all solvers share."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np

from .._arguments import (
    Seed,
    finite_amount,
    flag,
    generator,
    integer,
    non_negative_number,
)
from .._input.reading import By
from .loss import Loss
from .model import Start
from .stopping import Limits

INITS = ("auto", "algebraic", "svd", "random")
MEMORY_LIMIT = 2e9

Callback = Callable[[Any, float], Any]


class SharedOptions(TypedDict, total=False):
    """Their types, for the solvers' overloads. ``paratuck2``'s docstring describes them."""

    init: Any
    n_iter_max: int
    tol: float | None
    n_starts: int | None
    mask: Any
    fixed: Mapping[str, Any] | None
    random_state: Seed
    verbose: bool
    callback: Callback | None
    memory_limit: float
    ridge: float
    sigma: Any
    robust: bool
    by: By


@dataclass(frozen=True)
class Options:
    """The same, once checked."""

    init: Any
    limits: Limits
    rng: np.random.Generator
    verbose: bool
    callback: Callback | None
    memory_limit: float
    loss: Loss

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


def checked_options(arguments: Mapping[str, Any], **model_options: Any) -> Options:
    """From a solver's arguments by name, and those of its own that define the fit."""
    init = arguments["init"]
    if isinstance(init, str) and init not in INITS:
        raise ValueError(f"init must be one of {INITS} or a decomposition, not {init!r}.")
    callback = arguments["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    n_starts = arguments["n_starts"]
    limits = Limits(
        integer(arguments["n_iter_max"], "n_iter_max", least=0),
        non_negative_number(arguments["tol"] or 0, "tol"),
        None if n_starts is None else integer(n_starts, "n_starts"),
    )
    loss = Loss(
        ridge=finite_amount(arguments["ridge"], "ridge"),
        robust=flag(arguments["robust"], "robust"),
        mask=arguments["mask"] is not None,
        model_options=model_options,
    )
    return Options(
        init=init,
        limits=limits,
        rng=generator(arguments["random_state"]),
        verbose=bool(arguments["verbose"]),
        callback=callback,
        memory_limit=non_negative_number(arguments["memory_limit"], "memory_limit"),
        loss=loss,
    )


def reusable(value: Any) -> Any:
    """An iterator as a list, since a constraint is read once to apply it and once to record it."""
    return list(value) if isinstance(value, Iterator) else value
