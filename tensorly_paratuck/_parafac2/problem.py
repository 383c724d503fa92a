"""PARAFAC2 at one rank against one set of slices."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.model import Descend, Outcome, Subproblem
from .._fitting.options import Options
from .._fitting.scaling import Scaling
from .._formats.tensors import FittedParafac2Tensor
from .._storage.batches import Batch
from .._storage.slices import Slices, in_groups
from .._subspaces.completion import Smoother, shared_columns
from .._subspaces.compression import total
from . import profiles, projections
from .canonical import canonical
from .compression import first_batches, leading_columns
from .factors import Factors, cancellation
from .objective import Objective
from .plan import Plan, planned
from .results import decomposition
from .signs import unsigned

if TYPE_CHECKING:
    from .request import Request

SKETCHED_EXACT = 1e-10  # the relative error that a square root of cross-products may cause


@dataclass(frozen=True)
class Problem:
    request: "Request"
    options: Options
    data: Slices
    batches: tuple[Batch, ...]  # in memory, with the cross-products of the slices
    lossless: bool  # whether those are whole, or only their leading part
    scaling: Scaling

    @classmethod
    def of(cls, request: "Request", data: Slices, options: Options) -> "Problem":
        if any(request.shape) and data.stack.storage:  # whose constraints act on each row
            batches, lossless = data.batches, True
        else:
            batches, lossless = first_batches(data, request.rank)
        fixed = by_group(data, request.fixed)
        scaling = Scaling(data.scale, fixed, ("A", "B", "C"), data.gains, "A")
        return cls(request, options, data, batches, lossless, scaling)

    @property
    def constraints(self) -> Constraints:
        return self.request.constraints

    @property
    def exact(self) -> float:
        return max(self.data.stack.exact, 0.0 if self.data.resident else SKETCHED_EXACT)

    @property
    def pins_columns(self) -> bool:
        """Whether a constraint on C ties it to the data's own basis."""
        return "C" in self.constraints.fixed | self.constraints.non_negative

    def plan(self) -> Plan:
        return planned(self)

    def objective(self, batches: tuple[Batch, ...], precise: bool) -> Objective:
        rank, ridge = self.request.rank, self.options.loss.ridge
        return Objective.of(batches, rank, self.constraints, precise, ridge)

    def given_start(self) -> Factors:
        """``init`` at the fit's scale, without projections."""
        parts = self.scaling.inward(by_group(self.data, self.request.init))
        return Factors(*(parts[name][None] for name in "ABC"))

    def explicit(self, factors: Factors) -> Factors:
        return projections.completed(self.data.batches, factors)

    def descend_on_data(self, factors: Factors, descend: Descend, precise: bool = True) -> Outcome:
        if not any(self.request.shape):
            return descend(Subproblem(self.objective(self.batches, precise)), factors, None)
        pairs = zip(self.data.groups, self.data.rows, strict=True)
        rows = [self.data.stack.real_rows(group, height)[..., None] for group, height in pairs]
        objective = self.objective(self.data.batches, precise)
        return profiles.refined(objective, rows, self.request.shape, factors, descend)

    def cancellation(self, factors: Factors) -> float:
        return float(cancellation(factors))

    def may_have_wrong_signs(self, factors: Factors) -> bool:
        # One small weight of the wrong sign can cost less than the noise.
        return "A" not in self.constraints.fixed and bool(factors.A.min() < 0)

    def shared(self, factors: Factors) -> list[Array]:
        return [factors.C[0]]

    def canonical(self, factors: Factors) -> Factors:
        """With positive weights wherever their signs do not matter."""
        shape = self.request.shape
        # With B fixed, C's signs go to A.
        signed = self.may_have_wrong_signs(factors) or "B" in self.constraints.fixed
        plain = canonical(
            factors._replace(**self.scaling.gained({"A": factors.A}, -1)),
            self.batches,
            constraints=self.constraints,
            signed=signed,
            keep_signs=shape.kind is not None,
        )
        factors = plain._replace(**self.scaling.gained({"A": plain.A}, 1))
        if any(shape) or not signed or not self.may_have_wrong_signs(factors):
            return factors
        return unsigned(self.batches, factors, self.exact**2 * total(self.data))

    def result(self, factors: Factors) -> tuple[FittedParafac2Tensor, float]:
        normalise, kind = self.request.normalise, self.request.shape.kind
        return decomposition(self.data, factors, self.scaling, normalise, kind)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return projections.sides(self.data.batches, factors)

    def low_rank(self, data: Slices) -> tuple[Smoother, Array]:
        return shared_columns, leading_columns(data.batches, count=self.request.rank)

    def on(self, data: Slices) -> "Problem":
        return Problem.of(self.request, data, self.options)


def by_group(data: Slices, factors: dict[str, Array]) -> dict[str, Array]:
    """With the rows of A in the order of the data's groups."""
    return {name: in_groups(data, M) if name == "A" else M for name, M in factors.items()}
