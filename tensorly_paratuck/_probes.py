"""Generic vectors: fixed draws that make the algebraic methods deterministic."""

import functools

import numpy as np

from . import _backend as xp
from ._backend import Array


@functools.lru_cache(maxsize=64)
def _draw(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(2302_00922).standard_normal(shape)


def generic(shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal numbers that depend on the shape alone."""
    return xp.asarray(_draw(shape), like)
