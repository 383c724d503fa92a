"""Small matrices that stand in for PARAFAC2's slices, which it knows by their cross-products."""

from functools import partial
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import leading_eigenvectors, orthonormal, signed_columns, square_root
from .._optimize.tuning import UNRESOLVED
from .._probes import generic
from .._storage.batches import Batch, Dense
from .._storage.slices import Slices
from .._subspaces.completion import completed, gaussian_rows
from .._subspaces.compression import outside, total, width

WIDE = 320  # columns from which their Gram matrix costs more than a subspace iteration
POWER_STEPS, SPARE = 3, 6  # enough for a start, since a descent on the data follows
SKETCHES = 3  # passes for the same purpose, over data that is expensive to read
NOISE_EDGE = 1.5  # times the Marchenko-Pastur edge: up to here a direction may be white noise


class Columns(NamedTuple):
    """The leading subspace of the slices' columns, with any gaps filled in."""

    complete: tuple[Batch, ...]
    wide: Array  # a basis (J, w) with spare directions
    narrow: Array  # (J, R)
    scores: Array  # (K, R, R), with the cross-products of the slices times ``narrow``
    rest: float  # the share of the energy outside it
    white: bool  # whether the R directions stand above white noise, and no other does


def columns_of(data: Slices, batches: tuple[Batch, ...], R: int, known: Array | None) -> Columns:
    """``batches`` stand for the data, and a ``known`` C sets the narrow basis."""
    J = data.stack.shape[2]
    count = min(width(R), J)
    filled = completed(data, partial(gaussian_rows, count))
    complete = tuple(
        X._replace(weights=None) for X in (batches if filled is data else filled.batches)
    )
    wide = leading_columns(complete, count=count)
    narrow = wide[:, :R] if known is None else orthonormal(known)
    inside = scores(complete, narrow)

    rest = outside(total(filled), inside)
    white = rest < UNRESOLVED**2 * total(filled)
    if not white:
        rows = sum(data.stack.heights)
        variance = rest / (max(rows - R, 1) * max(J - R, 1))
        edge = NOISE_EDGE * variance * (rows**0.5 + J**0.5) ** 2
        energies = xp.scalars(_energies(complete, wide[:, R - 1 : R + 1]))
        white = energies[-1] < edge < energies[0]
    return Columns(complete, wide, narrow, inside, rest / total(filled), white)


@xp.stage
def _energies(batches: tuple[Batch, ...], basis: Array) -> Array:
    """Of the slices along each column of the basis."""
    return sum((batch.times(basis[None])[0] ** 2).sum((0, 1)) for batch in batches)


def first_batches(data: Slices, rank: int) -> tuple[tuple[Batch, ...], bool]:
    """Batches in memory, and whether they stand for all the data or only its leading part."""
    count = min(width(rank), data.stack.shape[2])
    if (batches := data.shortened(count)) is not None:
        return (batches if data.weighted else with_row_weights(batches)), True
    basis = orthonormal(generic((data.stack.shape[2], count), data.stack.like))
    for _ in range(SKETCHES - 1):
        basis = _shifted_power_step(data.sketch(basis), basis)
    return with_row_weights(data.sketch(basis)), False


def _shifted_power_step(batches: tuple[Batch, ...], basis: Array) -> Array:
    """A basis nearer to the leading one.

    Half of the least eigenvalue within the basis is the largest shift that is safe for any data.
    It widens the relative gap to the noise, which saves passes.
    """
    image = _times_gram(batches, basis)
    return orthonormal(image - xp.eigenvalues(basis.mT @ image)[0] / 2 * basis)


def _times_gram(batches: tuple[Batch, ...], basis: Array) -> Array:
    """Σ X_kᵀ X_k times a basis."""
    return sum(batch.transposed_times(batch.times(basis[None]))[0] for batch in batches)


def with_row_weights(batches: tuple[Batch, ...]) -> tuple[Batch, ...]:
    """Of complete data, whose only weights mark the rows that short slices lack."""
    return tuple(
        X if X.weights is None else X._replace(weights=X.weights[..., :1]) for X in batches
    )


@xp.stage
def leading_columns(batches: tuple[Batch, ...], *, count: int) -> Array:
    """The leading right singular vectors (J, count) of all the slices together."""
    columns, like = batches[0].shape[2], batches[0].like
    if columns <= max(WIDE, count):
        return signed_columns(leading_eigenvectors(sum(X.gram() for X in batches), count))
    basis = generic((columns, min(count + SPARE, columns)), like)
    basis = xp.repeat(POWER_STEPS, partial(_shifted_power_step, batches), basis)
    inside = basis.mT @ _times_gram(batches, basis)
    return signed_columns(basis @ leading_eigenvectors(inside, count))


def in_columns(batches: tuple[Batch, ...], basis: Array) -> tuple[Batch, ...]:
    """The slices times a basis. The tall ones become one batch of square roots."""
    tall = tuple(batch for batch in batches if batch.weights is None)
    short = batches[len(tall) :]
    inside = [Dense(part, X.weights) for X, part in zip(short, _times(short, basis), strict=True)]
    return (Dense(scores(tall, basis)), *inside) if tall else tuple(inside)


def scores(batches: tuple[Batch, ...], basis: Array) -> Array:
    """One array (K, w, w) with the cross-products of the slices times ``basis``."""
    roots = [square_root(part) for part in _times(batches, basis)]
    return tl.concatenate(roots) if roots[1:] else roots[0]


@xp.stage
def _times(batches: tuple[Batch, ...], basis: Array) -> list[Array]:
    return [batch.times(basis[None])[0] for batch in batches]
