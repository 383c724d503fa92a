"""What a model tells the optimiser of its squared error."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TINY, finite_or

Factors: TypeAlias = Any  # a named tuple of arrays, each with a leading axis over n problems
Named: TypeAlias = dict[str, Array]  # something for each of some factors


class Update(Protocol):
    def __call__(self, factors: Factors, name: str, gram: Any, negative_gradient: Any) -> Factors:
        """Lower the loss over one factor, in which the squared error is quadratic.

        ``gram`` (..., rows, R, R) has the matrix of each row, or one for all rows. The core counts
        as a single row. For a factor in batches, it and the gradient are tuples.
        """


class Bounds(NamedTuple):
    """The limits on single entries, which an active set enforces."""

    movable: Named  # for each partly known factor, 0 where an entry is known and 1 elsewhere
    signs: Named  # 1 or −1 where an entry must keep that sign or be zero, and 0 elsewhere

    def free(self, name: str, value: Array, negative_gradient: Array) -> Array | bool:
        """Which entries may move: not the known ones, nor those that push against zero."""
        free: Array | bool = True
        if name in self.signs:
            signs = self.signs[name]
            free = (signs == 0) | (signs * value > 0) | (signs * negative_gradient > 0)
        if name in self.movable:
            free = free & (self.movable[name] + 0 * value.real > 0)
        return free

    def moved(self, name: str, value: Array, step: Array) -> Array:
        """A factor after a step, within the limits."""
        moved = value + (step * self.movable[name] if name in self.movable else step)
        if name in self.signs:
            return tl.where(self.signs[name] * moved < 0, 0.0, moved)
        return moved


class Point(NamedTuple):
    """The factors of n problems, evaluated. The terms fill in the last four fields."""

    factors: Factors
    cost: Array  # (n,)
    negative_gradient: Factors  # of half the cost; None for a fixed or tied factor
    residual: Any  # whatever else of the residual the model's own steps need
    free: Named = {}  # noqa: RUF012  # which entries may move, where not all may
    signs: Named = {}  # noqa: RUF012  # that a step must keep, as in Bounds
    curvatures: Named = {}  # noqa: RUF012  # what the terms add to the Gauss-Newton diagonal
    slopes: Named = {}  # noqa: RUF012  # of the penalties, by each vector's sum of fourth powers


@xp.stage
def news(before: Array, after: Array, predicted: Array) -> Array:
    """For the host, (n, 2): the cost after a step, and the share that it removed or predicted."""
    fall = tl.where(before - after > abs(predicted), before - after, abs(predicted))
    return tl.stack([after, finite_or(fall / (before + TINY**2), 0.0)], axis=-1)


class Size(NamedTuple):
    """What one problem takes: work in multiplications, and memory in numbers."""

    gradient: float  # the work of an evaluation
    gauss_newton: float  # of a Gauss-Newton step
    numbers: float  # held by an evaluation
    gauss_newton_numbers: float
    unknowns: int
    restarts: bool  # whether slices have unknowns of their own to try afresh
    advantage: float  # how many times fewer iterations Gauss-Newton needs than L-BFGS


class Objective(Protocol):
    """A squared error, with what each kind of step needs of it."""

    @property
    def size(self) -> Size: ...

    def evaluate(self, factors: Factors) -> Point: ...

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        """A damped Gauss-Newton step, and the fall in cost that it predicts."""

    def preconditioner(self, point: Point) -> tuple[Callable[[Any, Factors], Factors], Any]:
        """A pure function and its first argument, which turn a negative gradient into a step."""

    def sweep(self, factors: Factors, update: Update) -> Factors:
        """The factors after each of them has been improved in turn."""

    def update_slices(self, factors: Factors, last: Point, bounds: Bounds) -> Factors:
        """Improve each slice's own unknowns, after a step from the ``last`` point."""

    def restart_slices(self, point: Point, bounds: Bounds, attempt: int) -> Factors:
        """The same from fresh guesses, of which each slice keeps those that fit it better.

        ``attempt`` counts a descent's earlier calls, so that expensive guesses can wait.
        """
