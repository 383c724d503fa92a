"""A model near its fit, as linear least squares: what standard errors are computed from."""

import math
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, flatten
from .._optimize.objective import Named
from .._optimize.structure import Structure

AT_ONCE = 2**21  # numbers in one working array: a few tens of megabytes

Right: TypeAlias = Literal["fixed", "free", "tied"]  # tied to the first shared factor


class Group(NamedTuple):
    """A few slices L_k Rᵀ, and the derivatives of L_k."""

    left: Array  # (k, I, S)
    shared: list[Array]  # by each free shared factor, as (k, I, S, its unknowns)
    own: list[Array]  # by the slice's own unknowns, its weights first
    weights: Array | None  # (k, I, J)
    drift: Array  # the mean change of L that noise of unit variance feigns, which biases a fit
    # The derivatives (k, q, u) of further figures of a slice, by its u unknowns after the weights.
    derived: Array | None = None


class Tall(NamedTuple):
    """A factor in its own basis, where one row of zeros stands for all other directions.

    That is exact if all entries have the same weight, and makes the cost independent of its height.
    """

    small: Array
    basis: Array | None = None  # or None, if ``small`` is the factor itself

    @classmethod
    def of(cls, factor: Array, entrywise: bool) -> "Tall":
        if entrywise or len(factor) <= factor.shape[1] + 1:
            return cls(factor)
        # The polar factor, since rounding can flip the signs of a QR decomposition.
        left, values, right = xp.svd(factor)
        small = adjoint(right) * values @ right
        return cls(tl.concatenate([small, 0 * small[:1]]), left @ right)

    def expanded(self, change: Array, rng: np.random.Generator) -> Array:
        """From a batch of changes to the entries of ``small`` to those of the factor."""
        change = change.reshape((len(change), *self.small.shape))
        if self.basis is None:
            return change
        signs = xp.asarray(rng.choice([-1.0, 1.0], (len(change), len(self.basis), 1)), change)
        outward = signs - self.basis @ (adjoint(self.basis) @ signs)
        return self.basis @ change[:, :-1] + outward * change[:, -1:]


class Linearisation(NamedTuple):
    groups: Iterable[Group]
    right: Array  # (J, S)
    right_is: Right
    factors: Named  # at the fit
    structure: Structure
    shared: dict[str, Tall]  # the unknowns that all slices share, and R first if it is free
    own: list[str]  # the factors of weights, with a row for each slice
    movable: Named  # for each partly known factor, 1 for its free entries
    canonical: Callable[[Named], Named]  # from a batch of factors to those that the user gets
    spare: int = 0  # unknowns that were left out because they are independent of these
    repeats: int = 1  # how often the data holds each value: twice if its slices are symmetric
    derived: str = ""  # the name under which ``factors`` has those further figures, as (K, q)
    # For some of the canonical figures, a further mean square error from the noise's deviation.
    further: Callable[[float], Named] = lambda _: {}

    def free(self) -> tuple[Array, Array]:
        """1 for each free entry among the shared unknowns (N,), and among the weights (K, m)."""

        def marks(name: str, M: Array) -> Array:
            return self.movable.get(name, 0 * M.real + (name not in self.structure.fixed))

        shared = [flatten(marks(name, tall.small)) for name, tall in self.shared.items()]
        own = tl.concatenate([marks(name, self.factors[name]) for name in self.own], axis=1)
        return tl.concatenate([own[0, :0], *shared]), own

    def changes(self, shared: Array, own: Array, rng: np.random.Generator) -> Named:
        """Of each factor, from changes to the shared unknowns (n, N) and the weights (n, K, m)."""
        found = dict.fromkeys(self.factors, 0 * own[:, :1, :1])
        for name, tall in self.shared.items():
            size = math.prod(tall.small.shape)
            found[name], shared = tall.expanded(shared[:, :size], rng), shared[:, size:]
        for name in [*self.own, *filter(None, [self.derived])]:
            size = self.factors[name].shape[1]
            found[name], own = own[..., :size], own[..., size:]
        return found


def few_at_once(count: int, numbers: int) -> Iterable[slice]:
    """Runs of slices that fit in one working array, if each takes so many numbers."""
    step = max(1, AT_ONCE // numbers)
    return (slice(k, k + step) for k in range(0, count, step))
