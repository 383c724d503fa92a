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
        """The factors that only repeat another, and the one that each repeats."""
        twins = {}
        if self.tied_weights:
            twins["H"] = "G"
        if self.tied_modes:
            twins["B"] = "A"
        return twins

    @cached_property
    def moving(self) -> list[str]:
        """The factors that are unknowns of the fit."""
        return [name for name in "ABFGH" if name not in self.fixed and name not in self.twins]

    @property
    def shared_weights(self) -> bool:
        """Whether G is H although A and B differ."""
        return self.tied_weights and not self.tied_modes

    def with_twins(self, names: str | frozenset[str]) -> frozenset[str]:
        """The names, and those of the factors tied to them."""
        found = set(names)
        for twin, original in self.twins.items():
            if twin in names or original in names:
                found |= {twin, original}
        return frozenset(found)

    def tied(self, factors: Factors) -> Factors:
        """The factors with the twins copied, and F made symmetric if it must be."""
        twins = {twin: getattr(factors, name) for twin, name in self.twins.items()}
        return factors._replace(F=self.symmetrised(factors.F), **twins)

    def symmetrised(self, F: Array) -> Array:
        return (F + F.mT) / 2 if self.symmetric else F

    def route(self, ranks: tuple[int, int], symmetric_data: bool) -> Route:
        """The algebraic method for this structure."""
        if self.tied_modes:
            return Route("symmetric" if symmetric_data else "directed", *ranks)
        return Route("shared" if self.tied_weights else "paratuck2", *ranks)

    def unknowns(self, R: int, S: int, K: int, shape: tuple[int, int]) -> int:
        """How many free parameters a model of K slices of a shape has, less its scalings."""
        interaction = R * (R + 1) // 2 if self.symmetric else R * S
        sizes = {"A": shape[0] * R, "B": shape[1] * S, "F": interaction, "G": K * R, "H": K * S}
        count = sum(sizes[name] for name in self.moving) - self.scalings(R, S)
        if {"G", "H"} <= set(self.moving):  # each slice can move a scale from g to h
            count -= K
        return count

    def scalings(self, R: int, S: int) -> int:
        """How many ways of rescaling the free factors change A, B or F, but not the model."""
        moving = set(self.moving)
        left = len(moving & {"A", "G"})
        right = 0 if self.tied_modes else len(moving & {"B", "H"})
        both_weights = {"G", "H"} <= moving
        if "F" not in self.fixed:
            # F makes up for any column of the others. Raising G and lowering H leaves F as it is.
            count = left * R + right * S
            return count - 1 if both_weights else count
        count = 0
        if self.tied_weights:
            if not {"A", "B", "G"} & self.fixed:  # G against A and B, in each component
                count += R
            if {"A", "B"} <= moving:  # all of A against all of B
                count += 1
            return count
        if left == 2:  # A against G, in each component
            count += R
        if right == 2:
            count += S
        if left and right and not both_weights:  # one side of F against the other
            count += 1
        return count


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
    """The energy of the first model's terms, over that of their sum."""
    A, B = factors.A[0], factors.B[0]
    M = cores(factors)[0]
    whole = (M.conj() * times_right(adjoint(A) @ A @ M, B.mT @ B.conj())).real.sum()
    return term_energies(factors).sum() / (abs(whole) + TINY)
