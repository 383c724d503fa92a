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

    @cached_property
    def _peaks(self) -> dict[str, float]:
        return {name: peak(factor) for name, factor in self.given.items()}

    @cached_property
    def known(self) -> dict[str, Array]:
        return {name: factor / self._peaks[name] for name, factor in self.given.items()}

    def _carried(self, factors: dict[str, Array], log_gain: float) -> dict[str, Array]:
        free = ([name for name in group if name not in self.given] for group in self.carriers)
        names = next(group for group in free if group)
        return factors | {name: factors[name] * 2.0 ** (log_gain / len(names)) for name in names}

    def _log_gain(self, peaks: dict[str, float]) -> float:
        return math.log2(self.scale) - sum(map(math.log2, peaks.values()))

    def outward(self, factors: dict[str, Array]) -> dict[str, Array]:
        """The factors of the user's data, with copies of the fixed ones."""
        copies = {name: 1 * factor for name, factor in self.given.items()}
        return self._carried(factors, self._log_gain(self._peaks)) | copies

    def inward(self, factors: dict[str, Array]) -> dict[str, Array]:
        """The user's factors as the fit sees them."""
        factors = factors | self.given
        peaks = {name: peak(factor) for name, factor in factors.items()}
        scaled = {name: factor / peaks[name] for name, factor in factors.items()}
        return self._carried(scaled, -self._log_gain(peaks))
