"""Checks of the factors that a user gives, in ``fixed`` or ``init``."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._data.arrays import converted, in_memory


def named_factors(fixed: Mapping[str, Any] | None, names: str, like: Array) -> dict[str, Array]:
    """The entries of ``fixed`` as matrices like the data."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must map names to factors, as in {{"A": A}}, not {fixed!r}.')
    check_names(fixed or {}, names, "fixed")
    if set(fixed or {}) == set(names):
        raise ValueError("fixed holds every factor, which leaves nothing to fit.")
    return {name: factor(value, f"fixed[{name!r}]", like) for name, value in (fixed or {}).items()}


def check_names(given: Iterable[Any], names: str, option: str) -> None:
    for name in given:
        if name not in list(names):
            raise ValueError(f"{option} names {name!r}, but the factors are {', '.join(names)}.")


def factor(value: Any, what: str, like: Array) -> Array:
    """A factor given by the user, as a finite matrix like the data."""
    matrix = converted(in_memory(value, what), like, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{what} must be a matrix, but has shape {tuple(matrix.shape)}.")
    if not bool(xp.isfinite(matrix).all()):
        raise ValueError(f"{what} has NaN or infinite entries.")
    if not bool((matrix != 0).any()):
        raise ValueError(f"{what} is all zero, so the model would be too.")
    return matrix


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
