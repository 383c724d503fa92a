"""``sigma``, the noise's standard deviation, as a fit uses it."""

import math
from dataclasses import replace

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .stack import Stack


def with_sigma(stack: Stack, parts: list[Array]) -> Stack:
    """The stack with one sigma for each slice, or else for each entry.

    ``parts`` has a matrix for each slice, which broadcasts against it.
    """
    if any(xp.is_complex(part) for part in parts):
        raise TypeError("sigma must be real, even for complex data.")
    if all(math.prod(part.shape) == 1 for part in parts):
        sigmas = np.array([part.reshape(()).item() for part in parts], float)
        if not (np.isfinite(sigmas) & (sigmas > 0)).all():
            raise bad_sigma()
        return stack if np.ptp(sigmas) == 0 else replace(stack, gains=sigmas.min() / sigmas)
    if stack.storage:
        raise stack.refuse("A sigma that varies within a slice")
    parts = _broadcast(parts, shapes=tuple(stack.shapes))
    return replace(stack, sigma=Stack(parts, None, stack.backend, stack.stored), whole=True)


@xp.stage
def _broadcast(parts: list[Array], *, shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    return list(map(xp.broadcast_to, parts, shapes))


def bad_sigma() -> ValueError:
    return ValueError("sigma must be positive and finite. To leave entries out, use mask.")
