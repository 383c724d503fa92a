"""The progress bar behind ``verbose``."""

from typing import Any


class Progress:
    """Counts iterations, starts and passes over the data. Silent unless ``verbose``."""

    def __init__(self, title: str, verbose: bool) -> None:
        self._bar: Any = None
        self._figures: dict[str, Any] = {}
        if verbose:
            from tqdm.auto import tqdm  # slow to import, and it may load notebook widgets

            self._bar = tqdm(desc=title, unit=" steps")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def starts(self, count: int) -> None:
        self._show(0, starts=count)

    def step(self, error: float) -> None:
        self._show(1, error=f"{error:.6g}")

    def one_pass(self) -> None:
        self._show(0, passes=self._figures.get("passes", 0) + 1)

    def _show(self, steps: int, **figures: Any) -> None:
        if self._bar is not None:
            self._figures |= figures
            self._bar.set_postfix(self._figures, refresh=not steps)
            self._bar.update(steps)
