"""How PARAFAC2's factors multiply, and how terms see its profiles P_k B."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2
from .._optimize import structure
from .._optimize.objective import Bounds, Named
from .._optimize.terms import Constraint
from .._storage.batches import by_batch
from .factors import Factors
from .projections import retracted, tangent


@dataclass(frozen=True)
class Flexible(Constraint):
    """The option ``coupling``, as a term on the profiles.

    It makes them unknowns of their own, as a constraint on them does, but allows any values.
    """

    strength: float

    entrywise = True

    def project(self, vectors: Array, present: Array) -> Array:
        return vectors


@dataclass(frozen=True)
class Structure(structure.Structure):
    """A term on the profiles goes by the name "P"."""

    NAMES = "ABC"
    PER_SLICE = "A"
    DERIVED = {"P": "B"}  # noqa: RUF012
    UNKNOWNS = {"N": "P"}  # noqa: RUF012
    title = "PARAFAC2"

    @property
    def coupling(self) -> float | None:
        """The strength of a flexible coupling, or ``None`` for an exact PARAFAC2."""
        return next((term.strength for _, term in self.of_kind(Flexible)), None)

    @property
    def couples_profiles(self) -> bool:
        """Whether the profiles are unknowns of their own, as the column-wise step needs them."""
        return self.shapes_profiles and bool(self.projections)

    @property
    def shapes_profiles(self) -> bool:
        return any(name == "P" for name, _ in self.terms)

    @property
    def pairing(self) -> str:
        """The projections make up for any rotation of B, so a known B says only what BᵀB is."""
        return "B" if "B" in self.fixed else ""

    def pairs(self, M: Array) -> Array:
        return M.mT @ M

    def core_scaled(self, factors: Factors, rows: Array, columns: Array) -> Factors:
        return factors._replace(A=factors.A / rows[:, None], B=factors.B * rows[:, None])

    def slices_scaled(self, factors: Factors, scales: Array) -> Factors:
        flips = scales[..., None, None] * xp.eye(factors.A.shape[-1], scales)
        return factors._replace(A=factors.A * scales[..., None], P=factors.turned(flips))

    def permuted(self, factors: Factors, rows: Array, columns: Array) -> Factors:
        profiles = tuple(N @ xp.asarray(columns, N)[:, None] for N in factors.N)
        return super().permuted(factors, rows, columns)._replace(N=profiles)

    def scaled(self, factors: Factors, scales: Named) -> Factors:
        profiles = tuple(N * scales["B"][:, None] for N in factors.N)
        return super().scaled(factors, scales)._replace(N=profiles)

    def shapes(self, data: tuple[int, int, int], rank: int) -> dict[str, tuple[int, int]]:
        K, I, J = data
        return {"A": (K, rank), "B": (rank, rank), "C": (J, rank), "P": (I, rank)}

    def moved(self, factors: Factors, step: Factors, bounds: Bounds) -> Factors:
        pairs = zip(factors.P, step.P, strict=True)
        projections = tuple(P if change is None else retracted(P, change) for P, change in pairs)
        return super().moved(factors, step, bounds)._replace(P=projections)

    def replaced(self, factors: Factors, name: str, vectors: Sequence[Array]) -> Factors:
        if name == "P":
            return factors._replace(N=tuple(vectors))
        return super().replaced(factors, name, vectors)

    def view(self, factors: Factors, name: str) -> structure.View:
        return Profiles(factors) if name == "P" else super().view(factors, name)


class Profiles(structure.View):
    """P_k B or N_k for each batch, as (n, k, rows, R). The rest of a profile is a_kr c_r."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.loadings = abs2(factors.C).sum(-2, keepdims=True)
        self.vectors = factors.N or [P @ factors.B[:, None] for P in factors.P]
        rests = (abs2(factors.A) * self.loadings)[:, :, None]
        self.rests = by_batch(rests, [P[0] for P in factors.P])

    def gradients(self, parts: Sequence[Array]) -> dict[str, Any]:
        if self.factors.N:
            return {"N": tuple(parts)}
        pairs = list(zip(self.factors.P, parts, strict=True))
        return {
            "P": tuple(tangent(P, part @ self.factors.B.mT[:, None]) for P, part in pairs),
            "B": sum((P.mT @ part).sum(1) for P, part in pairs),
        }

    def curvatures(self, parts: Sequence[Array]) -> dict[str, Any]:
        if self.factors.N:
            return {"N": tuple(parts)}
        return {"P": tuple(parts), "B": sum(part.sum(1) for part in parts)}

    def slopes(self, parts: Sequence[Array]) -> Named:
        slopes = tl.concatenate(parts, axis=1)[:, :, 0]
        by_c = (slopes * abs2(self.factors.A)).sum(1, keepdims=True)
        return {"A": slopes * self.loadings, "C": by_c}
