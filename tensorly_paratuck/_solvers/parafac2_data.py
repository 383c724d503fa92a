"""PARAFAC2's two ways to reach its data: loaded whole, or in passes."""

import bisect
import itertools
from dataclasses import replace

import tensorly as tl

from .. import _backend as xp
from .._algebraic.probes import generic
from .._backend import Array
from .._data.arrays import converted, in_memory
from .._data.compression import outside, total_energy, width
from .._data.loading import Bucket, first_zero, height_groups, hidden, load_buckets
from .._data.ragged import RaggedStream, leading_columns, shortened
from .._data.reading import Stack, matrices
from .._data.streams import Stream
from .._fitting.parafac2 import Parafac2Problem, aligned, profiles
from .._fitting.progress import Progress
from .._fitting.search import Level
from .._formats.structure import Structure, Trilinear
from .._linalg import energy, orthonormal, polar, stack_rows
from .._warnings import UniquenessWarning, warn


class Loaded:
    """Slices in memory, in buckets of similar height."""

    outside = 0.0  # the energy that ``buckets`` leave out
    resolution = 0.0  # the relative error that making them may cause

    def __init__(self, stack: Stack, rank: int) -> None:
        self.stack = stack
        groups = height_groups([rows for rows, _ in stack.shapes])
        self.order = [k for group in groups for k in group]
        originals, self.scale = load_buckets(stack, groups, least_rows=rank)
        self.originals = tuple(originals)
        if stack.mask is not None:
            self._check_observed(stack.mask)
        self.buckets = shortened(self.originals)
        self.total = float(total_energy(*(bucket.values for bucket in self.buckets)))

    def _check_observed(self, mask: Stack) -> None:
        masks = [converted(part, self.stack.like, "the mask") for part in matrices(mask)]
        counts = tl.stack([part.sum(0) for part in masks])
        for line, axis in [("slice", 1), ("column", 0)]:
            if (index := first_zero(counts.sum(axis))) is not None:
                raise hidden(line, index)
        if (row := first_zero(tl.concatenate([part.sum(1) for part in masks]))) is not None:
            starts = list(itertools.accumulate(map(len, masks), initial=0))
            k = bisect.bisect(starts, row) - 1
            warn(
                f"The mask hides all of row {row - starts[k]} of slice {k}, which leaves that "
                "slice's weights loose. Remove such rows: the slices may differ in length.",
                UniquenessWarning,
            )

    def project(self, factors: Trilinear) -> tuple[list[Array], float]:
        """The projections, in the order of the buckets, and the cost that they leave."""
        shapes = [bucket.values.shape[:2] for bucket in self.originals]
        if [P.shape[1:3] for P in factors.P] != shapes:  # the fit saw other rows
            factors = aligned(self.originals, factors).factors
        rounded = [xp.cast(P[0], self.stack.dtype) for P in factors.P]
        cost = _cost(self.originals, [xp.asarray(P, factors.C) for P in rounded], factors)
        whole = [P for bucket in rounded for P in bucket]
        heights = (self.stack.shapes[k][0] for k in self.order)
        projections = [
            P if len(P) == rows else P[:rows] for P, rows in zip(whole, heights, strict=True)
        ]
        return projections, float(cost)


class Passes:
    """Slices that are read in pieces. The fit sees small sketches of them."""

    resolution = 1e-10
    rounds = 12  # sketches that may follow the first, if the slices are too wide to keep whole

    def __init__(self, stack: Stack, rank: int, progress: Progress) -> None:
        stream = Stream(stack, by_rows=True, on_pass=progress.one_pass)
        self.stack, self.source = stack, RaggedStream(stream, rank)
        self.order = self.source.tall + self.source.short
        columns = self.source.columns
        count = min(width(rank), columns)
        basis = None if self.source.narrow else orthonormal(generic((columns, count), stack.like))
        self.buckets = self.source.sketch(basis)
        for _ in range(0 if basis is None else 2):
            self.buckets = self.source.sketch(leading_columns(self.buckets, count=count))
        self.scale, self.total = stream.scale, stream.energy

    @property
    def outside(self) -> float:
        return outside(self.total, *(bucket.values for bucket in self.buckets))

    def around(self, structure: Structure, previous: list[Array], factors: Trilinear) -> Level:
        """The next sketch. Spanning the previous C as well as this one saves rounds."""
        columns = tl.concatenate([stack_rows(factors.C.mT).mT, previous.pop()], axis=1)
        previous.append(factors.C[0])
        self.buckets = self.source.sketch(orthonormal(columns))
        return Level(Parafac2Problem(self.buckets, structure), self.outside)

    def project(self, factors: Trilinear) -> tuple[list[Array], float]:
        """The projections, and the cost that they leave. This takes one pass."""
        basis = orthonormal(factors.C[0])
        inside, cost = self.source.split(basis)
        models = profiles(factors)[0] @ (factors.C[0].mT @ basis)
        # Those of the short slices have no closed form, so the fit has kept them.
        kept = iter(factors.P[-1][0] if self.source.short else ())
        projections = []
        for X, model in zip((inside[k] for k in self.order), models, strict=True):
            P = polar(X @ model.mT) if len(X) >= len(model) else next(kept)[: len(X)]
            projections.append(xp.cast(P, self.stack.dtype))
            cost += float(energy(X - projections[-1] @ model))
        return projections, cost


def open_ragged(stack: Stack, rank: int, progress: Progress) -> Loaded | Passes:
    if stack.streamed and max(rows for rows, _ in stack.shapes) >= rank:
        return Passes(stack, rank, progress)
    if stack.storage:  # slices this short are smaller than their sketches
        stack = replace(stack, parts=[in_memory(part, "The data") for part in stack.parts])
    return Loaded(stack, rank)


@xp.stage
def _cost(buckets: tuple[Bucket, ...], projections: list[Array], factors: Trilinear) -> Array:
    models, cost = profiles(factors)[0] @ factors.C[0].mT, 0
    for (values, mask), P in zip(buckets, projections, strict=True):
        residual, models = values - P @ models[: len(P)], models[len(P) :]
        cost = cost + energy(residual if mask is None else residual * mask, 3)
    return cost
