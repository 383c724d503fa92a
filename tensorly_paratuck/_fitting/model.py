"""The interface through which a model plugs into the pipeline.

A model passes through three frozen stages. A ``Model`` is what the user asked for, a ``Problem``
sets it against the data, and a ``Plan`` holds the compressed data that a search needs.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from .._backend import Array
from .._input.stack import Stack
from .._storage.slices import Slices
from .._subspaces.completion import Smoother
from .constraints import Constraints

if TYPE_CHECKING:
    from .options import Options

Factors: TypeAlias = Any  # a named tuple of arrays, each with a leading axis over n starts
Caveat: TypeAlias = tuple[str, type[Warning]]  # a warning's message and category


class Point(NamedTuple):
    """The factors of n starts, evaluated."""

    factors: Factors
    cost: Array  # (n,)
    negative_gradient: Factors  # of half the cost; None for a fixed or tied factor
    residual: Any  # whatever else of the residual the model's own steps need


class Size(NamedTuple):
    """What one start takes. Work is in multiplications within large matrix products."""

    gradient: float  # the work of an evaluation
    gauss_newton: float  # of a Gauss-Newton step; infinite if the objective has none
    numbers: float  # held by an evaluation
    gauss_newton_numbers: float
    unknowns: int
    precise: bool  # whether the residual may be too small to find by subtraction
    restarts: bool = True  # whether slices have unknowns of their own to try afresh

    @property
    def iteration(self) -> float:
        """The work of a Gauss-Newton step, or of the gradients that could take its place."""
        return min(self.gauss_newton + self.gradient, 12 * self.gradient)


class Objective(Protocol):
    """A cost to minimise, with what each kind of step needs of it."""

    @property
    def size(self) -> Size: ...

    @property
    def constraints(self) -> Constraints: ...

    def evaluate(self, factors: Factors) -> Point: ...

    def moved(self, factors: Factors, step: Factors) -> Factors:
        """The factors after a step, within their constraints."""

    def update_slices(self, factors: Factors) -> Point:
        """Improve each slice's own unknowns, and evaluate."""

    def restart_slices(self, point: Point, attempt: int) -> Point:
        """The same from fresh guesses, of which each slice keeps those that fit it better.

        ``attempt`` counts a descent's earlier calls, so that dearer guesses can wait.
        """

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        """A damped Gauss-Newton step, and the fall in cost that it predicts."""

    def preconditioner(self, point: Point) -> tuple[Callable[[Any, Factors], Factors], Any]:
        """A pure function and its first argument, which turn a negative gradient into a step."""


def _same(factors: Factors) -> Factors:
    return factors


class Subproblem(NamedTuple):
    """The objective on the data itself, or on a compressed copy of it."""

    objective: Objective
    outside: float = 0.0  # the cost of what the copy leaves out
    expand: Callable[[Factors], Factors] = _same  # from the copy's coordinates to the data's
    reduce: Callable[[Factors], Factors] = _same  # and back
    rough: bool = False  # whether a new copy will follow, so that a precise minimum is wasted


class Start(NamedTuple):
    """A kind of start."""

    kind: str
    draw: Callable[[int], Factors]  # so many, in the data's coordinates
    many: bool = False  # whether several may be drawn at once, to run side by side
    random: bool = True  # two starts that are not random do not replicate each other
    conclusive: bool = False  # whether it leaves other starts nothing to find
    converged: bool = False  # whether it is a minimum of the coarse subproblem already
    near: bool = False  # whether it is close enough to one for bold steps


class Outcome(NamedTuple):
    """Where a descent ended."""

    factors: Factors
    converged: bool
    cost: float = 0.0
    stalled: bool = False  # whether the whole descent gained next to nothing
    exhausted: bool = False  # whether no iterations are left


# Descend on a subproblem from factors in the data's coordinates, by at most so many iterations.
Descend: TypeAlias = Callable[[Subproblem, Factors, int | None], Outcome]
# A few iterations on an easier objective, which prepare a start.
WarmUp: TypeAlias = Callable[[Objective, Factors], Factors]


class Plan(Protocol):
    """How to search: where the starts come from, where they compete, and what follows."""

    @property
    def coarse(self) -> Subproblem:
        """Where the starts compete."""

    @property
    def work(self) -> float:
        """That of an iteration, as the size by which the number of starts is set."""

    @property
    def relaxed(self) -> bool:
        """Whether ``coarse`` leaves out a constraint or a penalty, which ``refine`` adds."""

    @property
    def noise_floor(self) -> tuple[float, float] | None:
        """The costs between which only white noise is left, if the data shows them."""

    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        """The starts that ``init`` asks for, in order."""

    def refine(self, factors: Factors, descend: Descend) -> Outcome | None:
        """Go on from the coarse subproblem to the data; ``None`` if it is the data."""

    def match(self, first: Factors, second: Factors, coarse: bool) -> float:
        """The factor match score of two fits, in the coarse coordinates or in the data's."""

    def caveats(self, factors: Factors, error: float, warm_up: WarmUp) -> Iterator[Caveat]:
        """The model's own warnings about a fit with this relative error."""


class Problem(Protocol):
    """One model at one rank, set against one set of slices."""

    @property
    def data(self) -> Slices: ...

    @property
    def constraints(self) -> Constraints: ...

    @property
    def exact(self) -> float:
        """The relative error that counts as zero."""

    def plan(self) -> Plan: ...

    def explicit(self, factors: Factors) -> Factors:
        """With all the unknowns that a descent on weighted data needs."""

    def descend_on_data(self, factors: Factors, descend: Descend) -> Outcome:
        """Go on from a fit, on data that is in memory."""

    def cancellation(self, factors: Factors) -> float:
        """The energy of the rank-one components, over that of their sum."""

    def may_have_wrong_signs(self, factors: Factors) -> bool:
        """Whether the factors could be a local minimum, however near the noise floor."""

    def shared(self, factors: Factors) -> list[Array]:
        """The shared factors, as matrices."""

    def canonical(self, factors: Factors) -> Factors: ...

    def result(self, factors: Factors) -> tuple[Any, float]:
        """The decomposition in the user's terms, and its relative error."""

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        """L for each batch of slices, and R, such that the model of slice k is L_k Rᵀ."""

    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        """A simpler model that contains this one, to fill gaps and find outliers with."""

    def on(self, data: Slices) -> "Problem":
        """The same problem on the same slices with other weights."""


class Model(Protocol):
    """What the user asked for, checked against the data's shape."""

    @property
    def title(self) -> str: ...

    @property
    def least_rows(self) -> int:
        """Of a slice, if slices may be ragged; otherwise zero."""

    @property
    def remedies(self) -> list[str]:
        """The model's constraints that are not set yet, to advise against a doubtful fit."""

    def numbers(self, stack: Stack) -> float:
        """The fewest that a fit must hold at once, beside the data."""

    def problem(self, data: Slices, options: "Options") -> Problem: ...
