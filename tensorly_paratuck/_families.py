"""What analysis and projection ask of a decomposition, whichever model it is of."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import Array
from ._fitting.linearisation import Linearisation
from ._fitting.options import recorded
from ._fitting.request import check_names
from ._formats.report import FromInit
from ._formats.tensors import Model, check_model
from ._input.arrays import in_memory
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
        self, model: Any, data: Slices, known: dict[str, Array], variance: float
    ) -> Linearisation:
        """``known`` is as ``known_factors`` gives it. ``variance`` is roughly that of the noise."""

    def repeats(self, model: Any, data: Slices) -> int:
        """How often the data holds each of its values: twice if its slices are symmetric."""

    def core_consistency(self, model: Any, data: Slices) -> float | None:
        """``None`` if the model has none."""

    def slice_options(self, model: Any) -> dict[str, Any]:
        """The solver's own options that bear on the weights and profiles of new slices."""

    def project(self, model: Any, solve: Callable[..., Any]) -> Any:
        """Call ``solve(name, **options)`` so that it fits only the weights of new slices."""


def family_of(model: Model) -> Family:
    return parafac2 if isinstance(check_model(model), Parafac2Tensor) else paratuck2


def layout_of(solver: str) -> Layout:
    return (paratuck2.LAYOUTS | parafac2.LAYOUTS).get(solver, paratuck2.LAYOUTS["paratuck2"])


def known_factors(model: Model, fixed: Iterable[str] | None = None) -> dict[str, Array]:
    """The factors that the fit knew, or that ``fixed`` names, with NaN for their free entries."""
    factors = family_of(model).named(model)
    if fixed is None:
        whole = getattr(getattr(model, "report", None), "fixed", ())
        fixed = recorded(model).get("fixed") or [name for name in whole if name in factors]
    given = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, FromInit())
    check_names(given, list(factors), "fixed")
    known = {}
    for name, value in given.items():
        if not isinstance(value, FromInit):
            value = FromInit.of(in_memory(value, f"fixed[{name!r}]"))
        known[name] = value.entries(factors[name])
    return known
