"""Normal draws on any backend: seeded ones, and fixed ones that make a method deterministic."""

import functools
from typing import Any

import numpy as np

from . import _backend as xp
from ._backend import Array


@functools.lru_cache(maxsize=64)
def _draw(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(2302_00922).standard_normal(shape)


def normal(rng: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal numbers. Complex ones have two such parts."""
    values: Any = rng.standard_normal(shape)
    if xp.is_complex(like):
        values = values + 1j * rng.standard_normal(shape)
    return xp.asarray(values, like)


def generic(shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal numbers that depend on the shape alone."""
    return xp.asarray(_draw(shape), like)
