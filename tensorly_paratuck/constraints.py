"""Constraints and penalties, for the solvers' option ``constraints``.

A term acts on each component's vector: a column of A, B or C, a row of G or H, or one of
PARAFAC2's profiles. With ``components=[...]`` it acts only on those, which then keep their places
in the result. A constraint holds exactly in the result. A penalty's strength has no unit, because
each vector is first scaled to the size of its whole component.

Examples
--------
>>> import numpy as np, tensorly_paratuck as tlp
>>> A, B, F, G, H = tlp.random_paratuck2((8, 7, 40), rank=(3, 2), random_state=0)
>>> tensor = tlp.paratuck2_to_tensor((A, np.linalg.qr(B)[0], F, G, H))
>>> model = tlp.paratuck2(tensor, (3, 2), constraints={"B": Orthogonal()}, n_starts=1)
>>> np.allclose(model.B.T @ model.B, np.eye(2))
True
"""

import functools
import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from . import _backend as xp
from ._arguments import integer
from ._backend import Array
from ._linalg import abs2, flatten
from ._optimize.isotonic import unimodal
from ._optimize.terms import Bound, Constraint, Kinked, Penalty, Term
from ._rank_one import nearest_separable

__all__ = [
    "NonNegative",
    "Orthogonal",
    "Penalty",
    "Projection",
    "Separable",
    "Smooth",
    "Sparse",
    "Unimodal",
]

_ALTERNATIONS = 3  # between directions and lengths, for the nearest orthogonal vectors
_LONGEST_SMOOTHED = 1024  # rows up to which a dense matrix preconditions the roughness


@dataclass(frozen=True)
class NonNegative(Bound):
    """No entry is negative. It also takes F."""


@dataclass(frozen=True)
class Unimodal(Constraint):
    """Each vector rises to one peak and then falls. Add :class:`NonNegative` to keep it above 0."""

    real = True
    signed = True
    takes_weights = True

    def project(self, vectors: Array, present: Array) -> Array:
        return self.project_near(vectors, present, None)

    def project_near(self, vectors: Array, present: Array, near: Array) -> Array:
        return unimodal(vectors, present, near, lowest=0.0 if self.bounded else -math.inf)

    def beside(self, terms: Sequence[Term]) -> Constraint:
        return _Peak(**vars(self)) if self.is_within_bound(terms) else self


@dataclass(frozen=True)
class _Peak(Unimodal):
    """Unimodal and non-negative."""

    bounded = True


@dataclass(frozen=True)
class Orthogonal(Constraint):
    """The vectors are orthogonal to one another. Their lengths follow the canonical form."""

    def check(self, name: str, rows: int, rank: int) -> None:
        super().check(name, rows, rank)
        if (count := self.chosen(rank).sum()) > rows:
            raise ValueError(f"{name} cannot have {count} orthogonal vectors of {rows} entries.")

    def project(self, vectors: Array, present: Array) -> Array:
        lengths = abs2(vectors).sum(-2, keepdims=True) ** 0.5
        for _ in range(_ALTERNATIONS):
            left, _, right = xp.svd(vectors * lengths)
            directions = left @ right
            lengths = (directions.conj() * vectors).real.sum(-2, keepdims=True)
        return directions * lengths

    def beside(self, terms: Sequence[Term]) -> Constraint:
        return _Disjoint(**vars(self)) if self.is_within_bound(terms) else self


@dataclass(frozen=True)
class _Disjoint(Constraint):
    """Non-negative vectors are orthogonal if only one of them is positive in each row."""

    signed = True
    bounded = True

    def project(self, vectors: Array, present: Array) -> Array:
        places = xp.asarray(list(range(vectors.shape[-1])), vectors, "int64")
        return vectors.clip(0.0, None) * (vectors.argmax(-1)[..., None] == places)


@dataclass(frozen=True)
class Separable(Constraint):
    """Each vector, reshaped row by row, is an outer product of one vector for each axis.

    :func:`~tensorly_paratuck.parafac2` puts this on C if its slices have more than two axes.

    Parameters
    ----------
    shape : tuple of int
        At least two lengths, whose product is that of the vectors.
    """

    shape: tuple[int, ...]

    needs_whole_vectors = True  # projecting in turn on it and on single entries hardly converges

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.shape, Iterable) or len(tuple(self.shape)) < 2:
            raise ValueError(f"shape must have at least two lengths, not {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(integer(n, "Each of shape") for n in self.shape))

    def check(self, name: str, rows: int, rank: int) -> None:
        super().check(name, rows, rank)
        if rows != math.prod(self.shape):
            raise ValueError(
                f"Separable has the shape {self.shape}, of {math.prod(self.shape)} entries, but "
                f"the vectors of {name} have {rows}."
            )

    def project(self, vectors: Array, present: Array) -> Array:
        return nearest_separable(vectors, shape=self.shape, non_negative=self.bounded)

    def beside(self, terms: Sequence[Term]) -> Constraint:
        return _PositiveSeparable(**vars(self)) if self.is_within_bound(terms) else self


@dataclass(frozen=True)
class _PositiveSeparable(Separable):
    """Separable and non-negative."""

    signed = True
    bounded = True


@dataclass(frozen=True)
class Projection(Constraint):
    """Your own constraint.

    Parameters
    ----------
    function : callable
        Maps a factor, or one slice's profiles, to the nearest allowed one. It gets a matrix of
        the data's backend, laid out and scaled as in the result, and cut to ``components``. The
        canonical form leaves that factor as it is. A saved file records only that there was a
        function, and loads it as ``None``.
    """

    function: Callable[[Array], Array] | None

    signed = True
    scale_free = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.function is not None and not callable(self.function):
            raise TypeError(f"Projection needs a function, not {self.function!r}.")

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot be pickled, which must not keep a result from being.
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"function": None}
        return vars(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Projection":
        return self

    def transposed(self) -> "Projection":
        return replace(self, function=lambda matrix: self._allowed(matrix.mT).mT)

    def project(self, vectors: Array, present: Array) -> Array:
        matrices = vectors.reshape((-1, *vectors.shape[-2:]))
        heights = (present + 0 * vectors.real)[..., 0].sum(-1).reshape((-1,))
        pairs = zip(matrices, map(round, xp.scalars(heights)), strict=True)
        projected = [tl.concatenate([self._allowed(M[:rows]), M[rows:]]) for M, rows in pairs]
        return tl.stack(projected).reshape(vectors.shape)

    def _allowed(self, matrix: Array) -> Array:
        if self.function is None:
            raise ValueError("A term of your own is not saved. Pass it again in constraints.")
        allowed = xp.asarray(self.function(tl.copy(matrix)), matrix)
        if allowed.shape != matrix.shape or not bool(xp.isfinite(allowed).all()):
            raise ValueError("A Projection's function must return a finite matrix of its shape.")
        return allowed


@dataclass(frozen=True)
class Sparse(Kinked):
    """An L1 penalty, which sets small entries to exactly zero. It also takes F.

    Parameters
    ----------
    strength : float
        The size under which an entry becomes zero, as a share of the size that all would have if
        they held the data's energy evenly. Try 0.03 to 0.3.
    """

    def slope(self, vectors: Array) -> float:
        return self.strength / math.sqrt(flatten(vectors).shape[-1])

    def value(self, vectors: Array, present: Array) -> Array:
        return 2 * self.slope(vectors) * abs(vectors)

    def gradient(self, vectors: Array, present: Array) -> Array:
        return self.slope(vectors) * tl.sign(vectors)


@dataclass(frozen=True)
class Smooth(Penalty):
    """A penalty on the squared second differences along each vector.

    Parameters
    ----------
    strength : float
        A strength s halves a wave whose period is about 6 s^(1/4) entries, and removes shorter
        ones. Try 0.1 to 10.
    """

    def value(self, vectors: Array, present: Array) -> Array:
        return self.strength * abs2(_differences(vectors) * present[..., 2:, :])

    def gradient(self, vectors: Array, present: Array) -> Array:
        # The transpose takes second differences again, once they are padded with zeros.
        zeros = xp.zeros((*vectors.shape[:-2], 2, vectors.shape[-1]), vectors)
        padded = tl.concatenate([zeros, _differences(vectors) * present[..., 2:, :], zeros], -2)
        return self.strength * _differences(padded)[..., : vectors.shape[-2], :]

    def most_curvature(self) -> float:
        return 16 * self.strength  # that of a wave which alternates from entry to entry

    def preconditioner(self, rows: int) -> np.ndarray | None:
        if rows > _LONGEST_SMOOTHED:
            return None
        values, waves = _roughness(rows)
        return waves * (1 + self.strength * abs(values)) ** -0.5 @ waves.T


def _differences(vectors: Array) -> Array:
    return vectors[..., 2:, :] - 2 * vectors[..., 1:-1, :] + vectors[..., :-2, :]


@functools.lru_cache(maxsize=8)
def _roughness(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of DᵀD, for the second differences D."""
    differences = _differences(np.eye(rows))
    return np.linalg.eigh(differences.T @ differences)
