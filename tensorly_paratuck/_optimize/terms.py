"""What a penalty or a constraint tells the engine. ``constraints.py`` has the public ones.

A term sees ``vectors`` of shape (..., rows, R), with a column for each component. ``present``
broadcasts against them, and is 0 for the rows that only pad a short slice.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .. import _backend as xp
from .._arguments import finite_amount, integer
from .._backend import Array
from .._linalg import abs2


class Frame(NamedTuple):
    """How a factor's vectors relate to those that the user gets."""

    present: tuple[Array, ...]  # for each batch, (..., rows, 1): 0 for rows that are only padding
    rows: Array | float = 1.0  # multiplies the rows, with a mean of one
    unit: float = 1.0  # and then all the entries


@dataclass(frozen=True)
class Term:
    """A penalty or a constraint on the components of one factor."""

    components: Iterable[int] | None = field(default=None, kw_only=True)
    # Where each of the user's rows stands, if a fit holds them in another order.
    _places: tuple[int, ...] | None = field(default=None, kw_only=True, repr=False)

    entrywise: ClassVar[bool] = False  # whether it acts on each entry alone, and so suits F too
    real: ClassVar[bool] = False  # whether it needs real data
    signed: ClassVar[bool] = False  # whether it tells a vector from its negative
    scale_free: ClassVar[bool] = True  # whether it allows scale to move between factors
    second_order: ClassVar[bool] = False  # whether a Gauss-Newton step can take it into account

    def __post_init__(self) -> None:
        if self.components is None:
            return
        if not isinstance(self.components, Iterable):
            raise TypeError(f"components must be a list such as [0, 1], not {self.components!r}.")
        places = {integer(r, "Each of components", least=0) for r in self.components}
        if not places:
            raise ValueError("components is empty. Name at least one, or leave the term out.")
        object.__setattr__(self, "components", tuple(sorted(places)))

    @property
    def has_places(self) -> bool:
        """Whether it may treat the components differently, so that their order matters."""
        return bool(self.components) or not self.scale_free

    def chosen(self, rank: int) -> np.ndarray:
        """Whether the term acts on each component."""
        return np.array([r in (self.components or [r]) for r in range(rank)])

    def check(self, name: str, rows: int, rank: int) -> None:
        """Refuse a factor of this shape, if the term cannot act on it."""
        if max(self.components or [0]) >= rank:
            raise ValueError(f"{self} names a component that {name} lacks: it has only {rank}.")

    def transposed(self) -> Self:
        """The term for a factor that the user holds with a row for each component."""
        return self

    def in_order(self, vectors: Array, back: bool = False) -> Array:
        """The vectors with their rows in the user's order, or ``back`` in the fit's."""
        if self._places is None:
            return vectors
        places = np.argsort(self._places) if back else self._places
        return vectors[..., xp.asarray(places, vectors, "int64"), :]


@dataclass(frozen=True)
class Penalty(Term):
    """A term that adds to the loss.

    Each vector comes multiplied by the size of the rest of its component, for data of norm one.
    So a strength has no unit, and moving scale into another factor gains nothing.
    """

    strength: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strength", finite_amount(self.strength, "strength"))

    def value(self, vectors: Array, present: Array) -> Array:
        """An array (..., rows, R), with any number of rows, whose sum is the penalty."""
        raise NotImplementedError

    def gradient(self, vectors: Array, present: Array) -> Array:
        """Half of the derivative of that sum."""
        raise NotImplementedError

    def curvature(self) -> float:
        """Half of the second derivative by an entry, where that is constant. It speeds up a fit."""
        return 0.0

    def most_curvature(self) -> float:
        """A bound on half of the second derivative in any direction, if one is known."""
        return self.curvature()

    def preconditioner(self, rows: int) -> np.ndarray | None:
        """(I + H)^(−1/2), if half of the second derivative is a matrix H that couples the rows."""
        return None


@dataclass(frozen=True)
class Kinked(Penalty):
    """A penalty with a kink at zero, where an active set holds entries exactly."""

    entrywise = True
    real = True

    def slope(self, vectors: Array) -> float:
        """Half of the derivative on either side of zero."""
        raise NotImplementedError


@dataclass(frozen=True)
class Ridge(Penalty):
    """The squared sizes of the model's rank-one terms."""

    entrywise = True
    second_order = True

    def value(self, vectors: Array, present: Array) -> Array:
        return self.strength * abs2(vectors)

    def gradient(self, vectors: Array, present: Array) -> Array:
        return self.strength * vectors

    def curvature(self) -> float:
        return self.strength


@dataclass(frozen=True)
class Constraint(Term):
    """A term that holds exactly, because each step projects on it."""

    takes_weights: ClassVar[bool] = False  # whether ``present`` may weigh each entry's distance
    bounded: ClassVar[bool] = False  # whether it allows no negative entry
    needs_whole_vectors: ClassVar[bool] = False  # whether a vector must be wholly known or free

    def project(self, vectors: Array, present: Array) -> Array:
        """The nearest allowed vectors."""
        raise NotImplementedError

    def project_near(self, vectors: Array, present: Array, near: Array) -> Array:
        """The same. A search that is not exhaustive must do at least as well as ``near``."""
        return self.project(vectors, present)

    def beside(self, terms: Sequence[Term]) -> "Constraint":
        """The constraint to enforce among these terms, where taking turns would be slower."""
        return self

    def is_within_bound(self, terms: Sequence[Term]) -> bool:
        """Whether one of these terms keeps all of its vectors from being negative."""
        bounded = (term.components for term in terms if isinstance(term, Bound))
        return any(
            places is None or {*(self.components or [-1])} <= {*places} for places in bounded
        )

    def projection(self, vectors: Array, present: Array, near: Array | None = None) -> Array:
        """The same for all the components in the fit's order. It moves only the term's own."""

        def selected(M: Array) -> Array:
            if not self.components or M.shape[-1] == 1:
                return M
            return M[..., xp.asarray(self.components, M, "int64")]

        given = [self.in_order(selected(M)) for M in (vectors, present, near) if M is not None]
        found = self.project(*given) if near is None else self.project_near(*given)
        found = self.in_order(found, back=True)
        if not self.components:
            return found
        selection = selected(xp.eye(vectors.shape[-1], vectors))
        return found @ selection.mT + vectors * (1 - selection.sum(-1))


@dataclass(frozen=True)
class Bound(Constraint):
    """A lower bound of zero. On a factor's own entries, an active set enforces it."""

    entrywise = True
    real = True
    signed = True
    second_order = True

    def project(self, vectors: Array, present: Array) -> Array:
        return vectors.clip(0.0, None)
