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


def distinct(tensors: Array, order: int = 2) -> Array:
    """The distinct entries of tensors that are symmetric in their last axes."""
    positions, _, _ = _tables(tensors.shape[-1], order)
    return flatten(tensors, order)[..., xp.asarray(positions, tensors, "int64")]


def pack(tensors: Array, order: int = 2) -> Array:
    """Those entries, weighted so that inner products are kept."""
    _, _, weights = _tables(tensors.shape[-1], order)
    return distinct(tensors, order) * xp.asarray(weights, tensors)


def unpack(coordinates: Array, size: int, order: int = 2) -> Array:
    """The inverse of :func:`pack`."""
    _, entries, weights = _tables(size, order)
    scaled = coordinates / xp.asarray(weights, coordinates)
    flat = scaled[..., xp.asarray(entries, coordinates, "int64")]
    return flat.reshape((*coordinates.shape[:-1], *(size,) * order))


def symmetrised(tensors: Array, order: int = 2) -> Array:
    """The mean over all orders of the last axes: the paper's σ."""
    for count in range(2, order + 1):
        # Symmetric in count - 1 axes already, so exchanging each with one more is enough.
        exchanged = (tensors.swapaxes(-count, -axis) for axis in range(1, count))
        tensors = sum(exchanged, start=tensors) / count
    return tensors


def pack_pairs(matrices: Array, size: int) -> Array:
    """Matrices (..., n², n²) as (..., m, m), in the m coordinates of symmetric n×n matrices."""
    for _ in range(2):
        pairs = matrices.reshape((*matrices.shape[:-1], size, size))
        matrices = pack(symmetrised(pairs)).mT
    return matrices


def unpack_pairs(matrices: Array, size: int) -> Array:
    """The inverse of :func:`pack_pairs`."""
    for _ in range(2):
        matrices = flatten(unpack(matrices, size)).mT
    return matrices
