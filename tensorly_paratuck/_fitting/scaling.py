"""Between the user's factors and the well-scaled ones of a fit."""

import math
from dataclasses import dataclass
from functools import cached_property

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import largest, power_of_two

Named = dict[str, Array]


@dataclass(frozen=True)
class Scaling:
    """The fit sees data and fixed factors of size one; the first free factors carry the rest."""

    scale: float  # that the data was divided by
    given: Named  # the fixed factors
    carriers: tuple[str, ...]  # groups of factors, in the order in which they take the scale
    gains: Array | None = None  # that each slice was multiplied by
    per_slice: str = ""  # the factors with a row for each slice, which share those gains

    @cached_property
    def _peaks(self) -> dict[str, float]:
        return _peaks(self.gained(self.given, 1))

    @cached_property
    def known(self) -> Named:
        return _divided(self.gained(self.given, 1), self._peaks) if self.given else {}

    def gained(self, factors: Named, power: int) -> Named:
        """The factors with the slices' gains put in, or with the power −1 taken out."""
        if self.gains is None:
            return factors
        gains = self.gains[:, None] ** (power / len(self.per_slice))
        return {name: M * gains if name in self.per_slice else M for name, M in factors.items()}

    def _shares(self, peaks: dict[str, float]) -> dict[str, float]:
        """What each carrier takes of the data's scale, beyond the given peaks."""
        free = ([name for name in group if name not in self.given] for group in self.carriers)
        names = next(group for group in free if group)
        size = math.log2(self.scale) - sum(map(math.log2, peaks.values()))
        return dict.fromkeys(names, 2.0 ** (size / len(names)))

    def outward(self, factors: Named) -> Named:
        """The factors of the user's data, with copies of the fixed ones."""
        sizes = {name: 1 / share for name, share in self._shares(self._peaks).items()}
        factors = self.gained(factors, -1) | self.given
        return _divided(factors, dict.fromkeys(self.given, 1.0) | sizes)

    def at_scale(self, free: Named) -> Named:
        """The inverse of ``outward``: free factors of the user's, beside the ``known`` ones."""
        return self.known | _divided(self.gained(free, 1), self._shares(self._peaks))

    def inward(self, factors: Named) -> Named:
        """The user's factors as the fit sees them."""
        factors = self.gained(factors | self.given, 1)
        peaks = _peaks(factors)
        return _divided(factors, peaks | {n: peaks[n] * s for n, s in self._shares(peaks).items()})


def _peaks(factors: Named) -> dict[str, float]:
    return dict(zip(factors, map(power_of_two, largest(list(factors.values()))), strict=True))


def _divided(factors: Named, sizes: dict[str, float]) -> Named:
    found = _quotients([factors[name] for name in sizes], list(sizes.values()))
    return factors | dict(zip(sizes, found, strict=True))


@xp.stage
def _quotients(factors: list[Array], sizes: list[float]) -> list[Array]:
    return [M / size for M, size in zip(factors, sizes, strict=True)]
