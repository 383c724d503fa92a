"""Slices that are held whole, in the working precision and at a safe scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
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
from .._input.gaps import with_gaps
from .._input.noise import bad_sigma
from .._input.stack import Stack
from .._linalg import TINY, energy, singular_bases, square_root, times_right
from . import batches as products
from .batches import Batch, Dense, Summary, by_batch, height_groups

TALL = 1.5  # rows per column from which a square root of a slice repays its making


@dataclass(frozen=True)
class InMemory:
    """The :class:`Slices` of ordinary arrays. A group is padded with zero rows to one array."""

    stack: Stack
    groups: list[list[int]]
    batches: tuple[Dense, ...]
    scale: float
    gains: Array | None = None
    means: Array | None = None
    weighted: bool = False

    @classmethod
    def load(cls, stack: Stack, least_rows: int = 0) -> "InMemory":
        """Convert the slices, check them, and apply the stack's mask, sigma and centring."""
        if stack.storage:
            parts = [in_memory(part, "The data") for part in stack.parts]
            stack = with_gaps(replace(stack, parts=parts), None)
        groups = height_groups(stack.heights, least_rows)
        batches = [load_batch(stack, group, least_rows) for group in groups]
        if stack.mask is not None and not any(bool(b.weights.any()) for b in batches):
            raise ValueError(
                "The mask or NaN hides every entry. A mask is 1 where data is observed."
            )
        scale = _scale(stack, batches, groups)
        scaled = tuple(Dense(X / scale, W) for X, W in batches)
        data = cls(stack, groups, scaled, scale, weighted=stack.mask is not None)
        if stack.sigma is not None or stack.gains is not None:
            data = data._weighted_by_sigma()
        return data._centred() if stack.centre else data

    @classmethod
    def of(cls, values: Array) -> "InMemory":
        """Slices (K, I, J) that are in the working precision already, such as a core."""
        stack = Stack([values], 0, tl.get_backend(), xp.dtype_name(values))
        return cls(stack, [list(range(len(values)))], (Dense(values),), 1.0)

    @property
    def work(self) -> float:
        return self.stack.entries

    @property
    def negative_share(self) -> float | None:
        if xp.is_complex(self.stack.like):
            return None
        negative = tuple(Dense(X.clip(None, 0.0), W) for X, W in self.batches)
        return float(_energies(negative).sum() / self.energies.sum())

    @property
    def rows(self) -> list[int]:
        return [batch.shape[1] for batch in self.batches]

    @property
    def _batch_gains(self) -> list[Array]:
        """For each batch, its slices' gains as (k, 1, 1)."""
        if self.gains is None:
            return [1.0] * len(self.batches)
        return [gain[0, :, None, None] for gain in by_batch(self.gains[None], self.batches)]

    def _centred(self) -> "InMemory":
        """Less a fitted model's means if the stack has them, and otherwise less its own."""
        stack = self.stack
        if stack.means is not None:
            return self._shifted(converted(stack.means, stack.like, "the model") / self.scale)
        centred = self._recentred()
        rounding = xp.epsilon(stack.like) ** 1.75 * float(self.energies.sum())
        if not float(centred.energies.sum()) > rounding:
            raise all_zero("once its columns are centred, ")
        return centred

    def _recentred(self) -> "InMemory":
        """With each column's mean, under the present weights, moved into ``means``."""
        return self._shifted(_column_means(self.batches, self.observed, self._batch_gains))

    def _shifted(self, shift: Array) -> "InMemory":
        batches = _subtracted(self.batches, self.observed, self._batch_gains, shift)
        before = 0.0 if self.means is None else self.means
        return replace(self, batches=batches, means=before + shift * self.scale)

    def _weighted_by_sigma(self) -> "InMemory":
        """Slices scaled to one level of noise. What varies within them goes into the weights."""
        stack = self.stack
        like = stack.like.real
        weights = [batch.weights for batch in self.batches]
        if stack.sigma is None:
            assert stack.gains is not None
            gains = xp.asarray(stack.gains[np.concatenate(self.groups)], like)
        else:
            pairs = zip(self.groups, self.batches, strict=True)
            sigmas = [padded(stack.sigma, g, X.shape[1], like, "sigma", 1) for g, X in pairs]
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
        return data._recentred() if own_means else data

    @cached_property
    def plain(self) -> "InMemory":
        if not self.weighted:
            return self
        return replace(self, batches=tuple(Dense(X, xp.asarray(W > 0, W)) for X, W in self.batches))

    @cached_property
    def energies(self) -> Array:
        return _energies(self.batches)

    @cached_property
    def observed(self) -> list[Array]:
        marks = []
        for group, (X, W) in zip(self.groups, self.batches, strict=True):
            rows = self.stack.real_rows(group, X.shape[1])[..., None]
            marks.append(xp.broadcast_to(rows, X.shape) if W is None else rows * (W > 0))
        return marks

    def core(self, A: Array, B: Array) -> Array:
        return products.core(self.batches[0], A, B)

    def summary(self, A: Array, M: Array, B: Array, mode: str = "precise") -> Summary:
        return products.summary(self.batches[0], A, M, B, mode=mode)

    def sketch(self, basis: Array) -> tuple[Batch, ...]:
        return sketched(self.batches, basis)

    def shortened(self, width: int) -> tuple[Batch, ...]:
        return tuple(map(_shortened, self.batches))

    def split(self, basis: Array) -> tuple[list[Array], Array]:
        return _split(self.batches, basis)

    def squares(self, lefts: list[Array], right: Array) -> tuple[list[Array], Array]:
        found = [products.squares(X, L, right) for X, L in zip(self.batches, lefts, strict=True)]
        return [rows for rows, _ in found], sum(columns for _, columns in found)


def _shortened(batch: Dense) -> Dense:
    """Square roots of the cross-products of tall slices without weights."""
    _, rows, columns = batch.shape
    if batch.weights is None and rows > TALL * columns:
        return Dense(square_root(batch.values))
    return batch


@xp.stage
def _energies(batches: tuple[Dense, ...]) -> Array:
    return tl.concatenate([batch.energies() for batch in batches])


@xp.stage
def _column_means(batches: tuple[Dense, ...], observed: list[Array], gains: list[Array]) -> Array:
    """Weighted means (J,) of the slices as they were before their gains."""
    sums: Array = 0.0
    totals: Array = 0.0
    for (X, W), seen, gain in zip(batches, observed, gains, strict=True):
        weights = seen if W is None else seen * W
        sums = sums + (weights * gain * X).sum((0, 1))
        totals = totals + (weights * gain**2).sum((0, 1))
    return sums / (totals + TINY)


@xp.stage
def _subtracted(
    batches: tuple[Dense, ...], observed: list[Array], gains: list[Array], means: Array
) -> tuple[Dense, ...]:
    """With the columns' means (J,) taken from the observed entries."""
    parts = zip(batches, observed, gains, strict=True)
    return tuple(Dense(X - seen * (gain * means), W) for (X, W), seen, gain in parts)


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


@xp.stage
def sketched(batches: tuple[Batch, ...], basis: Array) -> tuple[Batch, ...]:
    """Q_kᵀ X_k, where Q_k spans X_k times ``basis`` (J, w), for the batches that this shortens."""

    def sketch(batch: Batch) -> Batch:
        if not isinstance(batch, Dense) or batch.weights is not None:
            return batch
        if batch.shape[1] <= basis.shape[1]:
            return batch
        Q, _ = singular_bases(batch.times(basis[None])[0])
        return Dense(batch.turned(Q))

    return tuple(map(sketch, batches))


@xp.stage
def _split(batches: tuple[Dense, ...], basis: Array) -> tuple[list[Array], Array]:
    inside = [times_right(X, basis) for X, _ in batches]
    outside = []
    for (X, _), Y in zip(batches, inside, strict=True):
        rest = times_right(Y, basis.mT)
        rest -= X  # in place, to hold one copy of the data less
        outside.append(energy(rest))
    return inside, tl.concatenate(outside)


def load_batch(stack: Stack, group: Sequence[int], least_rows: int = 0) -> Dense:
    """A slice with under ``least_rows`` rows gets the rest as missing entries."""
    heights = [stack.heights[k] for k in group]
    rows = max(least_rows, *heights)
    values = padded(stack, group, rows, stack.like, "the data")
    if stack.mask is None and min(heights) >= least_rows:
        return Dense(values)
    # Padding beyond ``least_rows`` counts as observed zeros.
    counted = (np.arange(rows) < np.c_[heights]) | (np.arange(rows) >= least_rows)
    mask = xp.broadcast_to(xp.asarray(counted, values.real)[..., None], values.shape)
    if stack.mask is not None:
        mask = mask * padded(stack.mask, group, rows, stack.like.real, "the mask", 1)
    return Dense(tl.where(mask != 0, values, 0.0), mask)


def padded(
    stack: Stack, group: Sequence[int], rows: int, like: Array, what: str, fill: int = 0
) -> Array:
    """A group of slices as one array like ``like``, with rows of ``fill`` added up to ``rows``."""
    parts = [stack.parts[k] for k in group] if stack.axis is None else stack.parts
    check_convertible(parts, like, what)
    return _joined(parts, like, rows=rows, fill=fill, axis=stack.axis)


@xp.stage
def _joined(parts: list[Array], like: Array, *, rows: int, fill: int, axis: int | None) -> Array:
    # One stage for all the slices, or JAX would compile once for each height.
    parts = [xp.asarray(X, like) for X in parts]
    if axis is not None:
        whole = tl.moveaxis(parts[0], axis, 0)
        if whole.shape[1] == rows:
            return xp.contiguous(whole)
        parts = list(whole)
    count = len(parts)
    columns = parts[0].shape[1]
    if any(len(part) < rows for part in parts):
        padding = xp.zeros((rows, columns), like) + fill
        parts = [piece for part in parts for piece in (part, padding[len(part) :])]
    return xp.contiguous(tl.concatenate(parts).reshape((count, rows, columns)))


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
