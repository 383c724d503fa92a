"""Slices that are held in memory, in the working precision and at a safe scale."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._input.arrays import (
    all_zero,
    check_convertible,
    converted,
    first_zero,
    in_memory,
    largest,
    not_finite,
    power_of_two,
)
from .._input.gaps import bad_sigma, with_gaps
from .._input.stack import Stack, resized
from .._linalg import TINY
from . import batches as products
from .base import Slices
from .batches import Dense, by_batch, height_groups


class InMemory(Slices):
    """Slices in ordinary arrays. Each group is padded with zero rows to one array."""

    @classmethod
    def load(cls, stack: Stack, least_rows: int = 0) -> "InMemory":
        """Convert the slices, check them, and apply the stack's mask, sigma and centring."""
        if stack.storage:
            parts = [in_memory(part, "The data") for part in stack.parts]
            stack = with_gaps(replace(stack, parts=parts), None)
        groups = height_groups(stack.heights, least_rows)
        batches = [_loaded(stack, group, least_rows) for group in groups]
        if stack.mask is not None and not any(bool(b.weights.any()) for b in batches):
            raise ValueError(
                "The mask or NaN hides every entry. A mask is 1 where data is observed."
            )
        scale = _scale(stack, batches, groups)
        data = cls(stack, groups, _divided(batches, scale), scale, weighted=stack.mask is not None)
        if stack.sigma is not None or stack.gains is not None:
            data = data._weighted_by_sigma()
        return data._centred() if stack.centre else data

    @classmethod
    def of(cls, values: Array) -> "InMemory":
        """Slices (K, I, J) that are in the working precision already, such as a core.

        With a leading axis, each problem has its own slices, and the stack describes the first.
        """
        first = values if values.ndim == 3 else values[0]
        stack = Stack([first], 0, tl.get_backend(), xp.dtype_name(values))
        return cls(stack, [list(range(len(first)))], (Dense(values),), 1.0)

    @property
    def negative_share(self) -> float | None:
        if xp.is_complex(self.stack.like):
            return None
        negative = tuple(Dense(X.clip(None, 0.0), W) for X, W in self.batches)
        return float(products.energies(negative).sum() / self.energies.sum())

    @property
    def _batch_gains(self) -> list[Array]:
        """For each batch, its slices' gains as (k, 1, 1)."""
        if self.gains is None:
            return [1.0] * len(self.batches)
        return [gain[0, :, None, None] for gain in by_batch(self.gains[None], self.batches)]

    def _centred(self) -> "InMemory":
        """Subtract a fitted model's means if the stack has them, and otherwise the data's."""
        stack = self.stack
        if stack.means is not None:
            return self._less(converted(stack.means, stack.like, "the model") / self.scale)
        centred = self._less(self._column_means())
        rounding = xp.epsilon(stack.like) ** 1.75 * float(self.energies.sum())
        if not float(centred.energies.sum()) > rounding:
            raise all_zero(centred=True)
        return centred

    def _column_means(self) -> Array:
        """The weighted means (J,) of the slices as they were before their gains."""
        sums: Array = 0.0
        totals: Array = 0.0
        for (X, W), seen, gain in zip(self.batches, self.observed, self._batch_gains, strict=True):
            weights = seen if W is None else seen * W
            sums = sums + (weights * gain * X).sum((0, 1))
            totals = totals + (weights * gain**2).sum((0, 1))
        return sums / (totals + TINY)

    def _less(self, shift: Array) -> "InMemory":
        """With ``shift`` (J,) subtracted from the observed entries, and added to ``means``."""
        parts = zip(self.batches, self.observed, self._batch_gains, strict=True)
        batches = tuple(Dense(X - seen * (gain * shift), W) for (X, W), seen, gain in parts)
        before = 0.0 if self.means is None else self.means
        return replace(self, batches=batches, means=before + shift * self.scale)

    def _weighted_by_sigma(self) -> "InMemory":
        """Slices scaled to one level of noise. What varies within them goes into the weights."""
        stack = self.stack
        like = stack.like.real
        weights = [batch.weights for batch in self.batches]
        if stack.sigma is None:
            gains = tl.concatenate([stack.gains_of(group) for group in self.groups])
        else:
            pairs = zip(self.groups, self.batches, strict=True)
            sigmas = [padded(stack.sigma, g, X.shape[1], like, "sigma") for g, X in pairs]
            weights, gains, valid = _precisions(sigmas, weights, self.observed)
            if not bool(valid):
                raise bad_sigma()
        data = replace(self, gains=gains, weighted=self.weighted or stack.sigma is not None)
        parts = zip(self.batches, weights, data._batch_gains, strict=True)
        return replace(data, batches=tuple(Dense(X.values * gain, W) for X, W, gain in parts))

    def reweighted(self, weights: list[Array]) -> "InMemory":
        pairs = zip(self.batches, weights, strict=True)
        batches = tuple(Dense(X, more if W is None else more * W) for (X, W), more in pairs)
        data = replace(self, batches=batches, weighted=True)
        own_means = self.stack.centre and self.stack.means is None
        return data._less(data._column_means()) if own_means else data

    @cached_property
    def plain(self) -> "InMemory":
        if not self.weighted:
            return self
        return replace(self, batches=tuple(Dense(X, xp.asarray(W > 0, W)) for X, W in self.batches))

    @cached_property
    def observed(self) -> list[Array]:
        marks = []
        for group, (X, W) in zip(self.groups, self.batches, strict=True):
            rows = self.stack.real_rows(group, X.shape[1])[..., None]
            marks.append(xp.broadcast_to(rows, X.shape) if W is None else rows * (W > 0))
        return marks


@xp.stage
def _divided(batches: list[Dense], scale: float) -> tuple[Dense, ...]:
    return tuple(Dense(X / scale, W) for X, W in batches)


@xp.stage
def _precisions(
    sigmas: list[Array], masks: list[Array | None], observed: list[Array]
) -> tuple[list[Array], Array, Array]:
    """Weights with a mean of one in each slice, the slices' gains, and whether sigma is valid."""
    sigmas = [tl.where(seen > 0, S, math.inf) for S, seen in zip(sigmas, observed, strict=True)]
    least = tl.stack([S.min() for S in sigmas]).min()
    weights = []
    means = []
    valid = []
    for S, mask, seen in zip(sigmas, masks, observed, strict=True):
        valid.append(((xp.isfinite(S) & (S > 0)) | (seen == 0)).all())
        precision = (least / S) ** 2
        mean = precision.sum((1, 2)) / (seen.sum((1, 2)) + TINY) + TINY**2
        padding = (1 if mask is None else mask) - seen  # which keeps its weight of one
        weights.append(precision / mean[:, None, None] + padding)
        means.append(mean)
    gains = tl.concatenate(means) ** 0.5
    return weights, gains / gains.max(), tl.stack(valid).all()


def _loaded(stack: Stack, group: list[int], least_rows: int) -> Dense:
    """A slice with under ``least_rows`` rows gets the rest as missing entries.

    Any other padding counts as observed zeros.
    """
    heights = [stack.heights[k] for k in group]
    rows = max(least_rows, *heights)
    values = padded(stack, group, rows, stack.like, "the data")
    short = min(heights) < least_rows
    if stack.mask is None and not short:
        return Dense(values)
    own = xp.broadcast_to(stack.real_rows(group, rows)[..., None], values.shape)
    mask = own if stack.mask is None else padded(stack.mask, group, rows, own, "the mask")
    return Dense(tl.where(mask != 0, values, 0.0), mask if short else mask + 1 - own)


def padded(stack: Stack, group: Sequence[int], rows: int, like: Array, what: str) -> Array:
    """A group of slices as one array like ``like``, with rows of zeros added up to ``rows``."""
    parts = stack.parts_of(group)
    check_convertible(parts, like, what)
    return _joined(parts, like, rows=rows, axis=stack.axis)


@xp.stage
def _joined(parts: list[Array], like: Array, *, rows: int, axis: int | None) -> Array:
    # One stage for all the slices, or JAX would compile once for each height.
    parts = [xp.asarray(X, like) for X in parts]
    if axis is not None:
        return xp.contiguous(resized(tl.moveaxis(parts[0], axis, 0), rows))
    return xp.contiguous(tl.stack([resized(X, rows) for X in parts]))


def _scale(stack: Stack, batches: list[Dense], groups: Sequence[Sequence[int]]) -> float:
    """A power of two near the largest entry. Refuses data that is not finite, or all zero."""
    peaks = largest([batch.values for batch in batches])
    for peak, batch, group in zip(peaks, batches, groups, strict=True):
        if not math.isfinite(peak):
            finite = xp.isfinite(batch.values).all(1)
            k, j = divmod(first_zero(finite.reshape((-1,))) or 0, finite.shape[1])
            place = f"{stack.place('slices', group[k])}, {stack.place('columns', j)}"
            raise not_finite(place, streamed=False)
    if max(peaks) == 0:
        raise all_zero()
    return power_of_two(max(peaks))
