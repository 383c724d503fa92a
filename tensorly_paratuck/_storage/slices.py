"""Opening a stack as ``Slices``, and converting between their order and the user's."""

import math
from collections.abc import Callable

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .base import Slices as Slices
from .in_memory import InMemory
from .sparse import SparseSlices
from .streamed import Streamed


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
    weights = 1.0 if gains is None else gains**-2
    return (weights * costs).sum() / (weights * energies).sum()


def open_slices(
    stack: Stack, least_rows: int = 0, on_pass: Callable[[], None] = lambda: None
) -> Slices:
    """With ``least_rows`` the slices may be ragged, and shorter ones get missing rows."""
    if stack.storage == "sparse":
        return SparseSlices.load(stack, least_rows, on_pass)
    if stack.streamed and max(stack.heights) >= least_rows:
        return Streamed(stack, least_rows, on_pass)
    return InMemory.load(stack, least_rows)
