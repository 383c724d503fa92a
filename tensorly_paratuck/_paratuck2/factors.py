"""Batches of ParaTuck-2 factors, and the ties between them."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .. import _backend as xp
from .._algebraic.routes import Route
from .._backend import Array
from .._linalg import abs2, outer
from .._optimize import structure
from .._optimize.objective import Named
from .._optimize.scalings import scalings

ORDER = "ABGH"  # in which the canonical form settles their scales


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
class Structure(structure.Structure):
    tied_weights: bool = False  # H is G
    tied_modes: bool = False  # B is A
    symmetric: bool = False  # F is Fᵀ
    pinned_slices: frozenset[int] = frozenset()  # with a known weight other than zero

    NAMES = "ABFGH"
    LEFT = "AG"
    CORE = "F"
    PAIRED = PER_SLICE = "GH"

    @property
    def title(self) -> str:
        return "DEDICOM" if self.tied_modes else "ParaTuck-2"

    @functools.cached_property
    def twins(self) -> dict[str, str]:
        ties = {("H", "G"): self.tied_weights, ("B", "A"): self.tied_modes}
        return dict(pair for pair, tied in ties.items() if tied)

    @property
    def knows_codes(self) -> bool:
        """Whether G and H are known, and A and B are two factors."""
        return {"G", "H"} <= self.fixed and not self.tied_modes

    def shapes(
        self, data: tuple[int, int, int], rank: tuple[int, int]
    ) -> dict[str, tuple[int, int]]:
        (K, I, J), (R, S) = data, rank
        return {"A": (I, R), "B": (J, S), "F": (R, S), "G": (K, R), "H": (K, S)}

    def knowing(self, values: Named, movable: Named) -> Self:
        marks = (xp.scalars((values[name] != 0).any(-1)) for name in movable.keys() & {"G", "H"})
        slices = frozenset(k for own in marks for k in np.flatnonzero(own).tolist())
        return replace(super().knowing(values, movable), pinned_slices=slices)

    def tied(self, factors: Factors) -> Factors:
        """The factors with the twins copied, and F made symmetric if it must be."""
        return super().tied(factors._replace(F=self.symmetrised(factors.F)))

    def symmetrised(self, F: Array) -> Array:
        return (F + F.mT) / 2 if self.symmetric else F

    def core_scaled(self, factors: Factors, rows: Array, columns: Array) -> Factors:
        A, B, F = factors[:3]
        F = F * outer(rows, columns)
        return factors._replace(A=A / rows[:, None], B=B / columns[:, None], F=F)

    def slices_scaled(self, factors: Factors, scales: Array) -> Factors:
        return factors._replace(G=factors.G * scales[..., None], H=factors.H / scales[..., None])

    def route(self, ranks: tuple[int, int], symmetric_data: bool) -> Route:
        """The algebraic method for this structure."""
        if self.tied_modes:
            return Route("symmetric" if symmetric_data else "directed", *ranks)
        return Route("shared" if self.tied_weights else "paratuck2", *ranks)

    def unknowns(self, R: int, S: int, K: int, shape: tuple[int, int]) -> int:
        """How many free parameters a model of K slices of a shape has, less its scalings."""
        interaction = R * (R + 1) // 2 if self.symmetric else R * S
        sizes = {"A": shape[0] * R, "B": shape[1] * S, "F": interaction, "G": K * R, "H": K * S}
        count = sum(sizes[name] for name in self.moving) - self.known_entries - self.scalings(R, S)
        if {"G", "H"} <= set(self.moving):  # each slice can move a scale from g to h
            count -= K
        return count

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def scalings(self, R: int, S: int) -> int:
        """How many ways of rescaling the free factors change A, B or F, but not the model."""
        moves, places = scalings(self, (R, S), ORDER, signs=False)
        return int(np.linalg.matrix_rank(np.hstack([moves[:, places[name]] for name in "ABF"])))


@xp.stage
def rotated(left: Array, right: Array, factors: Factors) -> Factors:
    """With A and B in other coordinates."""
    return factors._replace(A=left @ factors.A, B=right @ factors.B)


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
