"""How a model's factors multiply into rank-one terms, and what is known or asked of them.

The terms lie on a grid (R, S). A factor on the left has a vector for each row of the grid, a factor
on the right has one for each column, and the core has an entry for each term. PARAFAC2's grid has
a single row. A term's size is the product of its vectors' norms.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from .. import _backend as xp
from .._backend import Array
from .._linalg import abs2
from .objective import Bounds, Factors, Named
from .terms import Bound, Constraint, Penalty, Term

T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class Structure:
    """It holds no arrays, so JAX can compile for it. Of two tied factors, the sets name both."""

    fixed: frozenset[str] = frozenset()  # the factors that are wholly known
    partly_known: frozenset[str] = frozenset()
    known_entries: int = 0  # of those
    pinned: frozenset[tuple[str, int]] = frozenset()  # vectors with a known entry other than zero
    terms: tuple[tuple[str, Term], ...] = ()

    NAMES: ClassVar[str]
    LEFT: ClassVar[str] = ""
    CORE: ClassVar[str] = ""
    # Two factors that trade scale row by row. Their vectors are measured by the 4-norm, since only
    # that bounds the size of a product of two of them.
    PAIRED: ClassVar[str] = ""
    PER_SLICE: ClassVar[str]  # the factors with a row for each slice
    DERIVED: ClassVar[dict[str, str]] = {}  # what else takes terms, and the factor that scales it
    UNKNOWNS: ClassVar[dict[str, str]] = {}  # that can stand for one of those, and for which

    @property
    def twins(self) -> dict[str, str]:
        """The factors that only repeat another, and the one that each repeats."""
        return {}

    @property
    def title(self) -> str:
        raise NotImplementedError

    def shapes(self, data: tuple[int, int, int], rank: Any) -> dict[str, tuple[int, int]]:
        """Of each factor, for data of shape (K, I, J)."""
        raise NotImplementedError

    @property
    def pairing(self) -> str:
        """The factor with an entry for each pair of components, if there is one."""
        return self.CORE

    def pairs(self, M: Array) -> Array:
        """Those entries, from that factor."""
        return M

    def core_scaled(self, factors: Factors, rows: Array, columns: Array) -> Factors:
        """The same models, with the rows (n, R) and columns (n, S) of those entries multiplied."""
        raise NotImplementedError

    def slices_scaled(self, factors: Factors, scales: Array) -> Factors:
        """The same models, with each row of the first per-slice factor multiplied, by (n, K)."""
        raise NotImplementedError

    @property
    def trades_scale(self) -> bool:
        """Whether those scales can be other than signs."""
        return len(set(self.PER_SLICE) - self.twins.keys()) > 1

    @property
    def has_one_order(self) -> bool:
        """Whether the components on the two sides can change places only together."""
        return bool(self.twins) or not self.LEFT

    @property
    def has_one_mode(self) -> bool:
        """Whether they also change scale only together."""
        return all(name in self.twins.values() for name in self.LEFT)

    @cached_property
    def moving(self) -> list[str]:
        """The factors that are unknowns of the fit."""
        return [name for name in self.NAMES if name not in self.fixed and name not in self.twins]

    @property
    def sides(self) -> tuple[str, str]:
        """The names of the factors on the left, and of those on the right."""
        return self.LEFT, "".join(n for n in self.NAMES if n not in self.LEFT + self.CORE)

    def with_twins(self, names: Iterable[str]) -> frozenset[str]:
        """The names, and those of the factors tied to them."""
        found = set(names)
        for pair in self.twins.items():
            if found.intersection(pair):
                found.update(pair)
        return frozenset(found)

    def tied(self, factors: Factors) -> Factors:
        """The factors with the twins copied."""
        return factors._replace(**{twin: getattr(factors, own) for twin, own in self.twins.items()})

    def knowing(self, values: Named, movable: Named) -> Self:
        """With these known entries. ``values`` is zero where an entry is ``movable``."""
        pinned = set()
        for name, M in values.items():
            marks = (M != 0).reshape((-1,)) if name == self.CORE else (M != 0).any(-2)
            whole = name not in movable and name != self.CORE
            places = range(len(marks)) if whole else np.flatnonzero(xp.scalars(marks)).tolist()
            pinned |= {(name, at) for at in places}
        fixed = frozenset(values.keys() - movable.keys())
        count = sum(int((M == 0).sum()) for name, M in movable.items() if name not in self.twins)
        return replace(
            self,
            fixed=fixed,
            partly_known=frozenset(movable),
            known_entries=count,
            pinned=frozenset(pinned),
        )

    @cached_property
    def loose(self) -> Self:
        """With its ties alone."""
        return replace(self.knowing({}, {}), terms=())

    def of_kind(self, kind: type[T]) -> list[tuple[str, T]]:
        return [(name, term) for name, term in self.terms if isinstance(term, kind)]

    @cached_property
    def bounds(self) -> list[tuple[str, Bound]]:
        """The constraints that an active set enforces."""
        return [(name, term) for name, term in self.of_kind(Bound) if name in self.NAMES]

    @cached_property
    def projections(self) -> list[tuple[str, Constraint]]:
        """The other constraints, which need the column-wise step."""
        return [
            (name, term)
            for name, term in self.of_kind(Constraint)
            if (name, term) not in self.bounds and name not in self.fixed.union(self.twins)
        ]

    @cached_property
    def relaxed(self) -> Self:
        """With only the terms that one descent on compressed data can honour."""
        kept = [(name, term) for name, term in self.of_kind(Penalty) if name in self.NAMES]
        return replace(self, terms=tuple(p for p in self.terms if p in kept or p in self.bounds))

    @property
    def only_fixes(self) -> bool:
        """Whether nothing restricts the factors that are not wholly known."""
        return not self.terms and not self.partly_known

    def restricts(self, name: str) -> bool:
        """Whether known entries or a term depend on more of a factor than its vectors' norms."""
        terms = [term for own, term in self.terms if own == name]
        by_terms = any(isinstance(term, Constraint) or not term.second_order for term in terms)
        return by_terms or name in self.fixed | self.partly_known

    @property
    def is_penalised(self) -> bool:
        """Whether a term raises the loss above what the data's noise would leave."""
        return any(pair not in self.bounds for pair in self.terms)

    @property
    def is_non_negative(self) -> bool:
        """Whether all the factors that the model multiplies are, so that nothing in it cancels."""
        bounded = {name for name, term in self.of_kind(Bound) if not term.components}
        return bounded >= {*self.NAMES, *self.DERIVED} - {*self.DERIVED.values()}

    def has_scale(self, name: str) -> bool:
        """Whether known entries or a term set the scale of any of a factor's vectors."""
        by_terms = (self.DERIVED.get(own, own) for own, term in self.terms if not term.scale_free)
        return name in {*by_terms, *(own for own, _ in self.pinned)}

    def keeps_order(self, side: str) -> bool:
        """Whether the components on one side must keep their places."""
        placed = [name for name, term in self.terms if term.has_places]
        names = {self.DERIVED.get(name, name) for name in placed} | self.fixed | self.partly_known
        return not names.isdisjoint(self.with_twins(side + self.CORE))

    def gradient(self, factors: Factors, parts: Named) -> Factors:
        """From a gradient by each factor, as if all were free, to one by the unknowns."""
        for twin, name in self.twins.items():
            parts = parts | {name: parts[name] + parts[twin]}
        return factors._replace(**{n: parts[n] if n in self.moving else None for n in self.NAMES})

    def moved(self, factors: Factors, step: Factors, bounds: Bounds) -> Factors:
        """The factors after a step, within their bounds."""
        moved = {n: bounds.moved(n, getattr(factors, n), getattr(step, n)) for n in self.moving}
        return self.tied(factors._replace(**moved))

    def permuted(self, factors: Factors, rows: Array, columns: Array) -> Factors:
        """Reorder the two sides' components by permutation matrices (n, R, R) and (n, S, S)."""
        moved = {}
        for name in self.NAMES:
            M = getattr(factors, name)
            M = M @ xp.asarray(rows if name in self.LEFT else columns, M)
            moved[name] = xp.asarray(rows, M).mT @ M if name == self.CORE else M
        return factors._replace(**moved)

    def scaled(self, factors: Factors, scales: Named) -> Factors:
        """Multiply each factor by its scales, which broadcast against it."""
        return factors._replace(**{name: getattr(factors, name) * scales[name] for name in scales})

    def per_vector(self, entries: Array, name: str) -> Array:
        """The sum over each vector of a factor, as (n, 1, R). The core's entries stand alone."""
        return entries if name == self.CORE else entries.sum(-2, keepdims=True)

    def on_grid(self, values: Array, name: str) -> Array:
        """Between a value for each of a factor's vectors, and its place on the grid."""
        return values.mT if name in self.LEFT else values

    def norms(self, factors: Factors) -> Named:
        """The squared norm of each vector, in a shape that broadcasts over the grid."""
        norms = {}
        for name in self.NAMES:
            power = 2 if name in self.PAIRED else 1
            sums = self.per_vector(abs2(getattr(factors, name)) ** power, name)
            norms[name] = self.on_grid(sums ** (1 / power), name)
        return norms

    def replaced(self, factors: Factors, name: str, vectors: Sequence[Array]) -> Factors:
        """The factors with other vectors in one view."""
        return self.tied(factors._replace(**{name: vectors[0]}))

    def view(self, factors: Factors, name: str) -> "View":
        return View(self, factors, name)


class View:
    """A factor as its terms see it, and the way back to the unknowns. Tuples run over batches."""

    def __init__(self, structure: Structure, factors: Factors, name: str) -> None:
        self.structure = structure
        self.name = name
        self.norms = structure.norms(factors)
        self.vectors: Sequence[Array] = (getattr(factors, name),)
        # A row of a paired factor meets one of the K entries of its partner, not its whole norm.
        self.share = self.vectors[0].shape[-2] ** -0.5 if name in structure.PAIRED else 1.0
        # The squared size of the rest of each vector's component.
        self.rests: Sequence[Array] = (self._summed(self.share, name),)

    def _summed(self, weights: Array, name: str) -> Array:
        """For each vector of a factor, Σ weights × the norms of neither it nor the viewed one."""
        others = (norm for other, norm in self.norms.items() if other not in (name, self.name))
        grid = math.prod(others, start=weights)
        return self.structure.per_vector(self.structure.on_grid(grid, name), name)

    def gradients(self, parts: Sequence[Array]) -> dict[str, Any]:
        """From a gradient by the vectors to those by the unknowns."""
        return {self.name: parts[0]}

    def curvatures(self, parts: Sequence[Array]) -> dict[str, Any]:
        """The same for a diagonal curvature."""
        return {self.name: parts[0]}

    def slopes(self, parts: Sequence[Array]) -> Named:
        """From a derivative by the rests to those by the other factors' squared norms."""
        weights = self.share * self.structure.on_grid(parts[0], self.name)
        return {name: self._summed(weights, name) for name in self.norms if name != self.name}
