"""Checks of the factors that a user gives, in ``fixed`` or ``init``."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from .. import _backend as xp
from .._backend import Array
from .._formats.labels import Labels
from .._input.arrays import converted, in_memory
from .._input.labels import Labelled, is_meaningful, same
from .._input.stack import Stack

# For each factor, the axes of the data along which its rows and columns run.
Axes: TypeAlias = Mapping[str, tuple[str | None, str | None]]


def named_factors(fixed: Mapping[str, Any] | None, axes: Axes, stack: Stack) -> dict[str, Array]:
    """The entries of ``fixed`` as matrices like the data."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must map names to factors, as in {{"A": A}}, not {fixed!r}.')
    check_names(fixed or {}, "".join(axes), "fixed")
    if set(fixed or {}) == set(axes):
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    return {
        name: factor(M, f"fixed[{name!r}]", axes[name], stack) for name, M in (fixed or {}).items()
    }


def check_names(given: Iterable[Any], names: str, option: str) -> None:
    for name in given:
        if name not in list(names):
            raise ValueError(f"{option} names {name!r}, but the factors are {', '.join(names)}.")


def factor(
    value: Any, what: str, axes: tuple[str | None, ...], stack: Stack, labels: Labels | None = None
) -> Array:
    """A factor given by the user as a finite matrix like the data, in the order of its labels.

    ``labels`` are those of the decomposition that the factor is from.
    """
    table = Labelled.of(value, what)
    if len(table.labels) == 2 and any(axes):
        if labels:
            table = table._replace(labels=tuple(labels.get(own or "") for own in axes))
        table = _aligned(table, axes, stack.labels, what)
    matrix = converted(in_memory(table.array, what), stack.like, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be a matrix, but has shape {tuple(matrix.shape)}.")
    if not bool(xp.isfinite(matrix).all()):
        raise ValueError(f"{what} has NaN or infinite entries.")
    if not bool((matrix != 0).any()):
        raise ValueError(f"{what} is all zero, so the model would be too.")
    return matrix


def _aligned(table: Labelled, axes: tuple[str | None, ...], labels: Labels, what: str) -> Labelled:
    """A factor in the order of the data's labels, and transposed if those label its other axis.

    ``to_frames`` gives G and H transposed.
    """
    at = 0 if axes[0] else 1
    axis, other = str(axes[at]), 1 - at
    wanted = labels.get(axis)
    matching = [bool(own and wanted and same(own, wanted)) for own in table.labels]
    by_labels = is_meaningful(wanted) and matching[other] and not matching[at]
    by_name = table.dims and table.names[other] == labels.names.get(axis)
    if by_labels or by_name:
        table = table.transposed([1, 0])
    return table.aligned(at, wanted, what)


def check_shapes(factors: dict[str, Array], shapes: dict[str, tuple[int, int]], what: str) -> None:
    for name, matrix in factors.items():
        if tuple(matrix.shape) != shapes[name]:
            raise ValueError(
                f"{name} in {what} has shape {tuple(matrix.shape)}, but the data and the rank "
                f"call for {shapes[name]}."
            )


def check_signs(known: dict[str, Array], non_negative: frozenset[str]) -> None:
    for name in non_negative & known.keys():
        if bool((known[name] < 0).any()):
            raise ValueError(f"{name} must be non-negative, but fixed[{name!r}] is not.")
