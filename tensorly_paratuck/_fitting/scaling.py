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
        """The fixed factors as the fit sees them."""
        if not self.given:
            return {}
        return _divided(self.gained(self.given, 1), self._peaks)

    def gained(self, factors: Named, power: int) -> Named:
        """The factors with the slices' gains put in, or with the power −1 taken out."""
        if self.gains is None:
            return factors
        gains = self.gains[:, None] ** (power / len(self.per_slice))
        return {name: M * gains if name in self.per_slice else M for name, M in factors.items()}

    def _carriers(self) -> list[str]:
        """The free factors of the first group that has any."""
        for group in self.carriers:
            free = [name for name in group if name not in self.given]
            if free:
                return free
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")

    def _shares(self, peaks: dict[str, float]) -> dict[str, float]:
        """What each carrier takes of the data's scale, beyond the given peaks."""
        carriers = self._carriers()
        exponent = math.log2(self.scale) - sum(map(math.log2, peaks.values()))
        return dict.fromkeys(carriers, 2.0 ** (exponent / len(carriers)))

    def outward(self, factors: Named) -> Named:
        """The factors of the user's data, with copies of the fixed ones."""
        divisors = dict.fromkeys(self.given, 1.0)  # which makes the copies
        for name, share in self._shares(self._peaks).items():
            divisors[name] = 1 / share
        return _divided(self.gained(factors, -1) | self.given, divisors)

    def at_scale(self, free: Named) -> Named:
        """The inverse of ``outward``: free factors of the user's, beside the ``known`` ones."""
        return self.known | _divided(self.gained(free, 1), self._shares(self._peaks))

    def inward(self, factors: Named) -> Named:
        """The user's factors as the fit sees them."""
        factors = self.gained(factors | self.given, 1)
        divisors = _peaks(factors)
        for name, share in self._shares(divisors).items():
            divisors[name] *= share
        return _divided(factors, divisors)


def _peaks(factors: Named) -> dict[str, float]:
    """The size of each factor's largest entry, as a power of two, by which division is exact."""
    peaks = largest(list(factors.values()))
    return {name: power_of_two(peak) for name, peak in zip(factors, peaks, strict=True)}


def _divided(factors: Named, sizes: dict[str, float]) -> Named:
    """The factors, with those that ``sizes`` names divided by their size."""
    found = _quotients([factors[name] for name in sizes], list(sizes.values()))
    return factors | dict(zip(sizes, found, strict=True))


@xp.stage
def _quotients(factors: list[Array], sizes: list[float]) -> list[Array]:
    return [M / size for M, size in zip(factors, sizes, strict=True)]
