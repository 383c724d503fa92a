"""The progress bar behind ``verbose``, and the callback."""

import math
from dataclasses import replace
from typing import Any

from .options import Callback
from .verdict import Run


class Monitor:
    """Counts iterations, starts and passes over the data, and shows the best fit so far."""

    def __init__(self, title: str, verbose: bool, callback: Callback | None) -> None:
        self.callback = callback
        self.halted = False  # by the callback
        self._best: Run | None = None
        self._bar: Any = None
        self._figures: dict[str, Any] = {}
        if verbose:
            from tqdm.auto import tqdm  # slow to import, and it may load notebook widgets

            self._bar = tqdm(desc=title, unit=" steps")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def one_pass(self) -> None:
        self.show(0, passes=self._figures.get("passes", 0) + 1)

    @property
    def is_waiting(self) -> bool:
        """Whether there is a callback, but no feasible model to show it yet."""
        return self.callback is not None and self._best is None

    def offer(self, run: Run) -> None:
        """Remember a feasible run as it stands, if it is the best so far."""
        if run.loss < math.inf and (self._best is None or run.loss <= self._best.loss):
            self._best = replace(run, losses=[run.loss])

    def step(self, run: Run, feasible: bool) -> None:
        """After an iteration. The callback sees only models that meet all the constraints."""
        self.show(1, error=f"{math.sqrt(abs(run.loss)):.6g}")
        if self.callback is not None and feasible:
            self.offer(run)
        if self._best is not None:
            self.call(*self._best.model.result(self._best.canonical()))

    def call(self, result: Any, error: float) -> None:
        """Show the callback a decomposition and its error."""
        if self.callback is not None:
            self.halted = self.halted or bool(self.callback(result, error))

    def show(self, steps: int, **figures: Any) -> None:
        """Advance the bar by so many steps, and update the figures beside it."""
        if self._bar is not None:
            self._figures |= figures
            self._bar.set_postfix(self._figures, refresh=not steps)
            self._bar.update(steps)
