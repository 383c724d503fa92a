"""Between the user's factors and the well-scaled ones of a fit."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import largest, power_of_two
from .._optimize.objective import Named
from .._optimize.terms import Frame


@dataclass(frozen=True)
class Scaling:
    """The fit sees data and known entries of size one, and the ``carriers`` take the rest."""

    scale: float  # that the data was divided by
    given: Named  # the known entries, with zero for the others
    carriers: Collection[str]
    gains: Array | None = None  # that each slice was multiplied by
    per_slice: str = ""  # the factors with a row for each slice, which share those gains
    movable: Named = field(default_factory=dict)  # 1 for the entries of ``given`` that are free
    held: frozenset[str] = frozenset()  # the factors whose scale must not move into another

    @cached_property
    def _peaks(self) -> dict[str, float]:
        return _peaks(self.gained({n: M for n, M in self.given.items() if n in self.held}, 1))

    @cached_property
    def known(self) -> Named:
        """The known entries as the fit sees them."""
        return _divided(self.gained(self.given, 1), self._units({}))

    def gained(self, factors: Named, power: int) -> Named:
        """The factors with the slices' gains put in, or with the power −1 taken out."""
        if self.gains is None:
            return factors
        gains = self.gains[:, None] ** (power / len(self.per_slice))
        return {name: M * gains if name in self.per_slice else M for name, M in factors.items()}

    def _units(self, peaks: dict[str, float]) -> dict[str, float]:
        """What multiplies the fit's factors, if the free ones were divided by these peaks."""
        units = self._peaks | peaks
        exponent = math.log2(self.scale) - sum(map(math.log2, units.values()))
        share = 2.0 ** (exponent / len(self.carriers))
        return units | {name: units.get(name, 1.0) * share for name in self.carriers}

    def outward(self, factors: Named) -> Named:
        """The factors of the user's data, with the known entries exactly as they were given."""
        divisors = {name: 1 / unit for name, unit in self._units({}).items()}
        found = _divided(self.gained(factors, -1), divisors)
        for name, M in self.given.items():
            free = self.movable.get(name)
            found[name] = tl.copy(M) if free is None else tl.where(free > 0, found[name], M)
        return found

    def inward(self, factors: Named, balance: bool = True) -> Named:
        """The user's factors as the fit sees them. With ``balance`` they come to similar sizes."""
        factors = self.gained(factors, 1)
        free = {name: M for name, M in factors.items() if balance and name not in self.held}
        return _divided(factors, self._units(_peaks(free)))

    def frame(self, name: str, present: tuple[Array, ...]) -> Frame:
        """How a factor's terms see it."""
        unit = self._units({}).get(name, 1.0)
        if self.gains is None or name not in self.per_slice:
            return Frame(present, unit=unit)
        rows = self.gained({name: 1.0}, -1)[name]
        return Frame(present, rows / rows.mean(), unit * float(rows.mean()))


def _peaks(factors: Named) -> dict[str, float]:
    """The size of each factor's largest entry, as a power of two, by which division is exact."""
    peaks = largest(list(factors.values()))
    return {name: power_of_two(peak) for name, peak in zip(factors, peaks, strict=True)}


@xp.stage
def _divided(factors: Named, sizes: dict[str, float]) -> Named:
    """The factors, with those that ``sizes`` names divided by their size."""
    return {name: M / sizes[name] if name in sizes else M for name, M in factors.items()}
