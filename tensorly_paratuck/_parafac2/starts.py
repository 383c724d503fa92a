"""The kinds of start for PARAFAC2.

The cross-products X_kᵀ X_k = C diag(a_k) BᵀB diag(a_k) Cᵀ are a symmetric DEDICOM. Each start
guesses C from them, and the rest follows.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

from .. import _backend as xp
from .._algebraic.conditioning import Whitened
from .._algebraic.routes import NOISY, Route
from .._backend import Array
from .._fitting.model import Model, Start, WarmUp
from .._linalg import orthonormal
from .._optimize.loss import Terms
from .._optimize.terms import Bound
from .._optimize.trees import chosen
from .._probes import normal
from .._storage.batches import Dense
from . import guesses
from .compression import Columns, scores
from .factors import Factors, in_basis
from .objective import Objective
from .structure import Structure

LITTLE_NOISE = 0.02  # the relative noise up to which the algebraic start is the best to try first
CLEAR_SIGNS = 1e-3  # under more noise, the algebraic signs are less often right than positive ones
CORRECTION_DAMPING = 1e-6  # only enough to pin the scales, since collinear factors need the rest
FREE = Structure()
POSITIVE_WEIGHTS = Structure(terms=(("A", Bound()),))


@dataclass(frozen=True)
class Starts:
    """Draws batches of starting factors, in the coordinates of the full data."""

    columns: Columns
    model: Model
    warm_up: WarmUp
    ready: Callable[[Factors, bool], Factors]  # places a start within its bounds, and adds P

    def portfolio(self) -> Iterator[Start]:
        """The starts that ``init`` asks for, in order."""
        options, core = self.model.request.options, self.columns.scores
        size = len(core), core.itemsize, options.memory_limit, self._noise > NOISY
        random = Start("random", self.random)
        signed = Start("signed", partial(self.random, signed=True))
        rotation = Start("rotation", self.rotation, random=False)
        if options.init == "algebraic":
            self.route.check(*size)
            return iter([Start("algebraic", self.algebraic)])
        if options.init == "random":
            return itertools.repeat(random)
        if options.init == "svd":  # the leading singular vectors, and then turns of them
            starts = itertools.chain(
                [Start("", self.svd, random=False), rotation], itertools.repeat(random)
            )
            return (start._replace(kind="svd") for start in starts)

        first = [rotation._replace(again=Start("resampled", partial(self.rotation, resample=True)))]
        if self._known_c is not None:
            first.insert(
                0, Start("regression", partial(self._from_shared, None, True), random=False)
            )
        elif (
            self.columns.white
            and self._noise < LITTLE_NOISE
            and self.route.affordable(*size, insist=False)
        ):
            first = [Start("algebraic", self.algebraic, random=False), random, rotation]
        return itertools.chain(first, itertools.cycle([random, signed]))

    @property
    def route(self) -> Route:
        return Route("symmetric", self.model.request.rank, self.model.request.rank)

    @property
    def _noise(self) -> float:
        return math.sqrt(self.columns.rest)

    @cached_property
    def _white(self) -> Whitened:
        return guesses.whitened_products(self.columns.scores)

    @cached_property
    def _known_c(self) -> Array | None:
        """In the basis of the scores."""
        if "C" not in self.model.request.structure.fixed:
            return None
        return self.columns.narrow.mT @ self.model.scaling.known["C"]

    @property
    def _may_be_negative(self) -> bool:
        return "A" not in self.model.terms.bounds.signs

    def algebraic(self, _: int) -> Factors:
        """The paper's method, and under noise one linear least-squares correction.

        The kernel has far more unknowns than the factors, so it follows the noise, and reading C
        off it weighs its errors badly. A first-order correction weighs them as the data does.
        """
        C, _ = self.route.factors(self._white, self._noise > NOISY)
        signed = self._noise < CLEAR_SIGNS and self._may_be_negative
        factors = guesses.completed(self.columns.scores, C[None], None, signed=signed)
        if self._noise > NOISY:
            objective = Objective.of((Dense(self.columns.scores),), len(C), FREE)
            point = objective.evaluate(factors)
            step, _ = objective.gauss_newton(point, 0 * point.cost + CORRECTION_DAMPING)
            trial = objective.evaluate(Terms(FREE).moved(point, step))
            factors = chosen(trial.cost < point.cost, trial.factors, factors)
        return self._placed(self.columns.narrow, factors)

    def rotation(self, _: int, resample: bool = False) -> Factors:
        """A joint diagonalisation, which is exact if the profiles are orthogonal.

        With ``resample`` it begins at a random turn, and the slices have random weights.
        """
        if resample:
            rng, core = self.model.request.options.rng, self._white.core
            weights = xp.asarray(rng.exponential(size=(len(core), 1, 1)), core)
            C = guesses.resampled_rotation(self._white, weights, normal(rng, core.shape[1:], core))
        else:
            C = guesses.rotation(self._white)
        # A known B is matched by the angles between the profiles, so those are then estimated.
        signed = False if "B" in self.model.request.structure.fixed else None
        return self._from_shared(C, signed, 1)

    def svd(self, _: int) -> Factors:
        return self._from_shared(xp.eye(self.route.R, self.columns.scores)[None], None, 1)

    def random(self, count: int, signed: bool = False) -> Factors:
        """Descend first on whitened slices, where weak directions count as much as strong ones."""
        R, like = self.route.R, self.columns.scores
        C = orthonormal(normal(self.model.request.options.rng, (count, R, R), like))
        signed = signed and self._may_be_negative
        slices = guesses.white_slices(self.columns.scores, self._white)
        structure = FREE if signed else POSITIVE_WEIGHTS
        terms = Terms.of(structure, {"A": (len(slices), R)}, like)
        factors = guesses.completed(slices, C, None, signed=signed)
        factors = self.warm_up(Objective.of((Dense(slices),), R, structure, False), terms, factors)
        return self._placed(self.columns.narrow @ self._white.left, factors)

    def _from_shared(self, C: Array | None, signed: bool | None, _: int) -> Factors:
        """With ``signed=None``, the weights are positive and the profiles orthogonal."""
        known = self._known_c is not None
        B = (
            self.model.scaling.known["B"]
            if known and "B" in self.model.request.structure.fixed
            else None
        )
        C = C if self._known_c is None else self._known_c[None]
        factors = guesses.completed(
            self.columns.scores, C, B, signed=signed and self._may_be_negative
        )
        return self._placed(self.columns.narrow, factors, in_order=known)

    def _placed(self, basis: Array, factors: Factors, in_order: bool = False) -> Factors:
        factors = in_basis(basis, factors)
        if self.model.data.weighted:  # steps on the completed slices are far cheaper
            complete, wide, *_ = self.columns
            objective = Objective.of((Dense(scores(complete, wide)),), self.route.R, FREE, False)
            warm_up = partial(self.warm_up, objective, Terms(FREE))
            factors = in_basis(wide, warm_up(warm_up(in_basis(wide.mT, factors))))
        return self.ready(factors, in_order)
