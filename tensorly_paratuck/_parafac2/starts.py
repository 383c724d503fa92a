"""The portfolio of starts for PARAFAC2.

The cross-products X_kᵀ X_k = C diag(a_k) BᵀB diag(a_k) Cᵀ are a symmetric DEDICOM. Each start
guesses C from them, and the rest follows.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

from .. import _backend as xp
from .._algebraic.conditioning import Whitened
from .._algebraic.routes import NOISY, Route
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Start, WarmUp
from .._fitting.options import Options
from .._fitting.trees import chosen
from .._linalg import orthonormal
from .._probes import normal
from .._storage.batches import Dense
from . import guesses
from .factors import Factors, in_basis
from .objective import Objective

QUIET = 0.02  # the relative noise up to which the algebraic start is the best one to try first
CLEAR_SIGNS = 1e-3  # under more noise, the algebraic signs are less often right than positive ones
CORRECTION_DAMPING = 1e-6  # only enough to pin the scales, since collinear factors need the rest


@dataclass
class Starts:
    """Draws batches of starting factors, in the coordinates of the full data."""

    scores: Array  # (K, R, R), with the cross-products of the slices times ``basis``
    basis: Array  # (J, R): the leading subspace of the shared mode
    constraints: Constraints
    known: dict[str, Array]
    rest: float  # the relative error of that subspace
    white: bool  # whether only white noise lies outside it
    options: Options
    warm_up: WarmUp
    finish: Callable[[Factors], Factors]  # meets the constraints, and adds P

    def portfolio(self) -> Iterator[Start]:
        """The kinds of start for ``init="auto"``, in order. A new kind goes here."""
        noisy = self.rest > NOISY
        affordable = self._route.affordable(
            len(self.scores), self.scores.itemsize, self.options.memory_limit, noisy, insist=False
        )
        if "C" in self.known:
            yield Start("closed form", partial(self._from_shared, None, True), random=False)
        elif affordable and self.white and self.rest < QUIET:
            yield Start("algebraic", self.algebraic, random=False)
        for kind in ["rotation", "diagonalisation"] if self.white else ["rotation"]:
            yield Start(kind, getattr(self, kind), random=False)
        yield Start("resampled", self.resampled)
        for kind in itertools.cycle(["random", "signed"]):
            yield Start(kind, getattr(self, kind), many=True)

    def svd_starts(self) -> Iterator[Start]:
        """For ``init="svd"``: the leading singular vectors, and then turns of them."""
        for draw in (self.svd, self.diagonalisation, self.rotation):
            yield Start("svd", draw, random=False)
        yield from itertools.repeat(Start("svd", self.random, many=True))

    @cached_property
    def _white(self) -> Whitened:
        return guesses.whitened_products(self.scores)

    @property
    def _route(self) -> Route:
        return Route("symmetric", *self.basis.shape[1:] * 2)

    def algebraic(self, _: int, insist: bool = False) -> Factors:
        """The paper's method."""
        noisy, limit = self.rest > NOISY, self.options.memory_limit
        if insist:
            self._route.check(len(self.scores), self.scores.itemsize, limit, noisy)
        C, _ = self._route.factors(self._white, noisy)
        if not noisy or "C" in self.known:
            return self._from_shared(C[None], self.rest < CLEAR_SIGNS, 1)
        signed = self.rest < CLEAR_SIGNS and "A" not in self.constraints.non_negative
        factors = guesses.completed(self.scores, C[None], None, signed=signed)
        return self.finish(in_basis(self.basis, self._corrected(factors)))

    def _corrected(self, factors: Factors) -> Factors:
        """One linear least-squares correction.

        The kernel has far more unknowns than the factors, so it follows the noise, and reading C
        off it weighs its errors badly. A first-order correction weighs them as the data does.
        """
        objective = Objective.of((Dense(self.scores),), len(self.basis.mT), Constraints())
        point = objective.evaluate(factors)
        step, _ = objective.gauss_newton(point, 0 * point.cost + CORRECTION_DAMPING)
        trial = objective.evaluate(objective.moved(factors, step))
        return chosen(trial.cost < point.cost, trial.factors, factors)

    def diagonalisation(self, _: int) -> Factors:
        """Exact if the columns of B are orthogonal, and often near enough otherwise."""
        return self._warmed(guesses.diagonaliser(self._white.core))

    def rotation(self, _: int) -> Factors:
        """The same with an orthogonal turn, which needs no warm-up and suits high ranks."""
        return self._from_shared(guesses.rotation(self._white), None, 1)

    def resampled(self, _: int) -> Factors:
        """The same from a random turn, and for a Bayesian bootstrap of the slices."""
        core = self._white.core
        rng = self.options.rng
        weights = xp.asarray(rng.exponential(size=(len(core), 1, 1)), core)
        turn = normal(rng, tuple(core.shape[1:]), core)
        return self._from_shared(guesses.resampled_rotation(self._white, weights, turn), None, 1)

    def svd(self, _: int) -> Factors:
        return self._from_shared(xp.eye(self.basis.shape[1], self.basis)[None], None, 1)

    def random(self, count: int, signed: bool = False) -> Factors:
        R = self.basis.shape[1]
        draws = normal(self.options.rng, (count, R, R), self.basis)
        return self._warmed(orthonormal(draws), signed)

    def signed(self, count: int) -> Factors:
        """A random start whose weights may take either sign from the outset."""
        return self.random(count, "A" not in self.constraints.non_negative)

    def _warmed(self, C: Array, signed: bool = False) -> Factors:
        """Descend first on whitened slices, where weak directions count as much as strong ones."""
        if "C" in self.known:
            return self._from_shared(None, signed, len(C))
        slices = guesses.white_slices(self.scores, self._white)
        constraints = Constraints(non_negative=frozenset("" if signed else "A"))
        objective = Objective.of((Dense(slices),), C.shape[-1], constraints)
        factors = self.warm_up(objective, guesses.completed(slices, C, None, signed=signed))
        return self.finish(in_basis(self.basis @ self._white.left, factors))

    def _from_shared(self, C: Array | None, signed: bool | None, count: int) -> Factors:
        """With ``signed=None``, the weights are positive and the profiles orthogonal."""
        if "C" in self.known:
            C = self.basis.mT @ self.known["C"]
            C = xp.broadcast_to(C, (count, *C.shape))
        signed = False if signed and "A" in self.constraints.non_negative else signed
        B = self.known.get("B") if "C" in self.known else None
        factors = guesses.completed(self.scores, C, B, signed=signed)
        return self.finish(in_basis(self.basis, factors))
