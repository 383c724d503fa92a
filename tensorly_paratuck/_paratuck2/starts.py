"""The portfolio of starts for ParaTuck-2, DEDICOM and shared weights."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import Whitened, equilibrated, whiten_modes
from .._algebraic.routes import NOISY, Route
from .._backend import Array
from .._fitting.model import Start, WarmUp
from .._fitting.options import Options
from .._linalg import adjoint, energy, pseudo_inverse
from .._probes import normal
from .._storage.in_memory import InMemory
from .._subspaces.compression import Compressed, truncated
from . import codes, guesses
from .canonical import made_non_negative
from .factors import Factors, Structure
from .objective import NOISY_SLICES, Objective

LITTLE_NOISE = 0.32  # the relative error of the core up to which the rest may be white noise
REGRESSION_TOL = 1e-4
ONE_SIGNED = 0.3  # the share of the energy in the mean slice from which weights look positive
EXACT_ENOUGH = 1e-6, 30  # an error, and a multiple of the noise, that the exact kernel may leave
SPREAD = 0.3  # of nearly equal weights: enough to tell the components apart


@dataclass
class Starts:
    """Draws batches of starting factors, in the coordinates of the full data."""

    data: Compressed  # with an R×S core
    wide: Compressed  # with spare directions
    structure: Structure
    known: dict[str, Array]  # the fixed factors
    route: Route
    rest: float  # the relative error of the core
    options: Options
    warm_up: WarmUp

    def __post_init__(self) -> None:
        if self.route.name == "symmetric":
            self.data = self.data._replace(core=(self.data.core + self.data.core.mT) / 2)

    def portfolio(self) -> Iterator[Start]:
        """The kinds of start for ``init="auto"``, in order. A new kind goes here."""
        if self._overcomplete:  # the other kinds invert A and B
            yield Start("level", self.even)
            yield from itertools.repeat(Start("level", self.even, many=True))
        if {"A", "B"} <= self.structure.fixed:
            yield Start("closed form", self.svd, random=False)
        elif {"G", "H"} <= self.structure.fixed and self.structure.tied_modes:
            yield Start("regression", self.regression, random=False)
        if self.rest**2 < NOISY_SLICES and self._affordable(self.rest > NOISY, insist=False):
            yield Start("algebraic", self.algebraic, random=False, near=True)
        first, later = self._random_kinds()
        yield first  # alone, since one often suffices
        for start in itertools.cycle(later):
            yield start._replace(many=True)

    def _random_kinds(self) -> tuple[Start, list[Start]]:
        """The first kind, and those that then take turns.

        One kind tends to repeat its own local minimum, which would pass for a replication.
        """
        varimax = Start("varimax", self.varimax)
        separation = Start("separation", self.separation)
        random = Start("random", self.random)
        level = Start("level", self.even)
        core = self.data.core
        positive = [] if xp.is_complex(core) else [Start("positive", self.positive)]
        quiet = self.rest < LITTLE_NOISE
        one_signed = self.structure.non_negative or float(_mean_share(core)) > ONE_SIGNED
        if one_signed and quiet:
            return varimax, [*positive, separation, varimax]
        if one_signed:
            return varimax, [varimax, level, *positive, separation]
        if quiet:
            return separation, [random, separation]
        return random, [varimax, random]

    def svd_starts(self) -> list[Start]:
        return [Start("svd", self.even if self._overcomplete else self.svd)]

    @property
    def _overcomplete(self) -> bool:
        """Whether a rank exceeds the size of a slice."""
        return tuple(self.data.core.shape[1:]) != (self.route.R, self.route.S)

    def _affordable(self, noisy: bool, insist: bool) -> bool:
        core = self.data.core
        return self.route.affordable(
            len(core), core.itemsize, self.options.memory_limit, noisy, insist
        )

    def algebraic(self, _: int, insist: bool = False) -> Factors:
        """The paper's method. Exact data needs only a few vectors of the kernel."""
        core, loose = self.data.core, replace(self._loose, fixed=frozenset())
        white = whiten_modes(core, tied=loose.tied_modes)

        def solve(noisy: bool) -> Factors:
            A, B = self.route.factors(white, noisy)
            if {"A", "B"} & self.structure.fixed:
                return self._from_modes(core, A[None], B[None], None, noisy)
            return guesses.completed(core, A[None], B[None], structure=loose, rough=noisy)

        if self.rest > NOISY:
            if insist:
                self.route.check(len(core), core.itemsize, self.options.memory_limit, noisy=True)
            return self._placed(solve(True), rough=True)
        # The core may still be noisy: nothing lies outside it when the ranks are the dimensions.
        exact, objective = solve(False), self._objective(core, loose)
        cost, total = float(objective.evaluate(exact).cost[0]), float(energy(core, 3))
        doubtful = not cost <= max(EXACT_ENOUGH[0], EXACT_ENOUGH[1] * self.rest) ** 2 * total
        if doubtful and self._affordable(True, insist):
            noisy = solve(True)
            if not float(objective.evaluate(noisy).cost[0]) >= cost:
                return self._placed(noisy, rough=True)
        return self._placed(exact, rough=doubtful)

    def svd(self, _: int) -> Factors:
        """The leading singular vectors of the two modes."""
        core = self.data.core
        A, B = (xp.eye(size, core)[None] for size in core.shape[1:])
        return self._placed(self._from_modes(core, A, B, None, True), rough=True)

    def regression(self, _: int) -> Factors:
        core = self.data.core
        A = codes.start(core, {name: self.known[name] for name in "GH"}, REGRESSION_TOL).factors.A
        return self._placed(self._from_modes(core, A, A, None, True), rough=True)

    def separation(self, count: int) -> Factors:
        return self._whitened_start(count, guesses.SEPARATION_SWEEPS)

    def random(self, count: int) -> Factors:
        return self.even(count) if self._overcomplete else self._whitened_start(count, 0)

    def positive(self, count: int) -> Factors:
        """Uniform factors, kept non-negative at first. This tells collinear components apart."""
        core, left, right = self.data
        K, R, S = core.shape
        shapes = [(len(left), R), (len(right), S), (R, S), (K, R), (K, S)]
        draws = Factors(
            *(xp.asarray(self.options.rng.random((count, *shape)), core) for shape in shapes)
        )
        structure = replace(self._loose, non_negative=frozenset("FGH"))
        draws = _uniform_start(self.data, draws, self._modes(None, count), structure=structure)
        return self._placed(self.warm_up(self._objective(core, structure), draws), rough=True)

    def varimax(self, count: int) -> Factors:
        """Leading directions turned towards few large entries, and F from the mean slice.

        A batch takes one direction more, and each of its starts leaves out a different one.
        """
        spare = int(count > 1)
        (K, p, q), (R, S) = self.wide.core.shape, (self.route.R, self.route.S)
        ranks = min(R + spare, p), min(S + spare, q)
        data = (
            truncated(self.wide, ranks=ranks, tied=self.structure.tied_modes)
            if spare
            else self.data
        )
        turns = [(size, size) for size in ranks]
        draws = Factors(
            *(self._normal((count, *shape)) for shape in [*turns, (R, S), (K, R), (K, S)])
        )
        factors = guesses.varimax(data, draws, structure=self._loose)
        return self._constrained(_expanded(factors, data, self.known))

    def even(self, count: int) -> Factors:
        """Nearly equal weights, and A and B anywhere in the wider subspaces.

        When most of the data is noise, the best A and B may lie outside the leading ones.
        """
        (K, p, q), (R, S) = self.wide.core.shape, (self.route.R, self.route.S)
        shapes = [(p, R), (q, S), (R, S), (K, R), (K, S)]
        draws = Factors(*(self._normal((count, *shape)) for shape in shapes))
        factors = _even_start(self.wide, draws, structure=self._loose)
        return self._constrained(_expanded(factors, self.wide, self.known))

    @cached_property
    def _loose(self) -> Structure:
        """The constraints that hold in any basis and at any scale of the slices."""
        fixed = self.structure.fixed & {"A", "B"}
        return replace(self.structure, fixed=fixed, non_negative=frozenset())

    @cached_property
    def _equilibrated(self) -> tuple[Whitened, Array]:
        return equilibrated(self.data.core, tied=self.structure.tied_modes)

    def _whitened_start(self, count: int, sweeps: int) -> Factors:
        white, lengths = self._equilibrated
        A, B = (self._normal((count, size, size)) for size in white.core.shape[1:])
        A, B = guesses.separated(white.core, A, B, sweeps=sweeps, tied=self.structure.tied_modes)
        factors = self._from_modes(white.core, A, B, white, True)
        factors = self.warm_up(self._objective(white.core, self._loose), factors)
        return self._placed(_unwhitened(factors, white, lengths), rough=True)

    def _normal(self, shape: tuple[int, ...]) -> Array:
        return normal(self.options.rng, shape, self.data.core)

    def _modes(self, white: Whitened | None, count: int) -> dict[str, Array]:
        """Those of A and B that are fixed, in the core's coordinates or in whitened ones."""
        modes = {}
        for side, name in enumerate("AB", start=1):
            if name in self.known:
                factor = adjoint(self.data[side]) @ self.known[name]
                factor = factor if white is None else pseudo_inverse(white[side]) @ factor
                modes[name] = xp.broadcast_to(factor, (count, *factor.shape))
        return modes

    def _from_modes(
        self, core: Array, A: Array, B: Array, white: Whitened | None, rough: bool
    ) -> Factors:
        modes = {"A": A, "B": B} | self._modes(white, len(A))
        return guesses.completed(core, *modes.values(), structure=self._loose, rough=rough)

    def _objective(self, core: Array, structure: Structure) -> Objective:
        return Objective(InMemory.of(core), core.shape[1:], structure, residual=self.rest**2)

    def _placed(self, factors: Factors, rough: bool) -> Factors:
        """Leave the core's coordinates, and meet every constraint."""
        structure, core = self.structure, self.data.core
        inner = {name: value for name, value in self.known.items() if name in "FGH"}
        if inner:
            factors = guesses.adopted(core, factors, inner, structure=structure, rough=rough)
        return self._constrained(_expanded(factors, self.data, self.known))

    def _constrained(self, factors: Factors) -> Factors:
        if not self.structure.non_negative:
            return factors
        return made_non_negative(factors, structure=self.structure)


@xp.stage
def _mean_share(core: Array) -> Array:
    """The share of the energy that lies in the mean slice. It is large for one-signed weights."""
    return energy(core.mean(0)) * len(core) / energy(core, 3)


@xp.stage
def _uniform_start(
    data: Compressed, draws: Factors, modes: dict[str, Array], *, structure: Structure
) -> Factors:
    factors = draws._replace(A=adjoint(data.left) @ draws.A, B=adjoint(data.right) @ draws.B)
    return guesses.rescaled_to(data.core, structure.tied(factors._replace(**modes)))


@xp.stage
def _even_start(data: Compressed, draws: Factors, *, structure: Structure) -> Factors:
    factors = draws._replace(G=1 + SPREAD * draws.G, H=1 + SPREAD * draws.H)
    factors = guesses.rescaled_to(data.core, structure.tied(factors))
    return factors._replace(F=factors.F / 3)


@xp.stage
def _unwhitened(factors: Factors, white: Whitened, lengths: Array) -> Factors:
    A, B, F, G, H = factors
    root = tl.sqrt(lengths)[:, None]
    return Factors(white.left @ A, white.right @ B, F, G * root, H * root)


@xp.stage
def _expanded(factors: Factors, data: Compressed, known: dict[str, Array]) -> Factors:
    factors = factors._replace(A=data.left @ factors.A, B=data.right @ factors.B)
    exact = {name: M + 0 * getattr(factors, name) for name, M in known.items()}
    return factors._replace(**exact)
