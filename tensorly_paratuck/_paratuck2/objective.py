"""The cost Σ ‖T_k − A diag(g_k) F diag(h_k) Bᵀ‖², and its gradient."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .._linalg import TINY, outer
from .._optimize.blocks import applied
from .._optimize.loss import UNBOUNDED
from .._optimize.objective import Bounds, Named, Point, Size, Update
from .._optimize.tuning import ADVANTAGE, ELEMENTWISE, SMALL_MATRIX
from .._storage.batches import Summary
from .._storage.memory import held_entries
from .._storage.slices import Slices
from . import gauss_newton, preconditioner, restarts, sweeps, weights
from .factors import Factors, Structure, cores

QUICK_ATTEMPTS = 2  # with the closed form alone, within which most fits with little noise end
NEIGHBOUR_GROUPS = 2  # each of which offers every slice its best weights
RESTART_SWEEPS = 2


@dataclass(frozen=True)
class Objective:
    data: Slices
    ranks: tuple[int, int]
    structure: Structure
    precise: bool = True  # whether the residual may be too small to find by subtraction

    @cached_property
    def size(self) -> Size:
        return size_of(self.data.stack, self.ranks, self.structure, self.precise)

    @cached_property
    def entry_weights(self) -> Array | None:
        return self.data.batches[0].weights if self.data.weighted else None

    @cached_property
    def shares(self) -> Named:
        W = self.entry_weights
        return {} if W is None else _shares(W, tied=self.structure.tied_modes)

    def evaluate(self, factors: Factors) -> Point:
        mode = "precise" if self.precise else "quick"
        found = self.data.summary(factors.A, cores(factors), factors.B, mode)
        return _point(factors, found, structure=self.structure)

    def target(self, factors: Factors, slopes: dict[str, Array], bounds: Bounds) -> weights.Target:
        core = self.data.core(factors.A, factors.B)
        return weights.target_of(core, self.entry_weights, factors, slopes, bounds)

    def sweep(self, factors: Factors, update: Update) -> Factors:
        structure, W = self.structure, self.entry_weights
        for name in [name for name in "AB" if name in structure.moving]:
            gradient = getattr(self.evaluate(factors).negative_gradient, name)
            gram = sweeps.mode_gram(factors, W, name=name, structure=structure)
            factors = update(factors, name, gram, gradient)
        target = self.target(factors, {}, UNBOUNDED)
        for name in [name for name in "FGH" if name in structure.moving]:
            quadratic = sweeps.core_quadratic(factors, target, name=name, structure=structure)
            factors = update(factors, name, *quadratic)
        return factors

    def update_slices(self, factors: Factors, last: Point, bounds: Bounds) -> Factors:
        if not self.size.restarts:
            return factors
        target = self.target(factors, last.slopes, bounds)
        return weights.reweigh(factors, target, structure=self.structure)

    def restart_slices(self, point: Point, bounds: Bounds, attempt: int) -> Factors:
        structure = self.structure
        target = self.target(point.factors, point.slopes, bounds)
        factors = point.factors
        if {"G", "H"} & structure.fixed:  # so that a slice has only one minimum
            return weights.reweigh(factors, target, structure=structure)
        for guess in self._guesses(factors, target, attempt):
            guess = weights.swept(guess, target, structure=structure, sweeps=RESTART_SWEEPS)
            factors = weights.keep_better(factors, guess, target)
        return factors

    def _guesses(self, factors: Factors, target: weights.Target, attempt: int) -> Iterator[Factors]:
        yield restarts.closed_form(factors, target, structure=self.structure)
        if attempt < QUICK_ATTEMPTS:
            return
        for first in range(min(NEIGHBOUR_GROUPS, factors.G.shape[1])):
            G, H = (M[:, first::NEIGHBOUR_GROUPS] for M in (factors.G, factors.H))
            yield restarts.borrowed(factors, target, G, H, structure=self.structure)

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        return gauss_newton.step(point, damping, self.shares, structure=self.structure)

    def preconditioner(self, point: Point) -> tuple[Any, Factors]:
        return applied, preconditioner.blocks(
            point, self.entry_weights, self.shares, structure=self.structure
        )


def size_of(stack: Stack, ranks: tuple[int, int], structure: Structure, precise: bool) -> Size:
    (K, I, J), (R, S), moving = stack.shape, ranks, structure.moving
    own = R * ("G" in moving) + S * ("H" in moving)  # unknowns of a slice
    shared = R * R * ("A" in moving) + S * S * ("B" in moving) + R * S * ("F" in moving)
    held = held_entries(stack)

    products = stack.work * (2 * S + ELEMENTWISE) + precise * held * (S + 3 * ELEMENTWISE)
    gradient = products + K * (
        4 * I * S * (R + ELEMENTWISE) + R * S * ELEMENTWISE**2 + SMALL_MATRIX
    )
    schur = own * shared * (shared + ELEMENTWISE**2) + 3 * (R * S) ** 2
    step = K * (schur + 4 * SMALL_MATRIX) + shared**3 + gradient
    numbers = 2 * held * (precise or stack.whole) + 4 * held * S / J + 12 * K * R * S
    unknowns = I * R + J * S + R * S + K * own
    return Size(
        gradient=gradient,
        gauss_newton=step,
        numbers=numbers,
        gauss_newton_numbers=6 * K * own * shared + 8 * shared**2,
        unknowns=unknowns,
        restarts=own > 0,
        advantage=ADVANTAGE,
    )


@xp.stage
def _point(factors: Factors, found: Summary, *, structure: Structure) -> Point:
    by_f = (outer(factors.G, factors.H).conj() * found.core).sum(1)
    parts = {"A": found.left, "B": found.right, "F": structure.symmetrised(by_f)}
    parts |= {name: weights.gradient(factors, name, found.core) for name in "GH"}
    return Point(factors, found.costs.sum(-1), structure.gradient(factors, parts), found.core)


@xp.stage
def _shares(weights: Array, *, tied: bool) -> Named:
    """Weights for the rows of A and of B, whose outer product is near the mean over the slices."""
    mean = weights.mean(0)
    rows, columns = mean.mean(1), mean.mean(0)
    if tied:
        rows = columns = (rows + columns) / 2
    scale = mean.mean() ** 0.5
    return {"A": rows[:, None] / scale + TINY, "B": columns[:, None] / scale + TINY}
