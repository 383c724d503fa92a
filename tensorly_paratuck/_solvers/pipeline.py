"""The pipeline behind ``paratuck2`` and ``dedicom``: compress, start, refine, finish."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .. import _backend as xp
from .._algebraic.routes import Route
from .._backend import Array
from .._data.compression import (
    Compressed,
    Known,
    compress,
    imputed,
    noise_floor,
    outside,
    truncated,
    width,
)
from .._data.loading import load
from .._data.ranks import mode_ranks
from .._data.reading import Stack
from .._data.slices import Dense, Slices
from .._data.streamed import Streamed
from .._data.streams import Stream
from .._fitting.levels import Neighbourhoods, compressed_level
from .._fitting.paratuck2 import ParaTuck2Problem
from .._fitting.progress import Progress
from .._fitting.search import Batch, Level, Search, Task
from .._fitting.starts import Starts
from .._formats.canonical import canonical, made_non_negative
from .._formats.report import with_error
from .._formats.structure import Factors, Structure
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._linalg import energy
from . import cautions
from .options import Options, exact_error
from .requests import Request
from .scaling import Scaling

STREAMED_ROUNDS = 8


def open_slices(stack: Stack, progress: Progress, whole: bool = False) -> tuple[Slices, float]:
    """The slices and their scale, which a stream knows only after its first pass."""
    if stack.storage or (stack.streamed and not whole):
        return Streamed(Stream(stack, by_rows=False, on_pass=progress.one_pass)), math.nan
    return load(stack)


def fit(
    stack: Stack,
    ranks: tuple[int, int] | None,
    request: Request,
    options: Options,
    detect_symmetry: bool = False,
) -> Any:
    """The decomposition, with its report and the warnings that it deserves."""
    shape, structure = (len(stack.shapes), *stack.shapes[0]), request.structure
    if ranks is not None:
        request.check_ranks(shape, ranks)
        if options.algebraic and not structure.tied_modes:
            route = Route.of(structure, ranks, symmetric_data=False)
            route.check(shape[0], stack.like.itemsize, options.memory_limit, noisy=False)
    with Progress("DEDICOM" if structure.tied_modes else "ParaTuck-2", options.verbose) as progress:
        data, scale = open_slices(stack, progress, bool(structure.non_negative & {"A", "B"}))
        if isinstance(data, Dense) and data.mask is not None:
            request.check_observed(data.mask)
        if ranks is None:
            ranks = _estimated_ranks(data, request, exact_error(stack))
            request.check_ranks(shape, ranks)
        job = Fit(stack, data, scale, ranks, request, options, detect_symmetry)
        search = Search(
            job.task(), options.limits, progress, job.watch if options.callback else None
        )
        factors, report = search.run()
        factors = canonical(factors, structure=job.structure)
        model = job.model(factors)
        model.report = with_error(report, cautions.finite(job.relative_error(model), stack.dtype))
    if not search.halted:
        ratio = float(cautions.cancellation(factors))
        cautions.check_convergence(model.report, options.limits, ratio, "non_negative")
        if options.algebraic and not options.limits.n_iter_max and ranks != shape[1:]:
            cautions.check_algebraic(model.report, outside(job.filled_total, job.narrow.core))
        cautions.check_uniqueness(factors, job.narrow.core, job.structure, exact_error(stack))
    return model


def _estimated_ranks(data: Slices, request: Request, exact: float) -> tuple[int, int]:
    R, S = request.implied_ranks
    if R is None or S is None:
        found = mode_ranks(data, 10 * exact)
        R, S = R or found[0], S or found[1]
    tied = min(max(R, S), *data.shape[1:])
    return (tied, tied) if request.structure.tied_weights else (R, S)


@dataclass
class Fit:
    """One fit's data at each degree of compression, and the way back to the user's terms."""

    stack: Stack
    data: Slices
    scale: float
    ranks: tuple[int, int]
    request: Request
    options: Options
    detect_symmetry: bool

    def __post_init__(self) -> None:
        data, ties, fixed = self.data, self.request.structure, self.request.fixed
        self.mask = getattr(data, "mask", None)
        known = Known(fixed.get("A"), fixed.get("B"), ties.tied_modes)
        if isinstance(data, Dense) and self.mask is not None:
            self.total = float(energy(data.values, 3))
            data = imputed(data, self.ranks, known)
        widths = width(self.ranks[0]), width(self.ranks[1])
        self.wide, self.filled_total = compress(data, widths, self.ranks, known)
        if self.mask is None:
            self.total = self.filled_total
        scale = data.stream.scale if isinstance(data, Streamed) else self.scale
        given = {name: M.mT if name in "GH" else M for name, M in fixed.items()}
        self.scaling = Scaling(scale, given, ("F", "GH", "AB"))

    @cached_property
    def symmetric_data(self) -> bool:
        if not self.request.structure.tied_modes:
            return False
        values = self.wide.core if self.mask is None else self.data.like * self.mask.mT
        skew = float(energy(values - values.mT, 3) / energy(values, 3))
        return skew <= (10 * exact_error(self.stack)) ** 2

    @cached_property
    def structure(self) -> Structure:
        structure = self.request.structure
        if "F" in structure.fixed:
            return replace(structure, symmetric=False)
        found = self.detect_symmetry and self.symmetric_data
        return replace(structure, symmetric=True) if found else structure

    @cached_property
    def narrow(self) -> Compressed:
        """The R×S core."""
        return truncated(self.wide, ranks=self.ranks, tied=self.structure.tied_modes)

    def task(self) -> Task:
        """Where the starts compete, and what comes after."""
        structure, options = self.structure, self.options
        problem = ParaTuck2Problem(self.data, structure)
        task = Task(Level(problem), [], self.total, exact_error(self.stack))
        if self._compresses:
            arena = compressed_level(self.wide, self.total, structure)
            task = task._replace(arena=arena)
            bases = zip("AB", self.wide[1:], strict=True)
            if not all(U.shape[0] == U.shape[1] or name in structure.fixed for name, U in bases):
                task = task._replace(deeper=lambda _: Level(problem))
        if task.deeper and self.stack.storage != "sparse" and isinstance(self.data, Streamed):
            task = task._replace(deeper=Neighbourhoods(problem, self.total), rounds=STREAMED_ROUNDS)
        if not options.warm:
            return self._with_starts(task)
        start = self._warm_start()
        if task.deeper:
            task = task._replace(arena=task.deeper(start))
        return task._replace(batches=[Batch("init", 1, lambda: start)])

    @property
    def _compresses(self) -> bool:
        """Whether the starts can compete on a core: masks and signs belong to the data's bases."""
        if self.mask is not None or self.structure.non_negative & {"A", "B"}:
            return False
        return isinstance(self.data, Streamed) or self.wide.core.shape != self.data.shape

    def _with_starts(self, task: Task) -> Task:
        structure, options, narrow = self.structure, self.options, self.narrow
        (K, I, J), (R, S) = self.data.shape, self.ranks
        route = Route.of(structure, self.ranks, structure.symmetric or self.symmetric_data)
        if options.algebraic:
            route.check(K, narrow.core.itemsize, options.memory_limit, noisy=False)
        rest = outside(self.filled_total, narrow.core) / self.filled_total
        starts = Starts(
            narrow,
            self.wide,
            structure,
            self.scaling.known,
            route,
            math.sqrt(rest),
            lambda: options.rng,  # made on demand, since most exact fits draw nothing
            options.limits.n_iter_max,
            options.memory_limit,
        )
        entries = math.prod(self.wide.core.shape[1:]) if self._compresses else I * J
        small = K * (entries + 3 * (R + S) * R * S) < 2**20
        floor = (0.0, 0.0)
        if self.mask is None and rest < 0.1:  # a larger rest is seldom white noise
            count = cautions.unknowns(R, S, K, structure)
            floor = noise_floor(rest * self.total, (K, I, J), (R, S), count, self.symmetric_data)
        # Mostly noise makes for many minima; no noise at all promises an exact fit.
        least = 80 if rest > 0.1 or (rest == 0 and I * J > R * S) else 16
        batches = options.batches(starts, small, K * (R + S) * R * S)
        return task._replace(batches=batches, floor=floor, least_starts=least)

    def _inward(self, factors: dict[str, Array]) -> Factors:
        turned = {name: M.mT if name in "GH" else M for name, M in factors.items()}
        return Factors(**{name: M[None] for name, M in self.scaling.inward(turned).items()})

    def _warm_start(self) -> Factors:
        factors, structure = self._inward(self.request.init), self.structure
        if structure.symmetric:
            factors = factors._replace(F=(factors.F + factors.F.mT) / 2)
        return (
            made_non_negative(factors, structure=structure) if structure.non_negative else factors
        )

    def model(self, factors: Factors) -> Any:
        """Factors in canonical form, as the user's kind of tensor at the data's scale."""
        parts = self.scaling.outward({name: M[0] for name, M in factors._asdict().items()})
        A, B, F, G, H = (
            xp.cast(xp.contiguous(M.mT) if name in "GH" else M, self.stack.dtype)
            for name, M in parts.items()
        )
        if self.structure.tied_modes:
            return DedicomTensor((A, (F + F.mT) / 2 if self.structure.symmetric else F, G))
        return ParaTuck2Tensor((A, B, F, G, H))

    def watch(self, factors: Factors, error: float) -> bool:
        assert self.options.callback is not None
        model = self.model(canonical(factors, structure=self.structure))
        return bool(self.options.callback(model, error))

    def relative_error(self, model: Any) -> float:
        """The error of the factors as they are returned, rounding included."""
        parts = (xp.asarray(M, self.data.like) for M in model._five())
        factors = self._inward(dict(zip(Factors._fields, parts, strict=True)))
        cost = ParaTuck2Problem(self.data, self.structure).measure(factors).cost
        return math.sqrt(float(cost[0]) / self.total)
