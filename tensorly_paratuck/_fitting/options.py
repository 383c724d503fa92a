"""The options that all solvers share, and their record in a report."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeAlias, TypedDict, TypeVar

import numpy as np

from .._arguments import Seed, finite_amount, flag, generator, integer, non_negative_number
from .._input.reading import By
from .._optimize.terms import Term
from .._warnings import warn

P = ParamSpec("P")
T = TypeVar("T")

INITS = ("auto", "algebraic", "svd", "random")
MEMORY_LIMIT = 2e9
CONTINUE = "init=model, **model.report.options"

Callback = Callable[[Any, float], Any]
Constraints: TypeAlias = Mapping[str, Term | Iterable[Term]] | None


class SharedOptions(TypedDict, total=False):
    """Their types, for the solvers' overloads. ``paratuck2``'s docstring describes them."""

    init: Any
    n_iter_max: int
    tol: float | None
    n_starts: int | None
    mask: Any
    fixed: Mapping[str, Any] | None
    constraints: Constraints
    random_state: Seed
    verbose: bool
    callback: Callback | None
    memory_limit: float
    ridge: float
    sigma: Any
    robust: bool
    by: By
    layer: str | None
    mask_var: Any
    device: Any


@dataclass(frozen=True)
class Options:
    """The same, once checked."""

    init: Any
    n_iter_max: int
    tol: float
    n_starts: int | None
    rng: np.random.Generator
    memory_limit: float
    loss: dict[str, Any]  # those that define the loss, as report.options records them
    arguments: Mapping[str, Any]  # all of the solver's, by name

    @property
    def warm(self) -> bool:
        """Whether ``init`` is a decomposition."""
        return not isinstance(self.init, str)

    @property
    def algebraic(self) -> bool:
        return not self.warm and self.init == "algebraic"


def checked_options(arguments: Mapping[str, Any], **own: Any) -> Options:
    """From a solver's arguments by name, and those of its own that define the loss."""
    init = arguments["init"]
    if isinstance(init, str) and init not in INITS:
        raise ValueError(f"init must be one of {INITS} or a decomposition, not {init!r}.")
    callback = arguments["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    arguments = {**arguments, **{name: _weights(arguments, name) for name in ("mask", "sigma")}}
    loss: dict[str, Any] = {
        "ridge": finite_amount(arguments["ridge"], "ridge"),
        "robust": flag(arguments["robust"], "robust"),
        "mask": arguments["mask"] is not None,
        **{name: _builtin(value) for name, value in own.items()},
    }
    if constraints := listed(arguments["constraints"]):
        loss["constraints"] = constraints
    n_starts = arguments["n_starts"]
    return Options(
        init=init,
        n_iter_max=integer(arguments["n_iter_max"], "n_iter_max", least=0),
        tol=non_negative_number(arguments["tol"] or 0, "tol"),
        n_starts=None if n_starts is None else integer(n_starts, "n_starts"),
        rng=generator(arguments["random_state"]),
        memory_limit=non_negative_number(arguments["memory_limit"], "memory_limit"),
        loss=loss,
        arguments=arguments,
    )


def _weights(arguments: Mapping[str, Any], name: str) -> Any:
    """A mask or sigma. It belongs to its data, so a report records only whether there was one."""
    if arguments[name] is True:
        raise ValueError(
            f"{name}=True says only that the fit had a {name}, which is not stored. Pass it again, "
            f'as in **model.report.options | {{"{name}": {name}}}.'
        )
    return None if arguments[name] is False else arguments[name]


def _builtin(value: Any) -> Any:
    """In the types that JSON keeps."""
    if hasattr(value, "tolist"):  # an array or scalar of any backend
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return sorted(map(_builtin, value), key=str)
    return value


def listed(constraints: Constraints) -> dict[str, list[Term]]:
    """With a list of terms under each name."""
    if constraints is not None and not isinstance(constraints, Mapping):
        raise TypeError(
            f'constraints must map names to terms, as in {{"A": Smooth(1)}}, not {constraints!r}.'
        )
    found = {}
    for name, given in (constraints or {}).items():
        found[name] = list(given) if isinstance(given, Iterable) else [given]
        if not all(isinstance(term, Term) for term in found[name]):
            raise TypeError(
                f"constraints[{name!r}] must be a term from tensorly_paratuck.constraints, such as "
                f"NonNegative(), or a list of them, not {given!r}."
            )
    return {name: terms for name, terms in found.items() if terms}


def recorded(model: Any) -> dict[str, Any]:
    """The options of a fitted model. One without a report, or from an old file, had none."""
    report = getattr(model, "report", None)
    return {} if report is None else dict(report.options)


def solver(function: Callable[P, T]) -> Callable[P, T]:
    """Warn when a call starts from a fitted model, but leaves out an option that it had.

    Only here can an option that was left out be told from one that was turned off.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = signature.bind_partial(*args).arguments | kwargs
        options = recorded(given.get("init"))
        used = [name for name, value in options.items() if value or name == "coupling"]
        if dropped := [name for name in used if name not in given]:
            warn(
                f"init was fitted with {', '.join(dropped)}, which this call leaves out, so it "
                f"minimises another loss. To continue the same fit, pass {CONTINUE}. To drop an "
                "option on purpose, pass its default value.",
                UserWarning,
            )
        return function(*args, **kwargs)

    return call
