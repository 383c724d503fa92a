"""A model near its fit, as linear least squares: what standard errors are computed from."""

import itertools
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint

AT_ONCE = 2**21  # numbers in one working array: a few tens of megabytes

Right: TypeAlias = Literal["fixed", "free", "tied"]  # tied to the first shared factor


class Group(NamedTuple):
    """A few slices L_k Rᵀ, and the derivatives of L_k."""

    left: Array  # (k, I, S)
    shared: list[Array]  # by each free shared factor, as (k, I, S, its unknowns)
    own: list[Array]  # by the slice's own unknowns, its weights first
    weights: Array | None  # (k, I, J)
    drift: Array  # the mean change of L that noise of unit variance feigns, which biases a fit


class Linearisation(NamedTuple):
    groups: Iterable[Group]
    right: Array  # (J, S)
    right_is: Right
    weights: int  # how many of a slice's own unknowns appear in the result
    spare: int  # unknowns that were left out because they are independent of these
    sizes: tuple[Array, Array]  # typical values of each shared unknown, and of each weight
    movable: tuple[Array, Array]  # 0 for those that are known, as (N,) and (K, m)
    # The canonical factors after a batch of changes to R, if it is free, and the shared unknowns,
    # and of changes (n, K, weights) to the weights.
    changed: Callable[[Array, Array, np.random.Generator], dict[str, Array]]


class Tall(NamedTuple):
    """A factor in its own basis, where one row of zeros stands for all other directions.

    That is exact if all entries have the same weight, and makes the cost independent of its height.
    """

    whole: Array
    basis: Array | None

    @classmethod
    def of(cls, factor: Array, weighted: bool) -> "Tall":
        if weighted or len(factor) <= factor.shape[1] + 1:
            return cls(factor, None)
        # The polar factor, since rounding can flip the signs of a QR decomposition.
        left, _, right = xp.svd(factor)
        return cls(factor, left @ right)

    @property
    def small(self) -> Array:
        if self.basis is None:
            return self.whole
        return tl.concatenate([adjoint(self.basis) @ self.whole, 0 * self.whole[:1]])

    @property
    def spare(self) -> int:
        return (len(self.whole) - len(self.small)) * self.whole.shape[1]

    def changed(self, change: Array, rng: np.random.Generator) -> Array:
        """The factor after a batch of changes to the entries of ``small``."""
        change = change.reshape((len(change), -1, self.whole.shape[1]))
        if self.basis is None:
            return self.whole + change
        signs = xp.asarray(rng.choice([-1.0, 1.0], (len(change), len(self.whole), 1)), change)
        outward = signs - self.basis @ (adjoint(self.basis) @ signs)
        return self.whole + self.basis @ change[:, :-1] + outward * change[:, -1:]


def in_parts(change: Array, sizes: dict[str, int]) -> dict[str, Array]:
    """Split the last axis into named runs."""
    edges = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: change[..., first:end] for name, (first, end) in zip(sizes, edges, strict=True)}


def few_at_once(count: int, numbers: int) -> Iterable[slice]:
    """Runs of slices that fit in one working array, if each takes so many numbers."""
    step = max(1, AT_ONCE // numbers)
    return (slice(k, k + step) for k in range(0, count, step))


def typical(sizes: dict[str, int], factors: dict[str, Array]) -> Array:
    """For each unknown in named runs, the root mean square of its factor."""
    values = [float((abs(factors[name]) ** 2).mean()) ** 0.5 for name in sizes]
    return xp.asarray(np.repeat(values, list(sizes.values())), next(iter(factors.values())).real)


def free_unknowns(
    shared: dict[str, int], own: dict[str, int], movable: dict[str, Array], weights: Array
) -> tuple[Array, Array]:
    """``Linearisation.movable``, for unknowns in named runs and K rows of ``weights``."""

    def marks(sizes: dict[str, int], count: int) -> Array:
        parts = [xp.zeros((count, size), weights.real) + 1 for size in sizes.values()]
        pairs = zip(sizes, parts, strict=True)
        parts = [movable.get(name, part).reshape(part.shape) for name, part in pairs]
        return tl.concatenate([xp.zeros((count, 0), weights.real), *parts], axis=1)

    return marks(shared, 1)[0], marks(own, len(weights))
