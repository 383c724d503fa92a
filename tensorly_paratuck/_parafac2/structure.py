"""How PARAFAC2's factors multiply, and how terms see its profiles P_k B."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import tensorly as tl

from .._backend import Array
from .._linalg import abs2
from .._optimize import structure
from .._optimize.objective import Bounds, Named
from .._storage.batches import by_batch
from .factors import Factors
from .projections import retracted, tangent


@dataclass(frozen=True)
class Structure(structure.Structure):
    """A term on the profiles goes by the name "P"."""

    NAMES = "ABC"
    DERIVED = {"P": "B"}  # noqa: RUF012
    title = "PARAFAC2"

    @property
    def shapes_profiles(self) -> bool:
        return any(name == "P" for name, _ in self.terms)

    def shapes(self, data: tuple[int, int, int], rank: int) -> dict[str, tuple[int, int]]:
        K, I, J = data
        return {"A": (K, rank), "B": (rank, rank), "C": (J, rank), "P": (I, rank)}

    def moved(self, factors: Factors, step: Factors, bounds: Bounds) -> Factors:
        pairs = zip(factors.P, step.P, strict=True)
        projections = tuple(P if change is None else retracted(P, change) for P, change in pairs)
        return super().moved(factors, step, bounds)._replace(P=projections)

    def view(self, factors: Factors, name: str) -> structure.View:
        return Profiles(factors) if name == "P" else super().view(factors, name)


class Profiles(structure.View):
    """P_k B for each batch, as (n, k, rows, R). The rest of a profile is a_kr c_r."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.loadings = abs2(factors.C).sum(-2, keepdims=True)
        self.vectors = [P @ factors.B[:, None] for P in factors.P]
        rests = (abs2(factors.A) * self.loadings)[:, :, None]
        self.rests = by_batch(rests, [P[0] for P in factors.P])

    def gradients(self, parts: Sequence[Array]) -> dict[str, Any]:
        pairs = list(zip(self.factors.P, parts, strict=True))
        return {
            "P": tuple(tangent(P, part @ self.factors.B.mT[:, None]) for P, part in pairs),
            "B": sum((P.mT @ part).sum(1) for P, part in pairs),
        }

    def curvatures(self, parts: Sequence[Array]) -> dict[str, Any]:
        return {"P": tuple(parts), "B": sum(part.sum(1) for part in parts)}

    def slopes(self, parts: Sequence[Array]) -> Named:
        slopes = tl.concatenate(parts, axis=1)[:, :, 0]
        by_c = (slopes * abs2(self.factors.A)).sum(1, keepdims=True)
        return {"A": slopes * self.loadings, "C": by_c}
