"""What sets the entries' weights: a mask, NaN, and the noise's standard deviation ``sigma``."""

import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .stack import Stack, cropped, matrices


def checked_mask(mask: Stack) -> Stack:
    """Check the user's mask and convert it to booleans."""
    parts, valid = _as_booleans(mask.parts)
    if not bool(valid):
        raise ValueError("The mask must hold only 1 for observed and 0 for missing entries.")
    return replace(mask, parts=parts, backend=xp.common_backend(parts, "slices of the mask"))


@xp.stage
def _as_booleans(parts: list[Array]) -> tuple[list[Array], Array]:
    """NaN counts as missing, since a mask computed from missing values may contain it."""
    valid = True
    for part in parts:
        valid = ((part == 0) | (part == 1) | (part != part)).all() & valid
    return [part == 1 for part in parts], valid


def with_gaps(stack: Stack, mask: Stack | None) -> Stack:
    """The stack with one mask for all that is missing, and without PARAFAC2's NaN padding."""
    if not stack.storage and bool(_sums_to_nan(stack.parts)):
        numbers = replace(stack, parts=_not_nan(stack.parts))
        mask = _both(numbers, mask)
        if stack.layout.ragged:
            stack, mask = _unpadded(stack, mask, numbers)
        if not replace(stack, mask=mask).missing:
            mask = None
    return stack if mask is None else replace(stack, mask=mask, whole=True)


@xp.stage
def _sums_to_nan(parts: list[Array]) -> Array:
    """A sum is much faster than testing each entry, and a false positive does no harm."""
    total = sum(part.sum() for part in parts if xp.dtype_name(part).startswith(xp.INEXACT))
    return total != total


@xp.stage
def _not_nan(parts: list[Array]) -> list[Array]:
    return [part == part for part in parts]


def _both(first: Stack, second: Stack | None) -> Stack:
    """The entries that both masks leave observed."""
    if second is None:
        return first
    if first.axis != second.axis:
        first, second = (replace(s, parts=matrices(s), axis=None) for s in (first, second))
    part = first.parts[0]
    like = xp.asarray([], part, "float32") if xp.backend_of(part) else first.like
    return replace(first, parts=_and(first.parts, second.parts, like))


@xp.stage
def _and(first: list[Array], second: list[Array], like: Array) -> list[Array]:
    return [
        xp.asarray(a, like) * xp.asarray(b, like) > 0 for a, b in zip(first, second, strict=True)
    ]


def _unpadded(stack: Stack, mask: Stack, numbers: Stack) -> tuple[Stack, Stack]:
    """Cut off each slice's trailing rows of NaN. A slice of only NaN keeps one, and fails later."""
    heights = tuple(
        max(1, round(rows)) for rows in xp.scalars(_heights(matrices(numbers), stack.like))
    )
    if list(heights) == stack.heights:
        return stack, mask

    def cut(part: Stack) -> Stack:
        return replace(part, parts=cropped(matrices(part), heights=heights), axis=None)

    sigma = stack.sigma and cut(stack.sigma)
    return replace(cut(stack), sigma=sigma, padded_heights=stack.heights), cut(mask)


@xp.stage
def _heights(numbers: list[Array], like: Array) -> Array:
    """For each slice, the number of rows up to the last one that is not all NaN."""
    rows = (xp.asarray(part.any(1), like).real for part in numbers)
    return tl.stack([((0 * own + 1).cumsum(0) * own).max() for own in rows])


def with_sigma(stack: Stack, parts: list[Array]) -> Stack:
    """The stack with one sigma for each slice, or else for each entry.

    ``parts`` has a matrix for each slice, which broadcasts against it.
    """
    if any(xp.is_complex(part) for part in parts):
        raise TypeError("sigma must be real, even for complex data.")
    if all(math.prod(part.shape) == 1 for part in parts):
        sigmas = np.array([part.reshape(()).item() for part in parts], float)
        if not (np.isfinite(sigmas) & (sigmas > 0)).all():
            raise bad_sigma()
        return stack if np.ptp(sigmas) == 0 else replace(stack, gains=sigmas.min() / sigmas)
    if stack.storage:
        raise stack.refuse("A sigma that varies within a slice")
    parts = _broadcast(parts, shapes=tuple(stack.shapes))
    return replace(stack, sigma=Stack(parts, None, stack.backend, stack.stored), whole=True)


@xp.stage
def _broadcast(parts: list[Array], *, shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    return list(map(xp.broadcast_to, parts, shapes))


def bad_sigma() -> ValueError:
    return ValueError("sigma must be positive and finite. To leave entries out, use mask.")
