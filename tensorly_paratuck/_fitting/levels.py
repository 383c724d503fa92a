"""Compressed copies of a ParaTuck-2 problem, on which steps are cheap."""

from functools import partial

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.compression import Compressed, outside
from .._data.slices import Dense
from .._formats.structure import Factors, Structure
from .._linalg import adjoint, orthonormal, stack_rows
from .paratuck2 import ParaTuck2Problem
from .search import Level


def compressed_level(data: Compressed, total: float, structure: Structure) -> Level:
    """The problem for A and B inside the bases of ``data``, whose slices had energy ``total``."""
    expand = partial(_rotated, data.left, data.right)
    reduce = partial(_rotated, adjoint(data.left), adjoint(data.right))
    problem = ParaTuck2Problem(Dense(data.core), structure)
    return Level(problem, outside(total, data.core), expand, reduce)


@xp.stage
def _rotated(left: Array, right: Array, factors: Factors) -> Factors:
    return factors._replace(A=left @ factors.A, B=right @ factors.B)


class Neighbourhoods:
    """Levels for data that is dear to read: two passes buy a whole descent.

    Each spans the present A and B, where a Gauss-Newton step on the data would take them, and
    the previous A and B, as locally optimal conjugate gradients do.
    """

    def __init__(self, problem: ParaTuck2Problem, total: float) -> None:
        self.problem, self.total = problem, total
        self.previous: list[Factors] = []

    def __call__(self, factors: Factors) -> Level:
        problem = self.problem
        point = problem.measure(factors)
        step, _ = problem.propose(point, 0 * point.cost + 1e-6)
        nearby = [factors, step, *self.previous]
        self.previous = [Factors(*(factor[:1] for factor in factors))]
        U, V = (self._basis(name, nearby) for name in "AB")
        core = problem.data.core(U[None], V[None])[0]
        return compressed_level(Compressed(core, U, V), self.total, problem.structure)

    def _basis(self, name: str, nearby: list[Factors]) -> Array:
        batch = tl.concatenate([getattr(factors, name) for factors in nearby])
        return orthonormal(
            batch[0] if name in self.problem.structure.fixed else stack_rows(batch.mT).mT
        )
