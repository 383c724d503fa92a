"""The kinds of start for ParaTuck-2, DEDICOM and shared weights."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import Whitened, equilibrated, whiten_modes
from .._algebraic.routes import NOISY, Route
from .._backend import Array
from .._fitting.model import Model, Start, WarmUp
from .._linalg import adjoint, energy, orthonormal
from .._optimize.loss import Terms
from .._probes import normal
from .._storage.in_memory import InMemory
from .._subspaces.compression import Compressed, leading_energies, outside, truncated, unexplained
from . import codes, guesses
from .factors import Factors, Structure, rotated, sides
from .objective import Objective

LITTLE_NOISE = 0.32  # the relative error of the core up to which the rest may be white noise
ALGEBRAIC_NOISE = 0.1  # and up to which the algebraic start is worth a try
ONE_SIGNED = 0.3  # the share of the energy in the mean slice from which weights look positive
EXACT_ENOUGH = 1e-6, 30  # an error, and a multiple of the noise, that the exact kernel may leave


@dataclass(frozen=True)
class Starts:
    """Draws batches of starting factors, in the coordinates of the full data."""

    wide: Compressed  # with spare directions
    energy: float  # of the data
    route: Route
    model: Model

    @property
    def ranks(self) -> tuple[int, int]:
        """The model's, as far as the slices' size allows."""
        (_, p, q), (R, S) = self.wide.core.shape, self.model.request.rank
        return min(p, R), min(q, S)

    @cached_property
    def narrow(self) -> Compressed:
        """With a core of those ranks."""
        return truncated(self.wide, ranks=self.ranks, tied=self._loose.tied_modes)

    @cached_property
    def rest(self) -> float:
        """The relative error of that core. A regression on known codes needs nothing else of it."""
        if self.model.request.structure.knows_codes:
            left_out = unexplained(self.energy, leading_energies(self.wide.core, ranks=self.ranks))
        else:
            left_out = outside(self.energy, self.narrow.core)
        return (left_out / self.energy) ** 0.5

    def portfolio(self, warm_up: WarmUp) -> Iterator[Start]:
        """The starts that ``init`` asks for, in order."""
        options, structure = self.model.request.options, self.model.request.structure
        square = self.is_square
        level = Start("random", self.random)
        separation = Start("separation", partial(self.whitened, warm_up, True)) if square else level
        # Separation tends to one point, so the same start is also tried without it.
        whitened = Start("random", partial(self.whitened, warm_up, False)) if square else level
        if options.init == "algebraic":
            self._check(noisy=self.rest > NOISY)
            return iter([Start("algebraic", self.algebraic)])
        if options.init == "svd":
            return iter([Start("svd", self.svd if square else self.random)])
        if options.init == "random":
            return itertools.cycle([separation._replace(kind="random"), level, whitened])

        first = []
        algebraic = square and self.rest < ALGEBRAIC_NOISE and self._affordable(self.rest > NOISY)
        later = [Start("varimax", self.varimax), level] if square else [level]
        # Whitening amplifies heavy noise.
        if self.rest < LITTLE_NOISE:
            quick = algebraic or structure.knows_codes  # so that the later kinds are seldom reached
            one_signed = not quick and float(_mean_share(self._core)) > ONE_SIGNED
            pair = [later[0], separation] if one_signed else [separation, later[0]]
            later = [*pair, whitened, *later[1:]]
        else:
            later.append(separation)
        if structure.knows_codes:
            first.append(self._first_regression())
            later.insert(0, Start("regression", lambda count: self.regression(count)[0], near=True))
        elif square and {"A", "B"} <= structure.fixed:
            first.append(Start("regression", self.svd, random=False))
        # With shared weights the codes g_r g_s and g_s g_r are equal, which spoils a regression.
        if algebraic and (not first or (structure.knows_codes and structure.tied_weights)):
            first.insert(0, Start("algebraic", self.algebraic, random=False, near=True))
        # The kinds take turns, since one tends to repeat its own local minimum.
        return itertools.chain(first, itertools.cycle(later))

    @property
    def is_square(self) -> bool:
        """Most kinds invert A and B, which a rank above the size of a slice rules out."""
        return self.ranks == self.model.request.rank

    @cached_property
    def _loose(self) -> Structure:
        return self.model.request.structure.loose

    @cached_property
    def _core(self) -> Array:
        core = self.narrow.core
        return (core + core.mT) / 2 if self.route.name == "symmetric" else core

    def _affordable(self, noisy: bool) -> bool:
        options, core = self.model.request.options, self.wide.core
        return self.route.affordable(
            len(core), core.itemsize, options.memory_limit, noisy, insist=options.algebraic
        )

    def _check(self, noisy: bool) -> None:
        limit = self.model.request.options.memory_limit
        self.route.check(len(self._core), self._core.itemsize, limit, noisy)

    def algebraic(self, _: int) -> Factors:
        """The paper's method. Exact data needs only a few vectors of the kernel."""
        core = self._core
        white = whiten_modes(core, tied=self._loose.tied_modes)

        def solve(noisy: bool, careful: bool = False) -> Factors:
            A, B = self.route.factors(white, noisy, careful)
            return _single(core, A, B, structure=self._loose, rough=noisy)

        def error(factors: Factors) -> float:
            return float(_error(core, factors))

        if self.rest > NOISY:
            return self._placed(solve(noisy=True), self.narrow)
        left = error(factors := solve(noisy=False))
        if not left <= self.model.exact and self.route.name == "paratuck2":
            left = error(factors := solve(noisy=False, careful=True))
        # The core may be noisy even so: nothing lies outside it when the ranks are the dimensions.
        enough = max(EXACT_ENOUGH[0], EXACT_ENOUGH[1] * self.rest)
        if not left <= enough and self._affordable(noisy=True):
            noisy = solve(noisy=True)
            factors = factors if error(noisy) >= left else noisy
        return self._placed(factors, self.narrow)

    def svd(self, _: int) -> Factors:
        """A and B where they are known, and else the leading singular vectors of their modes."""
        known = self._known(self.narrow)
        both = {"A", "B"} <= known.keys()
        sizes = zip("AB", self._core.shape[1:], strict=True)
        A, B = (
            (known[name] if name in known else xp.eye(size, self._core))[None]
            for name, size in sizes
        )
        factors = guesses.completed(
            self._core,
            A,
            B,
            structure=self._loose,
            rough=not both or self.rest > NOISY,
            paired=both,
        )
        return self._placed(factors, self.narrow, in_order=both)

    def regression(self, count: int, first: bool = False) -> tuple[Factors, bool]:
        """For known G and H: A, B and F by alternating least squares, and whether that converged.

        The ``first`` starts from the regression, and any others at random.
        """
        known, model = self._known(self.wide), self.model
        shape = (count - first, self.wide.core.shape[2], known["H"].shape[1])
        draws = self._normal(shape) if count > first else None
        tol = model.request.options.tol
        factors, converged = codes.start(self.wide.core, known, draws, first, tol)
        if not model.request.structure.only_fixes:
            return self._placed(factors, self.wide, in_order=True), False
        factors = rotated(self.wide.left, self.wide.right, factors)
        modes = {name: model.scaling.known[name] + 0 * getattr(factors, name) for name in known}
        return factors._replace(**modes), converged and not model.data.weighted

    def _first_regression(self) -> Start:
        """Codes that leave the terms open call for a second start, which runs beside the first."""
        count = 1 if self.model.is_regression or self.model.request.options.n_starts == 1 else 2
        factors, converged = self.regression(count, first=True)

        def draw(count: int) -> Factors:
            return Factors(*(M[:count] for M in factors))

        return Start("regression", draw, count > 1, True, converged, together=count)

    def whitened(self, warm_up: WarmUp, separate: bool, count: int) -> Factors:
        """Random directions. Separation turns them until the slices' energies fall unevenly."""
        white, _ = self.equilibrated
        A, B = (self._normal((count, size, size)) for size in white.core.shape[1:])
        A, B = orthonormal(A), orthonormal(A if self._loose.tied_modes else B)
        if separate:
            A, B = guesses.separated(white.core, A, B, tied=self._loose.tied_modes)
        return self._from_whitened(warm_up, A, B)

    def perturbed(self, warm_up: WarmUp, factors: Factors, count: int) -> Factors:
        """Near a fit's A and B. In most local minima those are nearly right, but F is not."""
        white, _ = self.equilibrated

        def near(M: Array, basis: Array, whitening: Array) -> Array:
            draws = self._normal((count, *whitening.shape))
            return guesses.perturbed(M, basis, whitening, draws)

        A = near(factors.A, self.narrow.left, white.left)
        B = A if self._loose.tied_modes else near(factors.B, self.narrow.right, white.right)
        return self._from_whitened(warm_up, A, B)

    def _from_whitened(self, warm_up: WarmUp, A: Array, B: Array) -> Factors:
        """Whole models from guesses at A and B of the whitened core."""
        white, lengths = self.equilibrated
        factors = guesses.completed(white.core, A, B, structure=self._loose, rough=True)
        factors = warm_up(self._objective(white.core), Terms(self._loose), factors)
        return self._placed(_unwhitened(factors, white, lengths), self.narrow)

    def varimax(self, count: int) -> Factors:
        """Leading directions turned towards few large entries, and F from the mean slice.

        A batch takes one direction more, and each of its starts leaves out a different one.
        """
        (K, p, q), (R, S) = self.wide.core.shape, self.model.request.rank
        ranks = min(R + (count > 1), p), min(S + (count > 1), q)
        data = truncated(self.wide, ranks=ranks, tied=self._loose.tied_modes)
        draws = self._draws(count, [(size, size) for size in ranks] + [(R, S), (K, R), (K, S)])
        return self._placed(guesses.varimax(data, draws, structure=self._loose), data)

    def random(self, count: int) -> Factors:
        """Nearly equal weights, and A and B anywhere in the wider subspaces.

        When most of the data is noise, the best A and B may lie outside the leading ones.
        """
        (K, p, q), (R, S) = self.wide.core.shape, self.model.request.rank
        draws = self._draws(count, [(p, R), (q, S), (R, S), (K, R), (K, S)])
        return self._placed(guesses.level(self.wide.core, draws, structure=self._loose), self.wide)

    @cached_property
    def equilibrated(self) -> tuple[Whitened, Array]:
        return equilibrated(self._core, tied=self._loose.tied_modes)

    def _normal(self, shape: tuple[int, ...]) -> Array:
        return normal(self.model.request.options.rng, shape, self.wide.core)

    def _draws(self, count: int, shapes: list[tuple[int, int]]) -> Factors:
        return Factors(*(self._normal((count, *shape)) for shape in shapes))

    def _known(self, data: Compressed) -> dict[str, Array]:
        """The fixed factors, with A and B in a core's coordinates."""
        known, bases = self.model.scaling.known, {"A": data.left, "B": data.right}
        fixed = self.model.request.structure.fixed
        return {n: adjoint(bases[n]) @ known[n] if n in bases else known[n] for n in fixed}

    def _objective(self, core: Array) -> Objective:
        return Objective(InMemory.of(core), core.shape[1:], self._loose)

    def _placed(self, factors: Factors, data: Compressed, in_order: bool = False) -> Factors:
        return self.model.placed(rotated(data.left, data.right, factors), in_order)


@xp.stage
def _single(core: Array, A: Array, B: Array, *, structure: Structure, rough: bool) -> Factors:
    return guesses.completed(core, A[None], B[None], structure=structure, rough=rough)


@xp.stage
def _error(core: Array, factors: Factors) -> Array:
    """The relative error of one model."""
    (left,), right = sides(factors)
    return (energy(core - left @ right.mT, 3) / energy(core, 3)) ** 0.5


@xp.stage
def _mean_share(core: Array) -> Array:
    return len(core) * energy(core.mean(0)) / energy(core, 3)


@xp.stage
def _unwhitened(factors: Factors, white: Whitened, lengths: Array) -> Factors:
    A, B, F, G, H = factors
    root = tl.sqrt(lengths)[:, None]
    return Factors(white.left @ A, white.right @ B, F, G * root, H * root)
