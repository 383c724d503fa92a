"""The one interface through which a model plugs into a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .._optimize import tuning
from .._optimize.loss import Terms
from .._optimize.objective import Factors, Objective, Size
from .._optimize.placement import placed
from .._storage.slices import Slices
from .._subspaces.completion import Smoother
from .._subspaces.compression import total
from .options import Options
from .request import Request
from .scaling import Scaling

Doubt: TypeAlias = tuple[str, type[Warning]]  # a warning's message and category


class WarmUp(Protocol):
    def __call__(
        self, objective: Objective, terms: Terms, factors: Factors, *, enough: float = 0.0
    ) -> Factors:
        """The factors after a few iterations, or as soon as their cost is under ``enough``."""


def _same(factors: Factors) -> Factors:
    return factors


class Stage(NamedTuple):
    """An objective on the data itself, or on a compressed copy of it."""

    objective: Objective
    final: bool = True  # whether its minimum is that on the data
    outside: float = 0.0  # the cost of what the copy leaves out
    expand: Callable[[Factors], Factors] = _same  # from the copy's coordinates to the data's
    reduce: Callable[[Factors], Factors] = _same  # and back
    origin: Factors = None  # where a run stood when the stage was built
    feasible: bool = True  # false if it leaves out a term, or softens a constraint
    coupling: float = 0.0  # the strength of a penalty that stands for a constraint


class Start(NamedTuple):
    """A kind of start."""

    kind: str
    draw: Callable[[int], Factors]  # so many, in the data's coordinates
    random: bool = True  # two starts that are not random do not replicate each other
    near: bool = False  # whether it is close enough to a minimum for bold steps
    converged: bool = False  # whether it is one already
    together: int | None = None  # how many to draw at once, unless the search is to decide
    again: "Start | None" = None  # a random variant, for a kind that is not random


@dataclass(frozen=True)
class Model(ABC):
    """One model at one rank, set against one set of slices."""

    request: Request
    data: Slices
    offset: float = 0.0  # the part of the loss that does not depend on the factors

    CARRIERS: ClassVar[tuple[str, ...]]  # groups of factors, as they take the data's scale in turn
    SHARED: ClassVar[str]  # the factors that run along the rows or columns of all the slices

    @staticmethod
    @abstractmethod
    def checked(stack: Stack, rank: Any, ties: Any, options: Options) -> tuple[Request, Stack]:
        """What the user asks, checked before any data is read, and how the data must be read."""

    @classmethod
    @abstractmethod
    def numbers(cls, request: Request, stack: Stack) -> float:
        """The fewest that a fit must hold at once, beside the data."""

    @classmethod
    @abstractmethod
    def of(cls, request: Request, data: Slices) -> Self:
        """The model, after the checks that need the data's values."""

    @abstractmethod
    def starts(self, warm_up: WarmUp) -> Iterable[Start]:
        """The starts that a string in ``init`` asks for, in order."""

    @abstractmethod
    def given_start(self) -> Factors:
        """The start from a decomposition in ``init``."""

    @property
    @abstractmethod
    def coarse(self) -> Stage:
        """Where the starts compete."""

    @abstractmethod
    def stage(self, factors: Factors, last: Stage | None) -> Stage:
        """The next objective for a run that the ``last`` stage has brought to these factors."""

    @abstractmethod
    def canonical(self, factors: Factors) -> Factors: ...

    @abstractmethod
    def result(self, factors: Factors) -> tuple[Any, float]:
        """Canonical factors as a decomposition in the user's terms, and its relative error."""

    @abstractmethod
    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        """L for each batch of slices, and R, such that the model of slice k is L_k Rᵀ."""

    @abstractmethod
    def match(self, first: Factors, second: Factors) -> float:
        """The factor match score of two fits."""

    @abstractmethod
    def cancellation(self, factors: Factors) -> float:
        """The energy of the rank-one terms, over that of their sum."""

    @abstractmethod
    def clearance(self, factors: Factors) -> float:
        """The least energy, for each number that noise can change, between a fit and an ambiguity.

        It is zero if weights or lines of the core are proportional, or if a term is missing.
        """

    @property
    @abstractmethod
    def is_regression(self) -> bool:
        """Whether the known factors give the others by regression, if the fit has clearance."""

    @abstractmethod
    def ambiguities(self, factors: Factors) -> Iterator[str]:
        """Why other factors fit as well as canonical ones, as far as that is quick to see."""

    @abstractmethod
    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        """A simpler model that contains this one, to find outliers with."""

    @property
    @abstractmethod
    def noise_floor(self) -> tuple[float, float] | None:
        """The shares of the energy between which only white noise is left, if the data shows it."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The relative size of white noise that would leave what lies outside the data's core."""

    @cached_property
    def terms(self) -> Terms:
        structure, stack = self.request.structure, self.data.stack
        shapes, derived = structure.shapes(stack.shape, self.request.rank), structure.DERIVED
        frames = {
            name: self.scaling.frame(derived.get(name, name), self.present(name, shapes[name][0]))
            for name, _ in structure.terms
        }
        return Terms.of(structure, shapes, stack.like, self.request.movable, frames, self.energy)

    def present(self, name: str, rows: int) -> tuple[Array, ...]:
        """For each batch of a factor's view, 1 for the rows that are no padding."""
        return (xp.zeros((rows, 1), self.data.stack.like.real) + 1,)

    def doubts(self, factors: Factors, warm_up: WarmUp) -> Iterator[Doubt]:
        """The model's own warnings about a fit in canonical form."""
        yield from ()

    def perturbation(self, factors: Factors, warm_up: WarmUp) -> Start | None:
        """Starts near a local minimum, if the model has a way to leave one."""
        return None

    def resemblance(self, first: Factors, second: Factors) -> float:
        """A score that is at least ``match`` and may be quicker. No verdict rests on it."""
        return self.match(first, second)

    def coupling_gap(self, factors: Factors) -> float | None:
        """How far a flexible model lies from an exact one."""
        return None

    def is_degenerate(self, factors: Factors) -> bool:
        return self.cancellation(factors) > tuning.DEGENERATE

    @property
    def is_flexible(self) -> bool:
        """Whether the starts compete under a stricter model, whose ranking of them says little."""
        return False

    @property
    def exact(self) -> float:
        """The relative error that counts as zero."""
        return self.data.stack.exact

    @property
    def work(self) -> Size:
        """The size by which the number of starts is set."""
        return self.coarse.objective.size

    @cached_property
    def energy(self) -> float:
        return total(self.data)

    @classmethod
    def carriers(cls, structure: Any) -> set[str]:
        """The factors that take the data's scale. One whose scale is set does only if all are."""
        held = frozenset(filter(structure.has_scale, structure.NAMES))
        groups = (set(group) - out for out in (held, structure.fixed) for group in cls.CARRIERS)
        return next(group for group in groups if group)

    @cached_property
    def scaling(self) -> Scaling:
        structure, known, movable = self.request.structure, self.request.known, self.request.movable
        held = frozenset(filter(structure.has_scale, structure.NAMES))
        carriers = self.carriers(structure)
        return Scaling(
            self.data.scale, known, carriers, self.data.gains, structure.PER_SLICE, movable, held
        )

    def placed(self, factors: Factors, in_order: bool = False) -> Factors:
        """Starts with the known entries in place, and within their bounds."""
        return placed(factors, self.terms.relaxed, self.scaling.known, in_order)

    def prepared(self, factors: Factors) -> Factors:
        """A minimum of the coarse stage, or a given start, placed and projected for all terms."""
        if not self.terms.structure.projections:
            return factors
        # The order suits the known entries and the other terms already.
        reorder = any(term.has_places for _, term in self.terms.structure.projections)
        in_order = self.request.options.warm or not reorder
        return self.terms.projected(placed(factors, self.terms, self.scaling.known, in_order))[0]

    def is_feasible(self, factors: Factors) -> bool:
        """Whether factors that a step has left meet all their constraints at once."""
        return self.terms.projected(factors)[1]
