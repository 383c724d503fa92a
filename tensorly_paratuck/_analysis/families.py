"""The one place that tells the models apart. Everything else in this folder asks the family."""

from collections.abc import Callable
from typing import Any, Protocol

from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import Array
from .._data.slices import Slices, open_slices
from .._data.stack import Stack, read
from .._formats.tensors import check_model
from .._parafac2 import analysis as parafac2
from .._paratuck2 import analysis as paratuck2


class Family(Protocol):
    """What analysis asks about a decomposition. Each model's ``analysis.py`` answers."""

    SOLVERS: tuple[str, ...]
    RAGGED: bool  # whether the slices lie along the first axis and may differ in height

    def shapes(self, model: Any) -> list[tuple[int, int]]: ...

    def shared(self, model: Any) -> tuple[Array, ...]:
        """The factors that other slices of the same source would have too."""

    def sides(self, model: Any, data: Slices) -> tuple[list[Array], Array]:
        """L for each group of slices, and R, such that the scaled model's slice k is L_k Rᵀ."""

    def terms(self, model: Any, like: Array) -> tuple[Array, ...]:
        """The sizes of the rank-one terms, and their vectors in each mode."""

    def case(self, model: Any, data: Slices) -> paratuck2.Case: ...

    def project(self, model: Any, solve: Callable[..., Any]) -> Any:
        """Call ``solve(name, **options)`` so that it fits only the weights of new slices."""


def family_of(model: Any) -> Family:
    return parafac2 if isinstance(check_model(model), Parafac2Tensor) else paratuck2


def family_of_solver(name: str) -> Family:
    return parafac2 if name in parafac2.SOLVERS else paratuck2


def read_as(family: Family, data: Any, mask: Any = None) -> Stack:
    return read(data, mask, axis=0 if family.RAGGED else 2, ragged=family.RAGGED)


def slices_for(model: Any, data: Any, mask: Any = None) -> Slices:
    """Open data in the model's layout, once it is known to have the model's shape."""
    family = family_of(model)
    stack, shapes = read_as(family, data, mask), family.shapes(model)
    if stack.shapes != shapes:
        raise ValueError(
            f"The model has {len(shapes)} slices, the first of shape {shapes[0]}, but the data "
            f"has {len(stack.shapes)}, the first of shape {stack.shapes[0]}. All must match."
        )
    return open_slices(stack, least_rows=int(family.RAGGED))
