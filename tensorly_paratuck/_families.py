"""The one place that tells the models apart. Analysis and projection ask the family."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import Array
from ._fitting.given import check_names
from ._fitting.linearisation import Linearisation
from ._formats.tensors import check_model
from ._input.reading import opened
from ._input.stack import Layout
from ._parafac2 import analysis as parafac2
from ._paratuck2 import analysis as paratuck2
from ._storage.slices import Slices, open_slices


class Family(Protocol):
    """What analysis asks about a decomposition. Each model's ``analysis.py`` answers."""

    LAYOUTS: dict[str, Layout]  # by the name of each solver
    TERM_AXES: tuple[str, ...]  # along which the vectors of ``terms`` run

    def solver(self, model: Any) -> str: ...

    def named(self, model: Any) -> dict[str, Array]:
        """The factors by name."""

    def shapes(self, model: Any) -> list[tuple[int, int]]: ...

    def shared(self, model: Any) -> tuple[Array, ...]:
        """The factors that other slices of the same source would have too."""

    def sides(self, model: Any, data: Slices) -> tuple[list[Array], Array]:
        """L for each group of slices, and R, such that the scaled model's slice k is L_k Rᵀ."""

    def terms(self, model: Any, like: Array) -> tuple[Array, ...]:
        """The sizes of the rank-one terms, and their vectors in each mode."""

    def weights(self, model: Any, like: Array) -> Array:
        """A row for each slice, with its weights."""

    def case(self, model: Any, data: Slices, fixed: frozenset[str]) -> paratuck2.Case: ...

    def linearised(
        self, model: Any, data: Slices, fixed: frozenset[str], variance: float
    ) -> Linearisation:
        """``variance`` is roughly that of the noise."""

    def repeats(self, model: Any, data: Slices) -> int:
        """How often the data holds each of its values: twice if its slices are symmetric."""

    def core_consistency(self, model: Any, data: Slices) -> float | None:
        """``None`` if the model has none."""

    def project(self, model: Any, solve: Callable[..., Any]) -> Any:
        """Call ``solve(name, **options)`` so that it fits only the weights of new slices."""


def family_of(model: Any) -> Family:
    return parafac2 if isinstance(check_model(model), Parafac2Tensor) else paratuck2


def layout_of(solver: str) -> Layout:
    return (paratuck2.LAYOUTS | parafac2.LAYOUTS).get(solver, paratuck2.LAYOUTS["paratuck2"])


def fixed_names(model: Any, fixed: Iterable[str] | None) -> frozenset[str]:
    """The given names, or else those of the factors that the model's fit held fixed."""
    names = list(getattr(getattr(model, "report", None), "fixed", ()) if fixed is None else fixed)
    known = "".join(family_of(model).named(model))
    if fixed is not None:
        check_names(names, known, "fixed")
    return frozenset(names) & set(known)


@contextmanager
def slices_for(
    model: Any, data: Any, mask: Any = None, sigma: Any = None, full_rank: bool = False
) -> Iterator[Slices]:
    """Data of the model's shape, in the order of its labels and less its means.

    With ``full_rank``, ragged slices with fewer rows than the rank get the rest as missing.
    """
    family = family_of(model)
    layout, shapes = layout_of(family.solver(model)), family.shapes(model)
    with opened(data, layout, mask, sigma, getattr(model, "labels", None)) as stack:
        given = [(rows, stack.shape[2]) for rows in stack.padded_heights or stack.heights]
        if shapes not in (stack.shapes, given):
            raise ValueError(
                f"The model has {len(shapes)} slices, the first of shape {shapes[0]}, but the data "
                f"has {len(given)}, the first of shape {given[0]}. All must match."
            )
        least_rows = (model.rank if full_rank else 1) if layout.ragged else 0
        yield open_slices(stack.less_means_of(model), least_rows)
