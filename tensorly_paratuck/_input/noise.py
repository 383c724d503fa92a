"""Reading ``sigma``, the noise's standard deviation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _backend as xp
from .._formats.labels import AXES
from .arrays import in_memory, is_a
from .containers import collected
from .labels import Labelled, order_of, same
from .stack import Stack, along


def with_sigma(stack: Stack, parts: list[Any]) -> Stack:
    """The stack with one level of noise for each slice, or else for each entry."""
    if any(xp.is_complex(part) for part in parts):
        raise TypeError("sigma must be real, even for complex data.")
    if all(math.prod(part.shape) == 1 for part in parts):
        levels = np.array([part.reshape(()).item() for part in parts], float)
        if not (np.isfinite(levels) & (levels > 0)).all():
            raise bad_sigma()
        return stack if np.ptp(levels) == 0 else replace(stack, gains=levels.min() / levels)
    if stack.storage:
        raise stack.refuse("A sigma that varies within a slice")
    parts = _spread(parts, shapes=tuple(stack.shapes))
    return replace(stack, sigma=Stack(parts, None, stack.backend, stack.stored), whole=True)


@xp.stage
def _spread(parts: list[Any], *, shapes: tuple[tuple[int, int], ...]) -> list[Any]:
    return list(map(xp.broadcast_to, parts, shapes))


def bad_sigma() -> ValueError:
    return ValueError("sigma must be positive and finite. To leave entries out, use mask.")


def sigma_parts(sigma: Any, stack: Stack) -> list[Any]:
    """One array for each slice, which broadcasts against it. Labels are aligned with the data's."""
    (K, _, J), axis, labels = stack.shape, stack.layout.axis, stack.labels
    if is_a(sigma, "pandas", "Series") and sigma.dtype != object:  # along whichever axis it labels
        own = Labelled.of(sigma, "sigma")
        named = [a for a in ("slices", "columns") if labels[a] and same(own.ticks[0], labels[a])]
        sigma = own.aligned(0, labels[named[0]], "sigma").array if named else own.array
        if named[:1] == ["slices"]:
            sigma = list(sigma)
        elif named and axis:
            sigma = sigma[:, None]
    sigma = collected(sigma, "sigma")
    listed = isinstance(sigma, list)
    order = order_of(getattr(sigma, "keys", None), labels.slices, "sigma") if listed else None
    nested = axis and _depth(sigma) == 3 and type(sigma) is list  # which is I×J×K, like the data
    if listed and len(sigma) == K and not nested:
        parts = [_aligned(sigma[at], stack, AXES[:2], k) for k, at in enumerate(order or range(K))]
        found = f"items of shapes {sorted({tuple(part.shape) for part in parts})}"
    else:
        array = _aligned(sigma, stack, stack.layout.axes, 0)
        found, shape = f"shape {tuple(array.shape)}", (1,) * (3 - array.ndim) + tuple(array.shape)
        if array.ndim == 1 and len(array) == K != J and not axis:
            shape = (K, 1, 1)  # nothing else could be meant
        parts = []
        if array.ndim <= 3 and shape[axis] in (1, K):
            parts = along(array.reshape(shape), axis) * (K // shape[axis])
    if not parts or not all(map(_fits, parts, stack.shapes)):
        raise ValueError(
            f"sigma must broadcast against the data, {stack.description}, or be a list with one "
            f"item per slice, but has {found}."
        )
    return parts


def _aligned(value: Any, stack: Stack, axes: tuple[str, ...], k: int) -> Any:
    """An array whose axes are the last of ``axes``, or those that its dimensions name."""
    names = [stack.labels.names.get(axis) for axis in axes]
    if is_a(value, "xarray", "DataArray") and None not in names and set(value.dims) <= set(names):
        value = value.expand_dims([name for name in names if name not in value.dims])
    table = Labelled.of(value, "sigma").turned_to(names)
    for at, axis in zip(range(len(table.ticks) - 1, -1, -1), axes[::-1], strict=False):
        wanted = stack.labels.get(axis)
        wanted = wanted[k] if wanted and axis == "rows" and stack.layout.ragged else wanted
        table = table.aligned(at, wanted, f"the {axis} of sigma")
    return in_memory(table.array, "sigma")


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def _fits(part: Any, shape: tuple[int, int]) -> bool:
    sizes = zip(part.shape[::-1], shape[::-1], strict=False)
    return part.ndim <= 2 and all(size in (1, wanted) for size, wanted in sizes)
