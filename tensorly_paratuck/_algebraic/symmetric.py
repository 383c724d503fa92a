"""Symmetric tensors in orthonormal coordinates: one per distinct entry."""

import functools
import itertools
import math

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._linalg import flatten


def dimension(size: int, order: int = 2) -> int:
    """How many distinct entries a symmetric tensor has."""
    return math.comb(size + order - 1, order)


@functools.lru_cache(maxsize=64)
def _tables(size: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each coordinate sits, which coordinate each entry repeats, and √multiplicities."""
    entries = np.array(list(itertools.product(range(size), repeat=order)))
    sorted_entries = np.ravel_multi_index(tuple(np.sort(entries, axis=1).T), (size,) * order)
    positions, coordinates, counts = np.unique(
        sorted_entries, return_inverse=True, return_counts=True
    )
    return positions, coordinates, np.sqrt(counts)


def pack(tensors: Array, order: int = 2) -> Array:
    """The coordinates of tensors that are symmetric in their last axes."""
    positions, _, weights = _tables(tensors.shape[-1], order)
    entries = flatten(tensors, order)[..., xp.asarray(positions, tensors, "int64")]
    return entries * xp.asarray(weights, tensors)


def unpack(coordinates: Array, size: int, order: int = 2) -> Array:
    """The inverse of :func:`pack`."""
    _, entries, weights = _tables(size, order)
    scaled = coordinates / xp.asarray(weights, coordinates)
    flat = scaled[..., xp.asarray(entries, coordinates, "int64")]
    return flat.reshape((*coordinates.shape[:-1], *(size,) * order))


def lift(vectors: Array) -> Array:
    """The coordinates of t tᵀ for each row t, without forming the products. This is Φᵀ."""
    size = vectors.shape[-1]
    positions, _, weights = _tables(size, 2)
    rows, columns = (xp.asarray(index, vectors, "int64") for index in np.divmod(positions, size))
    return vectors[:, rows] * vectors[:, columns] * xp.asarray(weights, vectors)
