"""ParaTuck-2 at one rank against one set of slices, and the way back to the user's terms."""

from dataclasses import dataclass, replace
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Descend, Outcome, Subproblem
from .._fitting.options import Options
from .._fitting.scaling import Scaling
from .._fitting.stopping import LARGE_RESIDUAL
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._storage.slices import Slices, relative_error
from .._subspaces.completion import Smoother, both_modes
from .._subspaces.compression import Known
from .canonical import canonical
from .factors import Factors, Structure, by_slice, cancellation, cores, sides
from .objective import Objective
from .plan import Plan, planned


@dataclass(frozen=True)
class Problem:
    data: Slices
    ranks: tuple[int, int]
    constraints: Structure
    symmetric_data: bool
    scaling: Scaling
    init: dict[str, Array]  # the factors to start from, if the user gave any
    options: Options

    @property
    def exact(self) -> float:
        return self.data.stack.exact

    @property
    def known_subspaces(self) -> Known:
        fixed = self.scaling.given
        return Known(fixed.get("A"), fixed.get("B"), self.constraints.tied_modes)

    def plan(self) -> Plan:
        return planned(self)

    def objective(self, data: Slices, residual: float = 0.0) -> Objective:
        """``residual`` is the share of the energy that is known to lie outside any fit."""
        precise = self.data.weighted or residual < LARGE_RESIDUAL
        ridge = self.options.loss.ridge
        return Objective(data, self.ranks, self.constraints, precise, ridge, residual)

    def explicit(self, factors: Factors) -> Factors:
        return factors

    def descend_on_data(self, factors: Factors, descend: Descend) -> Outcome:
        return descend(Subproblem(self.objective(self.data)), factors, None)

    def cancellation(self, factors: Factors) -> float:
        return float(cancellation(factors))

    def may_have_wrong_signs(self, factors: Factors) -> bool:
        return False

    def shared(self, factors: Factors) -> list[Array]:
        return [factors.A[0]] if self.constraints.tied_modes else [factors.A[0], factors.B[0]]

    def canonical(self, factors: Factors) -> Factors:
        plain = Factors(**self.scaling.gained(factors._asdict(), -1))
        plain = canonical(plain, structure=self.constraints)
        return Factors(**self.scaling.gained(plain._asdict(), 1))

    def result(self, factors: Factors) -> tuple[ParaTuck2Tensor | DedicomTensor, float]:
        stack = self.data.stack
        parts = Factors(**self.scaling.outward(factors._asdict()))
        symmetric = self.constraints.symmetric
        returned, rounded = _returned(parts, dtype=stack.dtype, symmetric=symmetric)
        A, _, F, G, _ = returned
        tied = self.constraints.tied_modes
        model = DedicomTensor((A, F, G)) if tied else ParaTuck2Tensor(returned)
        model.labels = stack.kept_labels
        if stack.dtype != xp.dtype_name(stack.like):  # the error includes the rounding
            factors = Factors.of(self.scaling.inward(rounded))
        costs = self.data.plain.summary(factors.A, cores(factors), factors.B).costs
        return model, relative_error(self.data, costs)

    def sides(self, factors: Factors) -> tuple[list[Array], Array]:
        return sides(factors)

    def low_rank(self, data: Slices) -> tuple[Smoother, Any]:
        return both_modes(self.ranks, self.known_subspaces, data)

    def on(self, data: Slices) -> "Problem":
        return replace(self, data=data)


@xp.stage
def _returned(
    factors: Factors, *, dtype: str, symmetric: bool
) -> tuple[list[Array], dict[str, Array]]:
    """The factors as the user gets them, and with that rounding in the working precision."""
    parts = {n: xp.cast(M if M.ndim == 2 else M[0], dtype) for n, M in factors._asdict().items()}
    if symmetric:
        parts["F"] = (parts["F"] + parts["F"].mT) / 2
    returned = [xp.contiguous(M) for M in by_slice(parts).values()]
    return returned, {name: xp.asarray(M, factors.A) for name, M in parts.items()}
