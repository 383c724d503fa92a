"""The kinds of step. Each is a module with the functions of ``Step``, listed in ``STEPS``."""

from typing import Any, Protocol

from ..._backend import Array
from ..model import Objective, Point, Size
from . import gauss_newton, lbfgs


class Step(Protocol):
    RESTART_EVERY: int  # iterations between attempts to restart single slices

    def work(self, size: Size, count: int) -> float:
        """Of an iteration for so many starts, in multiplications."""

    def numbers(self, size: Size) -> float:
        """How many an iteration holds at once, for each start."""

    def begin(self, objective: Objective, point: Point, near: bool) -> Any:
        """The state before the first iteration. ``near`` says that a minimum is close."""

    def iterate(self, objective: Objective, point: Point, state: Any) -> tuple[Point, Any, Array]:
        """A point that is no worse, the next state, and news (n, 2) for the host.

        The news is each start's cost, and the share of it that was removed or predicted.
        """


STEPS: tuple[Step, ...] = (gauss_newton, lbfgs)
