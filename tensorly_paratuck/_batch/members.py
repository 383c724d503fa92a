"""The tensors of a batch and their known factors, as a fit sees them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._algebraic.routes import Route
from .._backend import Array
from .._fitting.request import Request
from .._input.arrays import taken
from .._input.stack import Stack
from .._linalg import energy, flatten, one_if_zero
from .._optimize.descent import STEPS
from .._optimize.loss import Terms
from .._optimize.objective import Named
from .._paratuck2.factors import Factors, by_slice
from .._paratuck2.model import ParaTuck2Model
from .._paratuck2.objective import Objective, size_of
from .._storage import memory
from .._storage.in_memory import InMemory

# JAX compiles for each size of a part, so there is only one besides the full size: so many times
# smaller, but with at least so many members, under which an iteration gets no quicker.
SHRINKAGE, FEWEST = 8, 32
CACHED = 2**19  # entries of data in a part, beyond which NumPy waits for memory and gains nothing


@dataclass(frozen=True)
class Members:
    """Each tensor is fitted at a norm of one, and each known factor at a size of one."""

    tensors: Array  # (N, I, J, K), as the user has them
    stack: Stack  # of one of them, on the device of the fit
    request: Request
    given: Named  # the known entries with zero for the others; with a leading axis unless shared

    @cached_property
    def terms(self) -> Terms:
        structure = self.request.structure
        shapes = structure.shapes(self.stack.shape, self.request.rank)
        return Terms.of(structure, shapes, self.stack.like, self.request.movable)

    @cached_property
    def route(self) -> Route | None:
        """The algebraic method, if it applies, takes a batch and is worth its work."""
        request, (K, I, J) = self.request, self.stack.shape
        route = request.structure.route(request.rank, symmetric_data=False)
        limit, itemsize = request.options.memory_limit, self.stack.like.itemsize
        applies = route.name == "paratuck2" and route.R <= I and route.S <= J
        quick = route.affordable(K, itemsize, limit, noisy=True, insist=False)
        return route if applies and quick and not request.structure.knows_codes else None

    @cached_property
    def part_size(self) -> int:
        """How many members are fitted at once, in parts of even size within the memory limit."""
        request, (K, I, J) = self.request, self.stack.shape
        size = size_of(self.stack, request.rank, request.structure, precise=True)
        steps = max(step.numbers(size) for step in STEPS)
        start = self.route.numbers_held(K, noisy=True) if self.route else 0
        products = memory.COPIES * (max(K, math.prod(request.rank)) * I * J + I * I + J * J)
        needed = (steps + start + products) * self.stack.like.itemsize
        memory.check(needed, request.options.memory_limit)
        cached = CACHED / self.stack.entries if self.stack.backend == "numpy" else math.inf
        most = int(min(request.options.memory_limit / needed, cached, len(self.tensors)))
        parts = math.ceil(len(self.tensors) / max(most, 1))
        return math.ceil(len(self.tensors) / parts)

    def parts(self, members: np.ndarray) -> list[np.ndarray]:
        return [members[at : at + self.part_size] for at in range(0, len(members), self.part_size)]

    def padded(self, indices: np.ndarray) -> np.ndarray:
        """On JAX, the indices repeated up to one of two lengths."""
        if self.stack.backend != "jax":
            return indices
        small = min(max(self.part_size // SHRINKAGE, FEWEST), self.part_size)
        return np.resize(indices, small if len(indices) <= small else self.part_size)

    def _read(self, members: np.ndarray) -> Array:
        return xp.asarray(taken(self.tensors, members, 0), self.stack.like)

    @cached_property
    def norms(self) -> Array:
        """(N, 1, 1). That of a tensor which is all zeros or not finite is NaN."""
        parts = self.parts(np.arange(len(self.tensors)))
        return tl.concatenate([_norms(self._read(part)) for part in parts])

    @cached_property
    def units(self) -> Named:
        """What the fit's factors are multiplied by, to give those of the user's data."""
        structure = self.request.structure
        units = {n: one_if_zero(_peaks(M)) for n, M in self.given.items() if structure.has_scale(n)}
        carriers = ParaTuck2Model.carriers(structure)
        share = (self.norms / math.prod(units.values())) ** (1 / len(carriers))
        return units | {name: units.get(name, 1.0) * share for name in carriers}

    @cached_property
    def _scaled(self) -> Named:
        return {name: M / self.units.get(name, 1.0) for name, M in self.given.items()}

    def known(self, members: np.ndarray) -> Named:
        """The known entries of some members, as the fit sees them."""
        return {n: M if M.ndim == 2 else taken(M, members, 0) for n, M in self._scaled.items()}

    def slices(self, members: np.ndarray) -> Array:
        """(n, K, I, J)."""
        return _slices(self._read(members), taken(self.norms, members, 0))

    def objective(self, slices: Array) -> Objective:
        return Objective(InMemory.of(slices), self.request.rank, self.request.structure)

    def returned(self, factors: Factors) -> Named:
        """The factors of all members as the user gets them, with the known entries as given."""
        found = {name: M * self.units.get(name, 1.0) for name, M in factors._asdict().items()}
        for name, M in self.given.items():
            free = self.request.movable.get(name, 0 * self.norms)
            found[name] = tl.where(free > 0, found[name], M)
        return {n: xp.contiguous(xp.cast(M, self.stack.dtype)) for n, M in by_slice(found).items()}


def _peaks(matrices: Array) -> Array:
    return xp.largest(abs(flatten(matrices)))[..., None]


@xp.stage
def _norms(tensors: Array) -> Array:
    """Without overflow in the squares."""
    peaks = _peaks(flatten(tensors))
    return peaks * energy(flatten(tensors) * (1 / peaks))[:, None, None] ** 0.5


@xp.stage
def _slices(tensors: Array, norms: Array) -> Array:
    return xp.contiguous(tl.moveaxis(tensors, -1, 1)) * (1 / norms[..., None])
