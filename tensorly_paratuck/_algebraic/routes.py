"""Choosing the algebraic method for a model, and the slices and memory that it needs."""

import math
from dataclasses import dataclass
from typing import Literal

from .._backend import Array
from . import algorithms, linear
from .conditioning import Whitened
from .symmetric import dimension

# The largest matrices that are worth factoring for a start, on noisy and on exact data. Beyond
# these orders, a descent from another start is quicker.
NOISY_ORDER, EXACT_ORDER = 700, 2500
NOISY = 1e-5  # the relative error outside the core from which the kernel needs weighting


@dataclass(frozen=True)
class Route:
    """An algebraic method at given ranks."""

    name: Literal["paratuck2", "symmetric", "directed", "shared"]
    R: int
    S: int

    @property
    def trivial(self) -> bool:
        """With a single component on one side, any basis of the other side fits."""
        return min(self.R, self.S) == 1

    @property
    def lifts(self) -> bool:
        """Whether the method needs Φ. The others are linear in the slices."""
        small_shared = self.name == "shared" and self.R == 2
        return not self.trivial and (self.name in ("paratuck2", "symmetric") or small_shared)

    @property
    def slices_needed(self) -> int:
        if self.trivial:
            return 1
        if self.name == "paratuck2":
            return dimension(self.R) * dimension(self.S)
        return dimension(self.R, 4 if self.lifts else 2)

    def order(self, slices: int, noisy: bool) -> int:
        """The size of the largest square matrix that the method factors."""
        if not self.lifts:
            return 2 * self.R * self.S
        entries = self.R * self.S if self.name == "paratuck2" else dimension(self.R)
        rows = dimension(entries)  # of Φ, without repeats
        return rows if noisy else min(rows, slices)

    def numbers_held(self, slices: int, noisy: bool) -> int:
        """Roughly how many numbers are in memory at the peak."""
        if not self.lifts:
            return 6 * self.R**6 if self.name == "shared" and not self.trivial else 0
        forms = math.comb(self.R, 2) * math.comb(self.S, 2) if noisy else 20
        return 5 * self.order(slices, noisy) ** 2 + 4 * forms * (self.R * self.S) ** 2

    def factors(self, white: Whitened, noisy: bool, careful: bool = False) -> tuple[Array, Array]:
        """A and B of a whitened core. Only the route "paratuck2" has a ``careful`` variant."""
        if self.trivial:
            return white.left, white.right
        if self.name == "paratuck2":
            return algorithms.paratuck2_factors(white, noisy=noisy, careful=careful)
        if self.name == "shared":
            if self.lifts:
                return linear.symmetrisable_factors(white, noisy=noisy)
            return linear.shared_weight_factors(white)
        if self.name == "symmetric":
            A = algorithms.dedicom_factor(white, noisy=noisy)
        else:
            A = linear.directed_factor(white)
        return A, A

    def affordable(
        self, slices: int, itemsize: int, memory_limit: float, noisy: bool, insist: bool
    ) -> bool:
        """Whether the method applies and, unless the user chose it, is faster than other starts."""
        fits = self.numbers_held(slices, noisy) * itemsize <= memory_limit
        quick = self.order(slices, noisy) <= (NOISY_ORDER if noisy else EXACT_ORDER)
        return slices >= self.slices_needed and fits and (quick or insist)

    def check(self, slices: int, itemsize: int, memory_limit: float, noisy: bool) -> None:
        """Refuse a problem that the method cannot solve, or not within the memory limit."""
        if slices < self.slices_needed:
            raise ValueError(
                f'init="algebraic" needs at least {self.slices_needed} slices at this rank, but '
                f'the data has {slices}. Use init="auto", or a lower rank.'
            )
        needed = self.numbers_held(slices, noisy) * itemsize
        if needed > memory_limit:
            raise ValueError(
                f'init="algebraic" needs about {needed / 1e9:.3g} GB of memory at this rank, more '
                f'than memory_limit={memory_limit:.3g} bytes. Raise it, or use init="auto".'
            )
