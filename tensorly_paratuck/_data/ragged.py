"""Slices with differing row counts, reduced to small matrices with the same cross-products."""

import contextlib
import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from .. import _backend as xp
from .._algebraic.probes import generic
from .._backend import Array
from .._linalg import TINY, diagonal, leading_eigenvectors, orthonormal, stack_rows
from .arrays import in_memory
from .loading import Bucket
from .slices import times_right
from .streams import Box, Patches, Stream

WIDE = 200  # columns from which their Gram matrix costs more than a subspace iteration
CROSS_PRODUCTS = 2**23  # the most entries of X_kᵀ X_k, over all slices, to hold in memory


@xp.stage
def shortened(buckets: tuple[Bucket, ...]) -> tuple[Bucket, ...]:
    """Replace tall slices by their triangular factors, which PARAFAC2 cannot tell from them."""
    return tuple(
        Bucket(xp.triangular_factor(values))
        if mask is None and values.shape[1] > 1.5 * values.shape[2]
        else Bucket(values, mask)
        for values, mask in buckets
    )


@xp.stage
def leading_columns(buckets: tuple[Bucket, ...], *, count: int) -> Array:
    """The leading right singular vectors (J, count) of all the slices together."""
    parts = [stack_rows(bucket.values) for bucket in buckets]
    columns = parts[0].shape[1]
    if columns <= max(WIDE, count):
        return leading_eigenvectors(sum(part.mT @ part for part in parts), count)

    def times_gram(basis: Array) -> Array:
        return sum(part.mT @ (part @ basis) for part in parts)

    basis = generic((columns, min(count + 6, columns)), parts[0])
    basis = xp.repeat(4, lambda basis: orthonormal(times_gram(basis)), basis)
    return basis @ leading_eigenvectors(basis.mT @ times_gram(basis), count)


@xp.stage
def leading_rows(buckets: tuple[Bucket, ...], basis: Array) -> tuple[Bucket, ...]:
    """Q_kᵀ X_k, where Q_k spans X_k times ``basis``. This keeps every column."""
    return tuple(Bucket(orthonormal(times_right(X, basis)).mT @ X) for X, _ in buckets)


@xp.stage
def scores(buckets: tuple[Bucket, ...], basis: Array) -> Array:
    """One array (K, rows, w) with the cross-products of the slices times ``basis``."""
    parts = [times_right(bucket.values, basis) for bucket in buckets]
    width = basis.shape[1]
    if len(parts) == 1 and width <= parts[0].shape[1] and math.prod(parts[0].shape) < 4096:
        return parts[0]  # too small to be worth shortening
    spare = [xp.zeros((len(part), max(0, width - part.shape[1]), width), part) for part in parts]
    padded = [tl.concatenate(pair, axis=1) for pair in zip(parts, spare, strict=True)]
    return tl.concatenate([xp.triangular_factor(part) for part in padded])


class RaggedStream:
    """The two products that PARAFAC2 needs of slices that are read in pieces."""

    def __init__(self, stream: Stream, rank: int) -> None:
        self.stream, self.rank = stream, rank
        self.heights = [rows for rows, _ in stream.stack.shapes]
        self.tall = [k for k, rows in enumerate(self.heights) if rows >= rank]
        self.short = [k for k, rows in enumerate(self.heights) if rows < rank]
        self.columns = stream.stack.shapes[0][1]

    @property
    def narrow(self) -> bool:
        """Whether one pass can keep all that the fit needs."""
        return len(self.heights) * self.columns**2 <= CROSS_PRODUCTS

    def sketch(self, basis: Array | None) -> tuple[Bucket, ...]:
        """One pass for Q_kᵀ X_k, where Q_k spans X_k times ``basis``, or X_k itself.

        A model with C inside the basis fits these exactly as it fits the slices.
        """
        work = functools.partial(_cross_products, basis)
        cross = self.stream.accumulate(work, {"cross": len(self.heights)})["cross"]
        cross /= self.stream.scale**2
        cross = cross[self.tall] if self.short else cross
        tall = Bucket(np.ascontiguousarray(_roots(cross, basis, max(self.heights))))
        return (tall, self._short_bucket) if self.short else (tall,)

    @functools.cached_property
    def _short_bucket(self) -> Bucket:
        """Slices with fewer rows than the rank are kept whole, with the rest marked missing."""
        values, mask = np.zeros((2, len(self.short), self.rank, self.columns))
        for at, k in enumerate(self.short):
            values[at, : self.heights[k]] = in_memory(self.stream.stack.parts[k], "The data")
            mask[at, : self.heights[k]] = 1
        return Bucket(values / self.stream.scale, mask)

    def split(self, basis: Array) -> tuple[list[Array], float]:
        """One pass for each X_k times an orthonormal ``basis``, and the energy that it leaves."""
        starts = list(itertools.accumulate(self.heights, initial=0))
        work = functools.partial(_split, basis, starts)
        sums = self.stream.accumulate(work, {"inside": starts[-1], "outside": 1})
        scale = self.stream.scale
        return np.split(sums["inside"] / scale, starts[1:-1]), sums["outside"][0] / scale**2


def _roots(cross: Array, basis: Array | None, rows: int) -> Array:
    """Q_kᵀ X_k from X_kᵀ X_k times the basis, with at most so many rows."""
    if basis is None and rows >= cross.shape[-1]:
        with contextlib.suppress(np.linalg.LinAlgError):  # slices of full rank have a quick way
            lower = xp.cholesky(cross)
            if (diagonal(lower) ** 2 > 1e-10 * diagonal(cross)).all():
                return lower.mT
    values, vectors = tl.eigh(cross if basis is None else basis.mT @ cross)
    values, vectors = values[:, : -rows - 1 : -1], vectors[..., : -rows - 1 : -1]
    kept = values > 10 * xp.epsilon(values) * values.sum(-1, keepdims=True)
    return (cross @ vectors * (kept / np.sqrt(abs(values) + TINY))[:, None]).mT


def _matrices(piece: Any) -> Any:
    return [piece] if scipy.sparse.issparse(piece) else piece


def _cross_products(basis: Array | None, piece: Any, box: Box) -> Patches:
    products = [X.T @ (X if basis is None else X @ basis) for X in _matrices(piece)]
    dense = [Z.toarray() if scipy.sparse.issparse(Z) else Z for Z in products]
    return {("cross", box[0].start): np.stack(dense)}


def _split(basis: Array, starts: list[int], piece: Any, box: Box) -> Patches:
    patches, outside = {}, 0.0
    for k, X in enumerate(_matrices(piece), start=box[0].start):
        patches["inside", starts[k] + box[1].start] = inside = X @ basis
        entries = X.data if scipy.sparse.issparse(X) else X
        whole = np.vdot(entries, entries)
        rest = whole - np.vdot(inside, inside)
        if rest < 1e-5 * whole and entries is X:  # the subtraction has lost too many digits
            rest = np.linalg.norm(X - inside @ basis.T) ** 2
        outside += max(rest, 0.0)
    return patches | {("outside", 0): np.array([outside])}
