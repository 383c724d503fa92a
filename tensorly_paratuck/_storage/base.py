"""The interface through which a fit reaches its data, however that is stored."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import tensorly as tl

from .._backend import Array
from .._input.arrays import all_zero, power_of_two
from .._input.stack import Stack
from . import batches as products
from .batches import Batch, Summary, by_batch

SAFE_NORM = 1e140  # products are scaled only after they are summed, so squares must not overflow


@dataclass(eq=False, repr=False)
class Slices:
    """K matrices, divided by ``scale`` to a size of about one.

    Slices of similar height form groups. Any array with an axis over the slices is in the order of
    the groups. The methods here work on batches in memory, which may be dense or sparse.
    """

    stack: Stack
    groups: list[list[int]]
    batches: tuple[Any, ...]  # one for each group, or several for a single group of sparse slices
    scale: float
    gains: Array | None = None  # each slice's further multiplier, which equalises the noise
    means: Array | None = None  # subtracted from each column, in the user's units
    weighted: bool = False  # whether entries are missing or differ in weight
    on_pass: Callable[[], None] = lambda: None  # called after each pass over large data

    @cached_property
    def rows(self) -> list[int]:
        """The height to which each group is padded."""
        return [batch.shape[1] for batch in self.batches[: len(self.groups)]]

    @cached_property
    def work(self) -> float:
        """How many entries of a dense array in memory would take as long as a pass."""
        return self.stack.work

    @property
    def negative_share(self) -> float | None:
        """The share of the energy that lies in negative entries, if that is cheap to compute."""

    @property
    def plain(self) -> "Slices":
        """The same slices with a weight of one on every observed entry."""
        return self

    def reweighted(self, weights: list[Array]) -> "Slices":
        """The same slices with each batch's weights multiplied by these.

        Means that were estimated from the data are estimated again, under the new weights.
        """
        raise self.stack.refuse("A weight for each entry")

    @cached_property
    def energies(self) -> Array:
        """The weighted squared norm of each slice."""
        return products.energies(self.batches)

    @cached_property
    def observed(self) -> list[Array]:
        """For each dense batch, 1 for an observed entry and 0 for any other."""
        return []

    def core(self, A: Array, B: Array) -> Array:
        """Aᴴ T_k conj(B), for slices of one shape."""
        self.on_pass()
        return tl.concatenate([products.core(batch, A, B) for batch in self.batches], axis=1)

    def summary(self, A: Array, M: Array, B: Array, mode: str = "precise") -> Summary:
        """See :func:`batches.summary`."""
        self.on_pass()
        pairs = zip(self.batches, by_batch(M, self.batches), strict=True)
        parts = (products.summary(batch, A, own, B, mode=mode) for batch, own in pairs)
        return functools.reduce(Summary.joined, parts)

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        """Each group times an orthonormal ``basis``, and each slice's energy outside it."""
        self.on_pass()
        inside, outside = zip(*(batch.split(basis) for batch in self.batches), strict=True)
        return list(inside), tl.concatenate(outside)

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        """The weighted squares of X_k − L_k Rᵀ, summed in each group's rows and each column."""
        self.on_pass()
        pairs = zip(self.batches, lefts, strict=True)
        rows, columns = zip(*(batch.squares(left, right) for batch, left in pairs), strict=True)
        return list(rows), sum(columns)

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        """Batches with the slices' cross-products and few rows.

        The result is ``None`` if it is cheaper to work with sketches of this width.
        """
        return tuple(batch.shortened() for batch in self.batches)

    def sketch(self, basis: Array) -> tuple[Batch, ...]:
        """Q_kᵀ X_k, where Q_k spans X_k times ``basis``."""
        return products.sketched(self.batches, basis)


def checked_scale(stack: Stack, energy: float) -> float:
    """A power of two near the norm, for data that is multiplied before it is scaled."""
    if energy == 0:
        raise all_zero(stack.centre)
    if not SAFE_NORM**-2 < energy < SAFE_NORM**2:
        raise ValueError("The data's norm must lie between 1e-140 and 1e140. Rescale it.")
    return power_of_two(math.sqrt(energy))
