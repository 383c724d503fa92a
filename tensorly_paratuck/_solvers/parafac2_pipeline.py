"""The pipeline behind ``parafac2``: reduce the slices, start, refine, and project."""

import math
from dataclasses import dataclass
from functools import partial

import tensorly as tl

from .. import _backend as xp
from .._algebraic.probes import generic
from .._backend import Array
from .._data.compression import Known, imputed, noise_interval, outside, total_energy, width
from .._data.loading import Bucket, padded
from .._data.ragged import leading_columns, leading_rows, scores
from .._data.reading import Stack
from .._data.slices import Dense
from .._fitting.parafac2 import Parafac2Problem, aligned, in_basis
from .._fitting.parafac2_starts import Parafac2Starts
from .._fitting.progress import Progress
from .._fitting.search import Batch, Level, Search, Task
from .._formats.parafac2_canonical import canonical, constrained
from .._formats.report import with_error
from .._formats.structure import Structure, Trilinear
from .._formats.tensors import FittedParafac2Tensor
from .._linalg import TINY, abs2, orthonormal, polar, stack_rows
from . import cautions
from .options import Options, exact_error
from .parafac2_data import Loaded, Passes, open_ragged
from .scaling import Scaling

SMALL = 2**15  # entries under which compressing the columns saves no time


@dataclass(frozen=True)
class Request:
    """One call's rank, constraints and given factors."""

    rank: int
    structure: Structure
    fixed: dict[str, Array]
    init: dict[str, Array]
    projections: Stack | None  # those of init, which matter where entries are missing
    normalise: bool


def fit(stack: Stack, request: Request, options: Options) -> FittedParafac2Tensor:
    """The decomposition, with its report and the warnings that it deserves."""
    with Progress("PARAFAC2", options.verbose) as progress:
        job = Fit(stack, open_ragged(stack, request.rank, progress), request, options)
        watch = job.watch if options.callback else None
        search = Search(job.task(), options.limits, progress, watch)
        factors, report = search.run()
        factors = job.tidied(factors)
        model, error = job.model(factors)
        model.report = with_error(report, cautions.finite(error, stack.dtype))
    if not search.halted:
        ratio = float(_cancellation(factors))
        cautions.check_convergence(model.report, options.limits, ratio, "nn_modes")
        if not request.structure.fixed:
            cautions.check_parafac2(job.scores, bool(request.structure.non_negative), job.exact)
    return model


@dataclass
class Fit:
    """One fit's data at each degree of compression, and the way back to the user's terms."""

    stack: Stack
    data: Loaded | Passes
    request: Request
    options: Options

    def __post_init__(self) -> None:
        self.structure, self.rank = self.request.structure, self.request.rank
        self.exact = max(exact_error(self.stack), self.data.resolution)
        self.scaling = Scaling(self.data.scale, self._sorted(self.request.fixed), ("A", "B", "C"))
        buckets = self.data.buckets
        self.masked = any(bucket.mask is not None for bucket in buckets)
        self.filled = _filled(buckets, self.rank) if self.stack.mask else buckets
        self.filled = tuple(Bucket(bucket.values) for bucket in self.filled)
        columns = buckets[0].values.shape[-1]
        self.basis = leading_columns(self.filled, count=min(width(self.rank), columns))
        C = self.scaling.known.get("C")
        self.narrow = self.basis[:, : self.rank] if C is None else orthonormal(C)
        self.scores = scores(self.filled, self.narrow)

    def _sorted(self, factors: dict[str, Array]) -> dict[str, Array]:
        """The factors with the rows of A in the order of the buckets."""
        order = xp.asarray(self.data.order, self.stack.like, "int64") if "A" in factors else None
        return {name: M[order] if name == "A" else M for name, M in factors.items()}

    def task(self) -> Task:
        data, options = self.data, self.options
        full = Level(Parafac2Problem(data.buckets, self.structure), data.outside)
        task = Task(full, [], data.total, self.exact)
        narrower = 2 * self.basis.shape[1] <= len(self.basis)
        if narrower and _entries(full) > SMALL and not self.masked and not options.warm:
            task = task._replace(arena=self._compressed(), deeper=lambda _: full)
        if isinstance(data, Passes) and not data.source.narrow:
            deeper = partial(data.around, self.structure, [self.basis])
            task = task._replace(deeper=deeper, rounds=data.rounds)
        if options.warm:
            start = self._warm_start()
            task = task._replace(arena=task.deeper(start)) if task.deeper else task
            return task._replace(batches=[Batch("init", 1, lambda: start)])
        return self._with_starts(task)

    def _compressed(self) -> Level:
        if "C" in self.structure.fixed | self.structure.non_negative:  # which needs its own basis
            buckets = leading_rows(self.data.buckets, self.basis)
            rest = outside(self.data.total, *(bucket.values for bucket in buckets))
            return Level(Parafac2Problem(buckets, self.structure), rest, lambda f: f._replace(P=()))
        core = scores(self.data.buckets, self.basis)
        problem = Parafac2Problem((Bucket(core),), self.structure)
        rest = outside(self.data.total, core)
        return Level(problem, rest, partial(in_basis, self.basis), partial(in_basis, self.basis.mT))

    def _with_starts(self, task: Task) -> Task:
        options, R, (J, K) = self.options, self.rank, (len(self.basis), len(self.scores))
        filled = (bucket.values for bucket in self.filled)
        total = float(total_energy(*filled)) if self.stack.mask else self.data.total
        rest = outside(total, self.scores) / total
        starts = Parafac2Starts(
            self.scores,
            self.narrow,
            self.structure,
            self.scaling.known,
            math.sqrt(rest),
            lambda: options.rng,  # made on demand, since most exact fits draw nothing
            options.limits.n_iter_max,
            options.memory_limit,
            self._ready,
        )
        within = (K - 3) * math.comb(R, 2)
        beyond = (sum(rows for rows, _ in self.stack.shapes) - R) * (J - R)
        # Under more noise than this, local minima lie too close together for the test.
        clear = not self.masked and rest * within < 2e-6 * beyond
        floor = noise_interval(rest * total, within, beyond, bias=0.25) if clear else (0.0, 0.0)
        entries = _entries(task.arena)
        work = max(entries // 4 + 3 * K * R**4, 12_500)
        batches = options.batches(starts, entries < 2**19, work)
        least = 40 if rest == 0 and J > R else 15 if rest > 0.02 else 7
        return task._replace(
            batches=batches, floor=floor, doubtful=_has_negative, least_starts=least
        )

    def _ready(self, factors: Trilinear) -> Trilinear:
        """A start that meets the constraints."""
        if self.structure.fixed or self.structure.non_negative:
            factors = constrained(factors, self.scaling.known, structure=self.structure)
        return self._projected(factors)

    def _projected(self, factors: Trilinear) -> Trilinear:
        """Add first projections where entries are missing."""
        if not self.masked:
            return factors
        return _nudged(self.data.buckets, aligned(self.filled, factors).factors)

    def _warm_start(self) -> Trilinear:
        parts = self.scaling.inward(self._sorted(self.request.init))
        A, B, C = (parts[name][None] for name in "ABC")
        factors, structure = Trilinear(A, B, C), self.structure
        if structure.fixed or any(bool(parts[name].min() < 0) for name in structure.non_negative):
            factors = constrained(factors, self.scaling.known, structure=structure)
        given = self.request.projections
        if given is None or not self.masked:
            return self._projected(factors)
        order, projections = self.data.order, []
        for values, _ in self.data.buckets:
            group, order = order[: len(values)], order[len(values) :]
            rows = max(self.rank, *(given.shapes[k][0] for k in group))
            projections.append(polar(padded(given, group, rows, self.stack.like, "init"))[None])
        return factors._replace(P=tuple(projections))

    def tidied(self, factors: Trilinear) -> Trilinear:
        """The canonical form, with positive weights wherever their signs do not matter."""
        buckets, structure = self.data.buckets, self.structure
        signed = "A" not in structure.fixed and _has_negative(factors)
        factors = canonical(factors, structure=structure, signed=signed)
        if not signed or not _has_negative(factors):
            return factors
        return _unsigned(buckets, factors, self.exact**2 * self.data.total)

    def model(self, factors: Trilinear) -> tuple[FittedParafac2Tensor, float]:
        """The decomposition in the user's order, scale and dtype, and its true relative error."""
        dtype, like = self.stack.dtype, self.stack.like
        parts = self.scaling.outward({name: getattr(factors, name)[0] for name in "ABC"})
        weights = xp.zeros((self.rank,), like) + 1
        if self.request.normalise:
            for name in sorted(parts.keys() - self.structure.fixed):
                peak = float(abs(parts[name]).max())
                lengths = peak * tl.sqrt(abs2(parts[name] / peak).sum(0))
                weights, parts[name] = weights * lengths, parts[name] / (lengths + (lengths == 0))
        weights, A, B, C = (
            xp.cast(M, dtype) for M in (weights, parts["A"], parts["B"], parts["C"])
        )
        rounded = dtype != xp.dtype_name(like)
        if rounded:
            parts = {name: xp.asarray(M, like) for name, M in zip("ABC", (A, B, C), strict=True)}
            parts["A"] = parts["A"] * xp.asarray(weights, like)
            inner = Scaling(self.data.scale, {}, ("A",)).inward(parts)
            factors = factors._replace(**{name: M[None] for name, M in inner.items()})
        projections, cost = self.data.project(factors)
        places = sorted(range(len(A)), key=self.data.order.__getitem__)
        A = A[xp.asarray(places, like, "int64")]
        model = FittedParafac2Tensor(weights, [A, B, C], [projections[at] for at in places], None)
        return model, math.sqrt(cost / self.data.total)

    def watch(self, factors: Trilinear, error: float) -> bool:
        assert self.options.callback is not None
        return bool(self.options.callback(self.model(self.tidied(factors))[0], error))


def _entries(level: Level) -> int:
    assert isinstance(level.problem, Parafac2Problem)
    return sum(math.prod(bucket.values.shape) for bucket in level.problem.buckets)


def _has_negative(factors: Trilinear) -> bool:
    """One small weight of the wrong sign can cost less than the noise, yet be a local minimum."""
    return bool(factors.A.min() < 0)


def _filled(buckets: tuple[Bucket, ...], rank: int) -> tuple[Bucket, ...]:
    """The buckets, completed as one matrix of the given rank."""
    values = tl.concatenate([stack_rows(bucket.values) for bucket in buckets])[None]
    mask = tl.concatenate([stack_rows(bucket.mask) for bucket in buckets])[None]
    whole, parts, row = imputed(Dense(values, mask), (rank, rank), Known()).values[0], [], 0
    for bucket in buckets:
        count, rows, _ = bucket.values.shape
        parts.append(Bucket(whole[row : (row := row + count * rows)].reshape((count, rows, -1))))
    return tuple(parts)


@xp.stage
def _nudged(buckets: tuple[Bucket, ...], factors: Trilinear) -> Trilinear:
    """Move the projections of wholly missing rows off zero, which is a saddle point."""
    nudged = (
        P if mask is None else P + 0.05 * (1 - xp.largest(mask)) * generic(P.shape[1:], P)
        for P, (_, mask) in zip(factors.P, buckets, strict=True)
    )
    return factors._replace(P=tuple(nudged))


@xp.stage
def _unsigned(buckets: tuple[Bucket, ...], factors: Trilinear, negligible: float) -> Trilinear:
    before = aligned(buckets, factors).summary.costs
    after = aligned(buckets, factors._replace(A=abs(factors.A))).summary.costs
    harmless = after <= before * (1 + 1e-9) + 100 * negligible / before.shape[-1]
    A = tl.where(harmless[..., None], abs(factors.A), factors.A)
    return aligned(buckets, factors._replace(A=A)).factors


@xp.stage
def _cancellation(factors: Trilinear) -> Array:
    A, B, C = (M[0].mT @ M[0] for M in factors[:3])
    return tl.trace(A * B * C) / (abs((A * B * C).sum()) + TINY)
