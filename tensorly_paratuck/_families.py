"""What analysis and projection ask of a decomposition, whichever model it is of."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import Array
from ._fitting.given import check_names
from ._fitting.linearisation import Linearisation
from ._fitting.loss import Loss
from ._formats.tensors import Model, check_model
from ._input.stack import Layout
from ._parafac2 import analysis as parafac2
from ._paratuck2 import analysis as paratuck2
from ._storage.slices import Slices


class Family(Protocol):
    """What analysis asks about a decomposition. Each model's ``analysis.py`` answers.

    A ``model`` is always of the family's own kind.
    """

    LAYOUTS: dict[str, Layout]  # by the name of each solver

    def solver(self, model: Any) -> str: ...

    def named(self, model: Any) -> dict[str, Array]:
        """The factors by name."""

    def shapes(self, model: Any) -> list[tuple[int, int]]: ...

    def shared(self, model: Any) -> tuple[Array, ...]:
        """The factors that other slices of the same source would have too."""

    def sides(self, model: Any, data: Slices) -> tuple[list[Array], Array]:
        """L for each group of slices, and R, such that the scaled model's slice k is L_k Rᵀ."""

    def terms(self, model: Any, like: Array, rows: bool) -> dict[str, Array]:
        """The vectors (·, terms) of the rank-one terms, under the axes along which they run.

        Without ``rows``, slices that differ in their rows can be compared.
        """

    def weights(self, model: Any, like: Array) -> Array:
        """A row for each slice, with its weights."""

    def linearised(
        self, model: Any, data: Slices, fixed: frozenset[str], variance: float
    ) -> Linearisation:
        """``variance`` is roughly that of the noise."""

    def repeats(self, model: Any, data: Slices) -> int:
        """How often the data holds each of its values: twice if its slices are symmetric."""

    def core_consistency(self, model: Any, data: Slices) -> float | None:
        """``None`` if the model has none."""

    def slice_options(self, model: Any, loss: Loss) -> dict[str, Any]:
        """The solver's own options that bear on the weights and profiles of new slices."""

    def project(self, model: Any, solve: Callable[..., Any]) -> Any:
        """Call ``solve(name, **options)`` so that it fits only the weights of new slices."""


def family_of(model: Model) -> Family:
    return parafac2 if isinstance(check_model(model), Parafac2Tensor) else paratuck2


def layout_of(solver: str) -> Layout:
    return (paratuck2.LAYOUTS | parafac2.LAYOUTS).get(solver, paratuck2.LAYOUTS["paratuck2"])


def fixed_names(model: Model, fixed: Iterable[str] | None) -> frozenset[str]:
    """The given names, or else those of the factors that the model's fit held fixed."""
    known = "".join(family_of(model).named(model))
    if fixed is None:
        report = getattr(model, "report", None)
        return frozenset(() if report is None else report.fixed) & set(known)
    names = list(fixed)
    check_names(names, known, "fixed")
    return frozenset(names)
