"""Bringing data that fits in memory to the working precision and a safe scale."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .arrays import all_zero, converted, not_finite
from .reading import Stack, matrices, slices_first
from .slices import Dense

# Slices of similar height, padded with zero rows to one array.
Bucket: TypeAlias = Dense


def load(stack: Stack) -> tuple[Dense, float]:
    """Slices of one shape, divided by the scale that is returned with them."""
    (bucket,), scale = load_buckets(stack, [range(len(stack.shapes))])
    return bucket, scale


def height_groups(heights: Sequence[int]) -> list[list[int]]:
    """Group slices so that padding at most doubles any of them."""
    groups: list[list[int]] = []
    for k in sorted(range(len(heights)), key=lambda k: heights[k]):
        if not groups or heights[k] > 2 * heights[groups[-1][0]]:
            groups.append([])
        groups[-1].append(k)
    return [sorted(group) for group in groups]


def load_buckets(
    stack: Stack, groups: Sequence[Sequence[int]], least_rows: int = 1
) -> tuple[list[Bucket], float]:
    """One bucket per group of slices, divided by the scale that is returned with them.

    A slice with under ``least_rows`` rows gets the rest as missing entries.
    """
    buckets = []
    for group in groups:
        heights = [stack.shapes[k][0] for k in group]
        rows = max(least_rows, *heights)
        values, mask = padded(stack, group, rows, stack.like, "the data"), None
        if stack.mask is not None or min(heights) < least_rows:
            missing = (np.arange(rows) >= np.c_[heights]) & (np.arange(rows) < least_rows)
            mask = xp.broadcast_to(1 - xp.asarray(missing, values)[..., None], values.shape)
            if stack.mask is not None:
                mask = mask * padded(stack.mask, group, rows, stack.like, "the mask", 1)
            values = tl.where(mask != 0, values, 0.0)
        buckets.append(Bucket(values, mask))
    if stack.mask is not None and not any(bool(part.any()) for part in stack.mask.parts):
        raise ValueError("The mask hides every entry. It must be 1 where the data is observed.")
    scale = _scale(buckets, groups)
    return [Bucket(xp.contiguous(values) / scale, mask) for values, mask in buckets], scale


def padded(
    stack: Stack, group: Sequence[int], rows: int, like: Array, what: str, fill: int = 0
) -> Array:
    """A group of slices as one array, with rows of ``fill`` added up to ``rows``."""
    if stack.axis is not None and stack.shapes[0][0] == rows:
        return converted(slices_first(stack), like, what)
    slices = matrices(stack)
    parts = [converted(slices[k], like, what) for k in group]
    if any(len(part) < rows for part in parts):
        padding = xp.zeros((rows, parts[0].shape[1]), like) + fill
        parts = [piece for part in parts for piece in (part, padding[len(part) :])]
    return tl.concatenate(parts).reshape((len(group), rows, -1))


@xp.stage
def _peak(values: Array) -> Array:
    return abs(values).max()


def _scale(buckets: list[Bucket], groups: Sequence[Sequence[int]]) -> float:
    peaks = [float(_peak(bucket.values)) for bucket in buckets]
    for peak, bucket, group in zip(peaks, buckets, groups, strict=True):
        if not math.isfinite(peak):
            at = first_zero(xp.isfinite(bucket.values).all(-1).all(-1))
            raise not_finite(f"the observed entries of slice {group[at or 0]}")
    if max(peaks) == 0:
        raise all_zero()
    return power_of_two(max(peaks))


def power_of_two(size: float) -> float:
    """A scale near ``size`` by which division is exact."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def hidden(line: str, index: int | None) -> ValueError:
    """The error for a slice, row or column without any observed entry."""
    return ValueError(
        f"The mask hides all of {line} {index}, so nothing determines its factors. "
        f"Remove that {line} from the data."
    )


def first_zero(counts: Array) -> int | None:
    empty = counts == 0
    return int((1 * empty).argmax()) if bool(empty.any()) else None
