"""The interface through which a model plugs into the pipeline."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

from .._backend import Array
from .._formats.report import Report
from .._input.stack import Stack
from .._storage.slices import Slices
from .._subspaces.completion import Smoother
from .constraints import Constraints

Factors: TypeAlias = Any  # a named tuple of arrays, each with a leading axis over n starts
Doubt: TypeAlias = tuple[str, type[Warning]]


class Point(NamedTuple):
    """A batch of models, evaluated."""

    factors: Factors
    cost: Array  # (n,)
    negative_gradient: Factors  # minus half the gradient, and None for what does not move by itself
    residual: Any  # whatever else of the residual the model's own steps need


class Size(NamedTuple):
    """What one start costs. Work is in multiplications within large matrix products."""

    gradient: float  # the work of an evaluation
    gauss_newton: float  # of a Gauss-Newton step; infinite if the objective has none
    numbers: float  # held by an evaluation
    gauss_newton_numbers: float
    unknowns: int
    restarts: bool = True  # whether slices have unknowns of their own to try afresh


class Objective(Protocol):
    """A cost to minimise, with what each kind of step needs of it."""

    @property
    def size(self) -> Size: ...

    @property
    def constraints(self) -> Constraints: ...

    def evaluate(self, factors: Factors) -> Point: ...

    def moved(self, factors: Factors, step: Factors) -> Factors:
        """The factors after a step shaped like ``negative_gradient``, within their constraints."""

    def settle(self, factors: Factors, restart: bool) -> Point:
        """Improve each slice's own unknowns, from fresh guesses too if asked, and evaluate."""

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        """A damped Gauss-Newton step, and the fall in cost that it promises."""

    def preconditioner(self, point: Point) -> tuple[Callable[[Any, Factors], Factors], Any]:
        """A pure function and its first argument, which turn ``negative_gradient`` into a rough step."""


def _same(factors: Factors) -> Factors:
    return factors


class Subproblem(NamedTuple):
    """The objective on the data itself, or on a compressed copy of it."""

    objective: Objective
    outside: float = 0.0  # the cost of what the copy leaves out
    expand: Callable[[Factors], Factors] = _same  # from this level to the data's coordinates
    reduce: Callable[[Factors], Factors] = _same  # and back
    final: bool = True  # whether an exact fit here needs no refinement


class Start(NamedTuple):
    """A kind of start."""

    kind: str
    draw: Callable[[int], Factors]  # so many, in the data's coordinates
    many: bool = False  # whether to draw a batch at once
    conclusive: bool = False  # whether it leaves other starts nothing to find
    converged: bool = False  # whether it is a minimum of the coarse level already
    near: bool = False  # whether it is close enough to one for bold steps


class Bounds(NamedTuple):
    """What the data says of the best cost, before any fit."""

    least: float = 0.0  # no model fits better
    noise: tuple[float, float] = (0.0, 0.0)  # between these, only white noise is left
    white: bool = False  # whether the data looks like a model and white noise
    rugged: bool = False  # whether the model is prone to minima that differ widely


class Outcome(NamedTuple):
    factors: Factors
    converged: bool
    cost: float = 0.0
    gain: float = 0.0  # the share of the cost that the descent removed
    exhausted: bool = False  # whether no iterations are left


# Descend on a level from factors in the data's coordinates, by at most so many iterations.
Descend: TypeAlias = Callable[[Subproblem, Factors, int | None], Outcome]
# A few iterations on an easier objective, which prepare a start.
WarmUp: TypeAlias = Callable[[Objective, Factors], Factors]


class Problem(Protocol):
    """One model at one rank, set against one set of slices."""

    data: Slices

    @property
    def exact(self) -> float:
        """The relative error that counts as zero."""

    @property
    def coarse(self) -> Subproblem:
        """Where the starts compete."""

    @property
    def bounds(self) -> Bounds: ...

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        """The starts that ``init`` asks for, in order."""

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        """Go on from the coarse level to the data; ``None`` if that level is the data."""

    def cancellation(self, factors: Factors) -> float:
        """The energy of the rank-one components, over that of their sum."""

    def suspect(self, factors: Factors) -> bool:
        """Whether the factors look like a local minimum, however low their cost."""

    def canonical(self, factors: Factors) -> Factors: ...

    def result(self, factors: Factors) -> tuple[Any, float]:
        """The decomposition in the user's terms, and its relative error."""

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        """L for each group of slices, and R, such that the model of slice k is L_k Rᵀ."""

    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        """A simpler model that contains this one, to fill gaps and find outliers with."""

    def on(self, data: Slices) -> "Problem":
        """The same problem on the same slices with other weights."""

    def doubts(self, factors: Factors, report: Report, warm_up: WarmUp) -> Iterator[Doubt]:
        """The model's own warnings."""


class Model(Protocol):
    """What the user asked for, checked against the data's shape."""

    @property
    def title(self) -> str: ...

    @property
    def least_rows(self) -> int:
        """Of a slice, if slices may be ragged; otherwise zero."""

    @property
    def remedies(self) -> list[str]:
        """The model's options against degeneracy that are not set yet."""

    def numbers(self, stack: Stack) -> float:
        """The fewest that a fit must hold at once, beside the data."""

    def problem(self, data: Slices, options: Any) -> Problem: ...
