"""Batches of factors, and which of them a fit ties, holds fixed or keeps non-negative."""

from dataclasses import dataclass
from typing import NamedTuple

import tensorly as tl

from .._backend import Array


class Factors(NamedTuple):
    """A batch of n ParaTuck-2 models: (n, I, R), (n, J, S), (n, R, S), (n, K, R), (n, K, S)."""

    A: Array
    B: Array
    F: Array
    G: Array
    H: Array


class Trilinear(NamedTuple):
    """A batch of n PARAFAC2 models, with TensorLy's names: (n, K, R), (n, R, R), (n, J, R).

    P has the projections, as one array (n, k, rows, R) per bucket of slices, or is empty until
    they are known. They follow from the rest, except in slices with missing entries.
    """

    A: Array
    B: Array
    C: Array
    P: tuple[Array, ...] = ()

    def turned(self, turns: Array) -> tuple[Array, ...]:
        """Each slice's projection times its own matrix of ``turns`` (n, K, R, R)."""
        first = 0
        return tuple(P @ turns[:, first : (first := first + P.shape[1])] for P in self.P)


@dataclass(frozen=True)
class Structure:
    """The constraints of a fit. Where two factors are tied, the sets name both."""

    tied_weights: bool = False  # H is G
    tied_modes: bool = False  # B is A
    symmetric: bool = False  # F is Fᵀ
    fixed: frozenset[str] = frozenset()
    non_negative: frozenset[str] = frozenset()

    def free(self, name: str, value: Array, descent: Array) -> Array | bool:
        """Which entries may move: not the fixed ones, nor those that push against zero."""
        if name in self.fixed:
            return False
        return (value > 0) | (descent > 0) if name in self.non_negative else True

    def moved(self, name: str, value: Array, step: Array) -> Array:
        """A factor after a step, within its constraints."""
        if name in self.fixed:
            return value
        return tl.clip(value + step, 0, None) if name in self.non_negative else value + step

    def with_twins(self, names: str | frozenset[str]) -> frozenset[str]:
        """The names, and those of the factors tied to them."""
        pairs = [{"G", "H"}] * self.tied_weights + [{"A", "B"}] * self.tied_modes
        return frozenset(names).union(*(pair for pair in pairs if pair & set(names)))
