"""The one interface through which a fit reaches its data, wherever and however that is kept."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .batches import Batch, Summary
from .in_memory import InMemory
from .sparse import SparseSlices
from .streamed import Streamed


class Slices(Protocol):
    """K matrices, divided by ``scale`` to a size of about one.

    Slices of similar height form groups. Whatever has an axis over the slices follows the groups.
    """

    @property
    def stack(self) -> Stack: ...

    @property
    def groups(self) -> list[list[int]]: ...

    @property
    def rows(self) -> list[int]:
        """The height to which each group is padded."""

    @property
    def work(self) -> float:
        """How many entries of a dense array in memory would take as long as a pass."""

    @property
    def negative_share(self) -> float | None:
        """The share of the energy that lies in negative entries, if that is quick to tell."""

    @property
    def weighted(self) -> bool:
        """Whether entries are missing or differ in weight."""

    @property
    def scale(self) -> float: ...

    @property
    def gains(self) -> Array | None:
        """What each slice was multiplied by as well, so that all have the same noise."""

    @property
    def means(self) -> Array | None:
        """Subtracted from each column, in the user's units: a model's, or the weighted means."""

    @property
    def plain(self) -> "Slices":
        """The same, with a weight of one on every observed entry."""

    def reweighted(self, weights: list[Array]) -> "Slices":
        """The same, with each batch's weights multiplied. The data must be dense and in memory.

        Means that were estimated from the data are estimated again, under the new weights.
        """

    @property
    def energies(self) -> Array:
        """The weighted squared norm of each slice."""

    @property
    def batches(self) -> tuple[Any, ...]:
        """One for each group if the data is in memory, and dense unless the data is sparse."""

    @property
    def observed(self) -> list[Array]:
        """For each dense batch, 1 for an observed entry and 0 for any other."""

    def core(self, A: Array, B: Array) -> Array:
        """Aᴴ T_k conj(B), for slices of one shape."""

    def summary(self, A: Array, M: Array, B: Array, mode: str = "precise") -> Summary:
        """See :func:`batches.summary`."""

    def sketch(self, basis: Array) -> tuple[Batch, ...]:
        """Q_kᵀ X_k, where Q_k spans X_k times ``basis``."""

    def shortened(self, width: int) -> tuple[Batch, ...] | None:
        """Batches with the slices' cross-products and few rows.

        ``None`` if the slices are better known by sketches of this width.
        """

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        """Each group times an orthonormal ``basis``, and each slice's energy outside it."""

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        """The weighted squares of X_k − L_k Rᵀ, summed in each group's rows and each column."""


def has_sigma(stack: Stack) -> bool:
    """Whether entries differ in their noise. One sigma for all changes nothing."""
    return stack.sigma is not None or stack.gains is not None


def in_groups(data: Slices, values: Array) -> Array:
    """From the user's order of the slices to that of the groups, along the first axis."""
    return values[xp.asarray(np.concatenate(data.groups), values, "int64")]


def places(data: Slices) -> list[int]:
    """Where each of the user's slices stands in the groups."""
    return np.argsort(np.concatenate(data.groups)).tolist()


def relative_error(data: Slices, costs: Array) -> float:
    """From the squared error of each of the ``plain`` slices."""
    return math.sqrt(float(_share(costs, data.plain.energies, data.gains)))


@xp.stage
def _share(costs: Array, energies: Array, gains: Array | None) -> Array:
    if gains is not None:
        costs, energies = costs / gains**2, energies / gains**2
    return costs.sum() / energies.sum()


def open_slices(
    stack: Stack, least_rows: int = 0, on_pass: Callable[[], None] = lambda: None
) -> Slices:
    """With ``least_rows`` the slices may be ragged, and shorter ones get missing rows."""
    if stack.storage == "sparse":
        return SparseSlices.load(stack, least_rows, on_pass)
    if stack.streamed and max(stack.heights) >= least_rows:
        return Streamed(stack, least_rows, on_pass)
    return InMemory.load(stack, least_rows)
