"""Which factors a fit holds fixed or keeps non-negative."""

from dataclasses import dataclass

import tensorly as tl

from .._backend import Array


@dataclass(frozen=True)
class Constraints:
    """Sets of the factors' names."""

    fixed: frozenset[str] = frozenset()
    non_negative: frozenset[str] = frozenset()

    def free(self, name: str, value: Array, negative_gradient: Array) -> Array | bool:
        """Which entries may move: not the fixed ones, nor those that push against zero."""
        if name in self.fixed:
            return False
        if name in self.non_negative:
            return (value > 0) | (negative_gradient > 0)
        return True

    def moved(self, name: str, value: Array, step: Array | None) -> Array:
        """A factor after a step, within its constraints."""
        if name in self.fixed or step is None:
            return value
        if name in self.non_negative:
            return tl.clip(value + step, 0, None)
        return value + step
