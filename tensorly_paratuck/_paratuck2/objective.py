"""The cost Σ ‖T_k − A diag(g_k) F diag(h_k) Bᵀ‖², and its gradient."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._fitting.loss import penalised
from .._fitting.model import Point, Size
from .._input.stack import Stack
from .._linalg import TINY, abs2, outer
from .._storage.batches import Summary
from .._storage.slices import Slices
from . import gauss_newton, preconditioner, restarts, weights
from .factors import Factors, Structure, cores

NOISY_SLICES = 0.01  # the residual from which a slice's closed form alone is too rough
QUICK_ATTEMPTS = 2  # within which most fits of quiet data end, with the closed form alone
DONOR_GROUPS = 2  # each of which offers every slice its best weights
RESTART_SWEEPS = 2


@dataclass(frozen=True)
class Objective:
    data: Slices
    ranks: tuple[int, int]
    structure: Structure
    precise: bool = True  # whether the residual may be too small to find by subtraction
    ridge: float = 0.0
    residual: float = 0.0  # the share of the data's energy that no fit can explain

    @cached_property
    def size(self) -> Size:
        return size_of(self.data.stack, self.ranks, self.structure, self.precise)

    @property
    def constraints(self) -> Structure:
        return self.structure

    @cached_property
    def entry_weights(self) -> Array | None:
        return self.data.batches[0].weights if self.data.weighted else None

    @cached_property
    def shares(self) -> tuple[Array, Array] | None:
        W = self.entry_weights
        return None if W is None else _shares(W, tied=self.structure.tied_modes)

    def evaluate(self, factors: Factors) -> Point:
        mode = "precise" if self.precise else "quick"
        found = self.data.summary(factors.A, cores(factors), factors.B, mode)
        point = _point(factors, found, structure=self.structure)
        return _with_ridge(point, self.ridge, structure=self.structure) if self.ridge else point

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return _moved(factors, step, structure=self.structure)

    def target(self, factors: Factors) -> weights.Target:
        A, B = factors.A, factors.B
        return weights.target_of(self.data.core(A, B), self.entry_weights, A, B, self.ridge or None)

    def update_slices(self, factors: Factors) -> Point:
        if self.size.restarts:
            factors = weights.reweigh(factors, self.target(factors), structure=self.structure)
        return self.evaluate(factors)

    def restart_slices(self, point: Point, attempt: int) -> Point:
        structure = self.structure
        target = self.target(point.factors)
        factors = weights.reweigh(point.factors, target, structure=structure)
        convex = bool({"G", "H"} & structure.fixed)  # so that a slice has only one minimum
        for guess in () if convex else self._guesses(factors, target, attempt):
            guess = weights.swept(guess, target, structure=structure, sweeps=RESTART_SWEEPS)
            factors = weights.keep_better(factors, guess, target)
        return self.evaluate(factors)

    def _guesses(self, factors: Factors, target: weights.Target, attempt: int) -> Iterator[Factors]:
        yield restarts.closed_form(factors, target, structure=self.structure)
        if self.residual < NOISY_SLICES and attempt < QUICK_ATTEMPTS:
            return
        for first in range(min(DONOR_GROUPS, factors.G.shape[1])):
            G, H = (M[:, first::DONOR_GROUPS] for M in (factors.G, factors.H))
            yield restarts.borrowed(factors, target, G, H, structure=self.structure)

    def gauss_newton(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        return gauss_newton.step(point, damping + self.ridge, self.shares, structure=self.structure)

    def preconditioner(self, point: Point) -> tuple[Any, Factors]:
        entries = self.entry_weights, self.shares, self.ridge
        return preconditioner.apply, preconditioner.blocks(
            point, *entries, structure=self.structure
        )


def size_of(stack: Stack, ranks: tuple[int, int], structure: Structure, precise: bool) -> Size:
    """Fitted to timings: an elementwise operation takes as long as ten multiplications."""
    (K, I, J), (R, S), moving = stack.shape, ranks, structure.moving
    own = R * ("G" in moving) + S * ("H" in moving)
    shared = R * R * ("A" in moving) + S * S * ("B" in moving) + R * S * ("F" in moving)
    direct = (precise or stack.whole) and not stack.streamed
    products = stack.work * (2 * S + 15 + direct * (S + 30))
    gradient = products + K * (4 * I * S * (R + 10) + 150 * R * S + 12_000)
    step = K * (own * shared * (shared + 100) + 3 * (R * S) ** 2 + 60_000) + shared**3 + gradient
    numbers = K * (2 * I * J * direct + 4 * I * S * (not stack.streamed) + 12 * R * S)
    unknowns = I * R + J * S + R * S + K * own
    return Size(
        gradient=gradient,
        gauss_newton=step,
        numbers=numbers,
        gauss_newton_numbers=6 * K * own * shared + 8 * shared**2,
        unknowns=unknowns,
        precise=precise,
        restarts=own > 0,
    )


@xp.stage
def _point(factors: Factors, found: Summary, *, structure: Structure) -> Point:
    _, _, F, G, H = (M.conj() for M in factors)
    for_F = (outer(G, H) * found.core).sum(1)
    through = found.core * F[:, None]
    parts = {
        "A": found.left,
        "B": found.right,
        "F": (for_F + for_F.mT) / 2 if structure.symmetric else for_F,
        "G": (through @ H[..., None])[..., 0],
        "H": (G[..., None, :] @ through)[..., 0, :],
    }
    for twin, name in structure.twins.items():
        parts[name] = parts[name] + parts[twin]
    negative_gradient = Factors(
        *(parts[name] if name in structure.moving else None for name in "ABFGH")
    )
    return Point(factors, found.costs.sum(-1), negative_gradient, found.core)


@xp.stage
def _with_ridge(point: Point, ridge: float, *, structure: Structure) -> Point:
    A, B, F, G, H = (abs2(factor) for factor in point.factors)
    lengths = A.sum(1), B.sum(1)
    sizes, weights = outer(*lengths), G.mT @ H
    stiffness = {
        "A": ((F * weights) @ lengths[1][..., None]).mT,
        "B": lengths[0][:, None] @ (F * weights),
        "F": sizes * weights,
        "G": H @ (F * sizes).mT,
        "H": G @ (F * sizes),
    }
    for twin, name in structure.twins.items():
        stiffness[name] = stiffness[name] + stiffness[twin]
    return penalised(point, (F * sizes * weights).sum((1, 2)), stiffness, ridge)


@xp.stage
def _moved(factors: Factors, step: Factors, *, structure: Structure) -> Factors:
    return structure.tied(Factors(*map(structure.moved, "ABFGH", factors, step)))


@xp.stage
def _shares(weights: Array, *, tied: bool) -> tuple[Array, Array]:
    """Weights (I, 1) and (J, 1) whose outer product is near the mean over the slices."""
    mean = weights.mean(0)
    rows, columns = mean.mean(1), mean.mean(0)
    if tied:
        rows = columns = (rows + columns) / 2
    scale = mean.mean() ** 0.5
    return rows[:, None] / scale + TINY, columns[:, None] / scale + TINY
