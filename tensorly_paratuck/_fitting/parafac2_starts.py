"""The portfolio of starts for PARAFAC2.

The cross-products X_kᵀ X_k = C diag(a_k) BᵀB diag(a_k) Cᵀ are a symmetric DEDICOM. Each start
guesses C from them, and the rest follows.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditioning import Whitened, whitener
from .._algebraic.diagonalisation import congruence_factor
from .._algebraic.routes import Route
from .._backend import Array
from .._data.loading import Bucket
from .._formats.structure import Structure, Trilinear
from .._linalg import (
    TINY,
    abs2,
    energy,
    finite_or,
    inverse,
    orthonormal,
    phase,
    ridge,
    stack_rows,
    strongest,
    unit,
)
from .loop import warmed
from .parafac2 import Parafac2Problem, in_basis

WARM_UP_STEPS = 15


@dataclass
class Parafac2Starts:
    """Draws batches of starting factors, in the coordinates of the full data."""

    scores: Array  # (K, rows, R): the slices times ``basis``, or any with the same cross-products
    basis: Array  # (J, R): the leading subspace of the shared mode
    structure: Structure
    known: dict[str, Array]
    rest: float  # the relative error of that subspace
    rng: Callable[[], np.random.Generator]
    n_iter_max: int
    memory_limit: float
    finish: Callable[[Trilinear], Trilinear]  # meets the constraints, and adds P

    def portfolio(self) -> Iterator[tuple[str, Callable[[int], Trilinear], bool]]:
        """Each kind of start in turn, how to draw some, and whether more than one is any use."""
        if "C" in self.known:
            yield "closed form", partial(self._from_shared, None, True), False
        elif self._affordable(self.rest > 1e-5, insist=False):
            yield "algebraic", self.algebraic, False
        yield "diagonalisation", self.diagonalisation, False
        yield "svd", self.svd, False
        kinds = ["random", "positive", "signed"]
        yield from ((kind, getattr(self, kind), True) for kind in itertools.cycle(kinds))

    @cached_property
    def _white(self) -> Whitened:
        return _whitened_products(self.scores)

    @property
    def _route(self) -> Route:
        return Route("symmetric", *self.basis.shape[1:] * 2)

    def _affordable(self, noisy: bool, insist: bool) -> bool:
        slices, itemsize = len(self.scores), self.scores.itemsize
        return self._route.affordable(slices, itemsize, self.memory_limit, noisy, insist)

    def algebraic(self, _: int, insist: bool = False) -> Trilinear:
        """The paper's method. Under noise its signs are less often right than positive ones."""
        noisy = self.rest > 1e-5
        if insist:
            self._route.check(len(self.scores), self.scores.itemsize, self.memory_limit, noisy)
        C, _ = self._route.factors(self._white, noisy)
        return self._from_shared(C[None], self.rest < 1e-3, 1)

    def diagonalisation(self, _: int) -> Trilinear:
        """Exact if the columns of B are orthogonal, and often near enough otherwise."""
        return self._warmed(_diagonaliser(self._white.core))

    def svd(self, _: int) -> Trilinear:
        return self._from_shared(xp.eye(self.basis.shape[1], self.basis)[None], False, 1)

    def random(self, count: int, signed: bool = False) -> Trilinear:
        R = self.basis.shape[1]
        draws = xp.asarray(self.rng().normal(size=(count, R, R)), self.basis)
        return self._warmed(orthonormal(draws), signed)

    def signed(self, count: int) -> Trilinear:
        """A random start whose weights may take either sign from the outset."""
        return self.random(count, "A" not in self.structure.non_negative)

    def positive(self, count: int) -> Trilinear:
        """Uniform C and weights, and orthogonal profiles."""
        (J, R), K = self.basis.shape, len(self.scores)
        A, C = (xp.asarray(self.rng().random((count, size, R)), self.basis) for size in (K, J))
        return self.finish(_uniform_start(self.scores, self.basis, A, C))

    def _warmed(self, C: Array, signed: bool = False) -> Trilinear:
        """Descend first on whitened slices, where weak directions count as much as strong ones."""
        if "C" in self.known:
            return self._from_shared(None, signed, len(C))
        white, slices = self._white, _white_slices(self.scores, self._white)
        problem = Parafac2Problem(
            (Bucket(slices),), Structure(non_negative=frozenset("" if signed else "A"))
        )
        factors = _completed(slices, C, None, signed=signed)
        factors = warmed(problem, factors, min(WARM_UP_STEPS, self.n_iter_max))
        return self.finish(in_basis(self.basis @ white.left, factors))

    def _from_shared(self, C: Array | None, signed: bool, count: int) -> Trilinear:
        if "C" in self.known:
            C = self.basis.mT @ self.known["C"]
            C = xp.broadcast_to(C, (count, *C.shape))
        signed = signed and "A" not in self.structure.non_negative
        B = self.known.get("B") if "C" in self.known else None
        return self.finish(in_basis(self.basis, _completed(self.scores, C, B, signed=signed)))


@xp.stage
def _whitened_products(scores: Array) -> Whitened:
    forward, back = whitener(stack_rows(scores))
    white = scores @ forward
    return Whitened(white.mT @ white, back, back)


@xp.stage
def _white_slices(scores: Array, white: Whitened) -> Array:
    return xp.triangular_factor(scores) @ inverse(white.left).mT


@xp.stage
def _diagonaliser(products: Array) -> Array:
    return congruence_factor(products / (tl.sqrt(energy(products))[:, None, None] + TINY))[None]


@xp.stage
def _completed(scores: Array, C: Array, B: Array | None, *, signed: bool) -> Trilinear:
    """A and B for a batch of square C: the lengths of the profiles, and their mean angles."""
    C = unit(C, -2)
    found = finite_or(scores @ inverse(C).mT[:, None], 0.0)
    A = tl.sqrt(abs2(found).sum(-2))
    if signed:
        A = A * _signs(found.mT @ found, A, B)
    # Slices with a weight near zero say little about the angles.
    trust = 1 / (1 / (abs2(A) / (abs2(A).mean(1)[:, None] + TINY) + TINY)).sum(-1)
    directions = found * (tl.sqrt(trust)[..., None] * A / (abs2(A) + TINY))[:, :, None]
    rows = stack_rows(directions)
    B = xp.cholesky(ridge(rows.mT @ rows, 1e-15) / trust.sum(-1)[:, None, None]).mT
    return Trilinear(A, B, C)


def _signs(products: Array, lengths: Array, B: Array | None) -> Array:
    """The signs of each slice's weights, under a known B or else the best-determined slice's."""
    reference = strongest(-(1 / (lengths + TINY)).sum(-1))[..., None, None]
    agreement = products * ((products * reference).sum(1)[:, None] if B is None else B.mT @ B)
    pivot = strongest(abs(agreement).sum(-1))[..., None]
    return phase((agreement @ (agreement @ (agreement @ pivot)))[..., 0])


@xp.stage
def _uniform_start(scores: Array, basis: Array, A: Array, C: Array) -> Trilinear:
    C = unit(basis @ (basis.mT @ C), -2)
    A = A * tl.sqrt(energy(scores)[:, None] / (abs2(A).sum(-1, keepdims=True) + TINY))
    B = xp.eye(A.shape[-1], A) + 0 * A[:, :1]
    return Trilinear(A, B, C)
