"""Batches of ParaTuck-2 factors, and the ties between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .. import _backend as xp
from .._algebraic.routes import Route
from .._backend import Array
from .._fitting.constraints import Constraints
from .._linalg import TINY, abs2, adjoint, outer, times_right


class Factors(NamedTuple):
    """A batch of n models: (n, I, R), (n, J, S), (n, R, S), (n, K, R) and (n, K, S)."""

    A: Array
    B: Array
    F: Array
    G: Array
    H: Array

    @classmethod
    def of(cls, matrices: dict[str, Array]) -> "Factors":
        """One model, from its matrices by name."""
        return cls(**{name: M[None] for name, M in matrices.items()})


def by_slice(matrices: dict[str, Array]) -> dict[str, Array]:
    """Between the user's G and H, with a column for each slice, and ours, with a row."""
    return {name: M.mT if name in "GH" else M for name, M in matrices.items()}


@dataclass(frozen=True)
class Structure(Constraints):
    """Where two factors are tied, the sets of constraints name both."""

    tied_weights: bool = False  # H is G
    tied_modes: bool = False  # B is A
    symmetric: bool = False  # F is Fᵀ

    @cached_property
    def twins(self) -> dict[str, str]:
        """The factors that only repeat another."""
        return dict([("H", "G")] * self.tied_weights + [("B", "A")] * self.tied_modes)

    @cached_property
    def moving(self) -> list[str]:
        return [name for name in "ABFGH" if name not in self.fixed and name not in self.twins]

    def with_twins(self, names: str | frozenset[str]) -> frozenset[str]:
        """The names, and those of the factors tied to them."""
        return frozenset(names).union(*(p for p in self.twins.items() if set(p) & set(names)))

    def tied(self, factors: Factors) -> Factors:
        twins = {twin: getattr(factors, name) for twin, name in self.twins.items()}
        F = factors.F
        return factors._replace(F=(F + F.mT) / 2 if self.symmetric else F, **twins)

    def route(self, ranks: tuple[int, int], symmetric_data: bool) -> Route:
        if self.tied_modes:
            return Route("symmetric" if symmetric_data else "directed", *ranks)
        return Route("shared" if self.tied_weights else "paratuck2", *ranks)

    def unknowns(self, R: int, S: int, K: int, shape: tuple[int, int]) -> int:
        """How many free parameters a model of K slices of a shape has, less its scalings."""
        interaction = R * (R + 1) // 2 if self.symmetric else R * S
        sizes = {"A": shape[0] * R, "B": shape[1] * S, "F": interaction, "G": K * R, "H": K * S}
        trades = K * ({"G", "H"} <= set(self.moving))
        return sum(sizes[name] for name in self.moving) - self.scalings(R, S) - trades

    def scalings(self, R: int, S: int) -> int:
        """How many ways of rescaling the free factors change A, B or F, but not the model."""
        sides = [({"A", "G"}, R)] + [({"B", "H"}, S)] * (not self.tied_modes)
        free = [(len(names & set(self.moving)), size) for names, size in sides]
        if "F" not in self.fixed:
            return sum(count * size for count, size in free) - ({"G", "H"} <= set(self.moving))
        if self.tied_weights:  # each pair of components must keep its scale
            return R * (not {"A", "B", "G"} & self.fixed) + ({"A", "B"} <= set(self.moving))
        common = all(count for count, _ in free) and not {"G", "H"} <= set(self.moving)
        return sum(size for count, size in free if count == 2) + common


@xp.stage
def cores(factors: Factors) -> Array:
    """diag(g_k) F diag(h_k), as (n, K, R, S)."""
    return outer(factors.G, factors.H) * factors.F[:, None]


@xp.stage
def sides(factors: Factors) -> tuple[list[Array], Array]:
    """L_k and R of the first model, whose slice k is L_k Rᵀ."""
    return [factors.A @ cores(factors)[0]], factors.B[0]


def term_energies(factors: Factors) -> Array:
    """The squared norm of each term (r, s) of the model, as (n, R, S)."""
    A, B, F, G, H = (abs2(factor) for factor in factors)
    return A.sum(-2)[..., None] * F * (G.mT @ H) * B.sum(-2)[:, None]


@xp.stage
def cancellation(factors: Factors) -> Array:
    A, B, M = factors.A[0], factors.B[0], cores(factors)[0]
    whole = (M.conj() * times_right(adjoint(A) @ A @ M, B.mT @ B.conj())).real.sum()
    return term_energies(factors).sum() / (abs(whole) + TINY)
