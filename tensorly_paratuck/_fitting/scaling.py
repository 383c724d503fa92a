"""Between the user's factors and the well-scaled ones of a fit."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._backend import Array
from .._data.arrays import peak


@dataclass(frozen=True)
class Scaling:
    """The fit sees data and fixed factors of size one; the first free factors carry the rest."""

    scale: float  # that the data was divided by
    given: dict[str, Array]  # the fixed factors
    carriers: tuple[str, ...]  # groups of factors, in the order in which they take the scale
    gains: Array | None = None  # that each slice was multiplied by
    per_slice: str = ""  # the factors with a row for each slice, which share those gains

    @cached_property
    def _peaks(self) -> dict[str, float]:
        return {name: peak(factor) for name, factor in self.gained(self.given, 1).items()}

    @cached_property
    def known(self) -> dict[str, Array]:
        return {name: M / self._peaks[name] for name, M in self.gained(self.given, 1).items()}

    def gained(self, factors: dict[str, Array], power: int) -> dict[str, Array]:
        """The factors with the slices' gains put in, or with the power −1 taken out."""
        if self.gains is None:
            return factors
        gains = self.gains[:, None] ** (power / len(self.per_slice))
        return {name: M * gains if name in self.per_slice else M for name, M in factors.items()}

    def _carried(self, factors: dict[str, Array], log_size: float) -> dict[str, Array]:
        free = ([name for name in group if name not in self.given] for group in self.carriers)
        names = next(group for group in free if group)
        return factors | {name: factors[name] * 2.0 ** (log_size / len(names)) for name in names}

    def _log_size(self, peaks: dict[str, float]) -> float:
        return math.log2(self.scale) - sum(map(math.log2, peaks.values()))

    def outward(self, factors: dict[str, Array]) -> dict[str, Array]:
        """The factors of the user's data, with copies of the fixed ones."""
        copies = {name: 1 * factor for name, factor in self.given.items()}
        return self._carried(self.gained(factors, -1), self._log_size(self._peaks)) | copies

    def inward(self, factors: dict[str, Array]) -> dict[str, Array]:
        """The user's factors as the fit sees them."""
        factors = self.gained(factors | self.given, 1)
        peaks = {name: peak(factor) for name, factor in factors.items()}
        scaled = {name: factor / peaks[name] for name, factor in factors.items()}
        return self._carried(scaled, -self._log_size(peaks))
