"""The inverse and the null space of a linearised model's Gauss-Newton matrix."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.linearisation import Group, Linearisation, Right
from .._linalg import TINY, adjoint, block_matrix, diagonal, flatten, outer
from .._probes import normal

NULL = 1e-11  # an eigenvalue of the scaled Gauss-Newton matrix under this is rounding
MOST_UNKNOWNS = 6000  # in one dense matrix, whose eigenvectors then take about a minute

Change: TypeAlias = tuple[Array, Array]  # of the shared unknowns (n, N) and the weights (n, K, m)
Sampler: TypeAlias = Callable[[int, np.random.Generator], Change]  # draws n of those


class Covariance(NamedTuple):
    noise: Sampler  # of the error under unit noise
    null: Sampler  # of what is undetermined
    bias: Change  # under unit noise
    spectrum: Array  # rising eigenvalues over the shared unknowns, with the slices' own eliminated
    own_ranks: Array  # (K,): the rank over each slice's own unknowns


def covariance_of(linear: Linearisation) -> Covariance:
    free_shared, free_weights = linear.free()
    N, m = len(free_shared), free_weights.shape[1]
    schur: Array = 0  # over the shared unknowns and the drift, once each slice's own are eliminated
    diagonals: Array = 0
    parts = []
    for group in linear.groups:
        matrix = _normal_matrix(group, linear.right, linear.right_is)
        shared_rows, own_rows = matrix[:, :N], matrix[:, N + 1 :]
        own_diagonals = diagonal(own_rows[..., N + 1 :]).real
        free, free_weights = free_weights[: len(matrix)], free_weights[len(matrix) :]
        free = tl.concatenate([free, 1 + 0 * own_diagonals[:, m:]], axis=1)
        own = _inverse(own_rows[..., N + 1 :], own_diagonals, free)
        following = own.solve(own_rows[..., : N + 1])
        schur = schur + (shared_rows[..., : N + 1] - shared_rows[..., N + 1 :] @ following).sum(0)
        diagonals = diagonals + diagonal(shared_rows[..., :N]).real.sum(0)
        root, null, following = (_read(M, m, group) for M in (own.root, own.null, following))
        ranks = (own.values > NULL).sum(-1)
        parts.append((_square_root(root), _square_root(null), following, ranks))
    own_root, own_null, following, ranks = map(tl.concatenate, zip(*parts, strict=True))
    shared = _inverse(schur[:, :N], diagonals, free_shared)
    links = following[..., :N]
    drift = shared.solve(schur[:, N:])[:, 0]
    return Covariance(
        noise=partial(_drawn, shared.root, own_root, links),
        null=partial(_drawn, shared.null, own_null, links),
        bias=(drift[None], (following[..., N] - links @ drift)[None]),
        spectrum=shared.values,
        own_ranks=ranks,
    )


def _read(changes: Array, count: int, group: Group) -> Array:
    """From rows for all of a slice's unknowns to those for its weights and derived figures."""
    if group.derived is None:
        return changes[:, :count]
    return tl.concatenate([changes[:, :count], group.derived @ changes[:, count:]], axis=1)


def _drawn(
    shared_root: Array, own_root: Array, links: Array, count: int, rng: np.random.Generator
) -> Change:
    """White noise times roots (N, N) and (K, m, m). By ``links`` (K, m, N) the weights follow."""
    unit = 0.5**0.5 if xp.is_complex(links) else 1.0
    shared = unit * shared_root @ normal(rng, (len(shared_root), count), links)
    own = unit * own_root @ normal(rng, (*own_root.shape[:2], count), links) - links @ shared
    return shared.mT, tl.moveaxis(own, -1, 0)


def _normal_matrix(group: Group, right: Array, right_is: Right) -> Array:
    """Each slice's Gauss-Newton matrix over the shared unknowns, the drift and its own."""
    L = group.left
    J, S = right.shape
    D = tl.concatenate([*group.shared, group.drift[..., None], *group.own], axis=-1)
    k, I, _, p = D.shape
    if p + J * S > MOST_UNKNOWNS:
        raise ValueError(
            f"Standard errors would need a dense matrix over {p + J * S} unknowns, and at most "
            f"{MOST_UNKNOWNS} are supported. Missing or discounted entries and a sigma that varies "
            "within a slice add many, so do without those, or lower the rank."
        )
    W = xp.zeros((k, I, J), L) + (1 if group.weights is None else group.weights)
    by_row = (W @ flatten(outer(right.conj(), right))).reshape((k, I, S, S))
    inner = adjoint(D.reshape((k, I * S, p))) @ (by_row @ D).reshape((k, I * S, p))
    if right_is == "fixed":
        return inner
    by_column = (W.mT @ flatten(outer(L.conj(), L))).reshape((k, J, S, 1, S))
    alone = (by_column * xp.eye(J, L)[:, None, :, None]).reshape((k, J * S, J * S))
    links = (W[:, :, None] * adjoint(right))[..., None] * L[:, :, None, None]
    across = adjoint(D.reshape((k, I * S, p))) @ links.reshape((k, I * S, J * S))
    if right_is == "free":
        return block_matrix([[alone, adjoint(across)], [across, inner]])
    first = xp.eye(p, L)[: J * S]
    across = across @ first
    return inner + across + adjoint(across) + first.mT @ alone @ first


class Inverse(NamedTuple):
    """A generalised inverse of positive semidefinite matrices (..., n, n)."""

    root: Array  # the inverse is root rootᴴ
    null: Array  # spans the null space
    values: Array  # the eigenvalues of the equilibrated matrices

    def solve(self, right: Array) -> Array:
        return self.root @ (adjoint(self.root) @ right)


def _inverse(matrix: Array, diagonals: Array, movable: Array) -> Inverse:
    """The ``diagonals`` (..., n) equilibrate the matrices. What is not ``movable`` is left out.

    Seeded draws pass through both parts. So each is V f(Λ) Vᴴ, which stays as it is when rounding
    turns the eigenvectors V.
    """
    if not matrix.shape[-1]:
        return Inverse(matrix, matrix, diagonals)
    scales = movable * (diagonals + NULL**2 * xp.largest(diagonals) + TINY) ** -0.5
    values, vectors = xp.eigh(matrix * outer(scales, scales))

    def with_spectrum(spectrum: Array) -> Array:
        return scales[..., None] * (vectors * spectrum[..., None, :] @ adjoint(vectors))

    root = with_spectrum(tl.where(values > NULL, (abs(values) + TINY) ** -0.5, 0.0))
    return Inverse(root, with_spectrum(xp.asarray(values <= NULL, values)), values)


def _square_root(wide: Array) -> Array:
    """The Hermitian square root (k, m, m) of W Wᴴ, for matrices W (k, m, n)."""
    basis, values, _ = xp.svd(wide)
    return basis * values[:, None] @ adjoint(basis)
