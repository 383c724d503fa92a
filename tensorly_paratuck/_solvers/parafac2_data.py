"""PARAFAC2's two ways to reach its data: loaded whole, or in passes."""

import tensorly as tl

from .. import _backend as xp
from .._algebraic.probes import generic
from .._backend import Array
from .._data.compression import outside, width
from .._data.loading import Bucket, height_groups, hidden, load_buckets, unobserved
from .._data.ragged import RaggedStream, leading_columns, shortened
from .._data.reading import Stack
from .._data.streams import Stream
from .._fitting.parafac2 import Parafac2Problem, align, profiles
from .._fitting.progress import Progress
from .._fitting.search import Level
from .._formats.structure import Structure, Trilinear
from .._linalg import energy, orthonormal, polar, stack_rows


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
            self._check_observed()
        self.buckets = shortened(self.originals)
        self.total = float(total_energy(self.buckets))

    def _check_observed(self) -> None:
        slices, columns = [], 0
        heights = iter(self.stack.shapes[k][0] for k in self.order)
        for _, mask in self.originals:
            real = [
                [row < height for row in range(mask.shape[1])]
                for _, height in zip(mask, heights, strict=False)
            ]
            counts = mask * xp.asarray(real, mask)[..., None]
            slices.append(counts.sum((1, 2)))
            columns = columns + counts.sum((0, 1))
        at, column = unobserved(tl.concatenate(slices)), unobserved(columns)
        if at is not None or column is not None:
            line, index = ("column", column) if at is None else ("slice", self.order[at])
            raise hidden(line, index)

    def project(self, factors: Trilinear) -> tuple[list[Array], float]:
        """The projections, in the order of the buckets, and the cost that they leave."""
        found = align(self.originals, factors)
        padded = [P for bucket in found.projections for P in xp.cast(bucket[0], self.stack.dtype)]
        heights = (self.stack.shapes[k][0] for k in self.order)
        projections = [
            P if len(P) == rows else P[:rows] for P, rows in zip(padded, heights, strict=True)
        ]
        return projections, float(found.costs.sum())


class Passes:
    """Slices that are read in pieces. The fit sees small sketches of them."""

    resolution = 1e-10
    rounds = 12  # sketches that may follow the first, if the slices are too wide to keep whole

    def __init__(self, stack: Stack, rank: int, progress: Progress) -> None:
        stream = Stream(stack, by_rows=True, on_pass=progress.one_pass)
        self.stack, self.source = stack, RaggedStream(stream, rank)
        self.order = list(range(len(stack.shapes)))
        columns = self.source.columns
        count = min(width(rank), columns)
        basis = None if self.source.narrow else orthonormal(generic((columns, count), stack.like))
        self.buckets = (self.source.sketch(basis),)
        for _ in range(0 if basis is None else 2):
            self.buckets = (self.source.sketch(leading_columns(self.buckets, count=count)),)
        self.scale, self.total = stream.scale, stream.energy
        self.outside = outside(self.total, self.buckets[0].values)

    def around(self, structure: Structure, previous: list[Array], factors: Trilinear) -> Level:
        """The next sketch. It spans the present C and the one before, which speeds up the rounds."""
        columns = stack_rows(factors.C.mT).mT
        bucket = self.source.sketch(orthonormal(tl.concatenate([columns, previous.pop()], axis=1)))
        previous.append(factors.C[0])
        self.buckets = (bucket,)
        return Level(Parafac2Problem(self.buckets, structure), outside(self.total, bucket.values))

    def project(self, factors: Trilinear) -> tuple[list[Array], float]:
        """The projections, and the cost that they leave. This takes one pass."""
        basis = orthonormal(factors.C[0])
        inside, cost = self.source.split(basis)
        models = profiles(factors)[0] @ (factors.C[0].mT @ basis)
        # A slice with fewer rows than the rank has no closed form, so follow the fit's own.
        turned = align(self.buckets, factors).turned[0] @ basis
        projections = []
        for X, model, guide in zip(inside, models, turned, strict=True):
            P = polar(X @ (model if len(X) >= len(model) else guide).mT)
            cost += float(energy(X - P @ model))
            projections.append(xp.cast(P, self.stack.dtype))
        return projections, cost


def open_ragged(stack: Stack, rank: int, progress: Progress) -> Loaded | Passes:
    return Passes(stack, rank, progress) if stack.streamed else Loaded(stack, rank)


@xp.stage
def total_energy(buckets: tuple[Bucket, ...]) -> Array:
    return sum(energy(bucket.values, 3) for bucket in buckets)
