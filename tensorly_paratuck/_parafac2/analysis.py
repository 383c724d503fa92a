"""What analysis asks of a PARAFAC2 model; see ``_families.py``."""

import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._backend import Array
from .._fitting.linearisation import Linearisation
from .._fitting.options import recorded
from .._fitting.request import structure_of_fit
from .._fitting.scaling import Scaling
from .._input.arrays import converted
from .._linalg import diagonal_matrix, energy, flatten, length, orthonormal, pseudo_inverse
from .._optimize.objective import Named
from .._storage.slices import Slices, in_groups
from . import linearisation
from .factors import Factors, cores, projected_sides
from .new_slices import project as project
from .request import shorthands
from .results import grouped
from .structure import Structure


def named(model: Parafac2Tensor) -> dict[str, Array]:
    return dict(zip("ABC", model.factors, strict=True))


def shapes(model: Parafac2Tensor) -> list[tuple[int, int]]:
    return [tuple(size) for size in model.shape]


def matrices(model: Parafac2Tensor, like: Array) -> dict[str, Array]:
    """A, B and C like the data, with the model's weights in A."""
    weights, A, B, C = (converted(M, like, "the model") for M in (model.weights, *model.factors))
    return {"A": A * weights, "B": B, "C": C}


def _grouped(parts: dict[str, Array], model: Parafac2Tensor, data: Slices) -> Factors:
    """A batch of one in the data's groups, with the model's own projections and profiles."""
    A, B, C = in_groups(data, parts["A"])[None], parts["B"][None], parts["C"][None]
    factors = Factors(A, B, C, grouped(model.projections, data))
    if profiles := getattr(model, "_flexible_profiles", None):
        sizes = length(B.mT) / length(converted(model.factors[1], B, "the model").mT)
        return factors._replace(N=tuple(N * sizes for N in grouped(profiles, data)))
    return factors


def _scaled(model: Parafac2Tensor, data: Slices) -> Factors:
    parts = Scaling(data.scale, {}, "A").inward(matrices(model, data.stack.like))
    factors = _grouped(parts, model, data)
    return factors if data.gains is None else factors._replace(A=factors.A * data.gains[:, None])


def sides(model: Parafac2Tensor, data: Slices) -> tuple[list[Array], Array]:
    return projected_sides(_scaled(model, data))


def structure_of(model: Parafac2Tensor, known: Named, like: Array) -> tuple[Structure, Named]:
    return structure_of_fit(model, Structure(), known, like, shorthands(recorded(model)))


def linearised(model: Parafac2Tensor, data: Slices, known: Named, variance: float) -> Linearisation:
    """``variance`` is roughly that of the noise."""
    factors = _grouped(matrices(model, data.stack.like), model, data)
    structure, movable = structure_of(model, known, data.stack.like)
    movable = {name: in_groups(data, M) if name == "A" else M for name, M in movable.items()}
    normalised = bool((model.weights != 1).any()) and "A" not in known
    return linearisation.linearised(factors, data, structure, movable, normalised, variance)


def core_consistency(model: Parafac2Tensor, data: Slices) -> float:
    """Of the CP model of the projected slices P_kᵀ X_k.

    They are taken as the model plus its projected, weighted residuals. So the model fills in what
    is missing or discounted, and the rows that a slice shorter than the rank lacks.
    """
    factors = _scaled(model, data)._replace(N=())
    A, B, C = (M[0] for M in factors[:3])
    basis = orthonormal(C)
    lefts, _ = projected_sides(factors)
    if data.weighted:
        pairs = zip(data.batches, lefts, strict=True)
        residuals = [(X.weights * (X.values - L @ C.mT)) @ basis for X, L in pairs]
    else:
        pairs = zip(data.split(basis)[0], lefts, strict=True)
        residuals = [inside - L @ (C.mT @ basis) for inside, L in pairs]
    projected = tl.concatenate([P[0].mT @ E for P, E in zip(factors.P, residuals, strict=True)])
    projected = projected + cores(factors)[0] @ (C.mT @ basis)
    by_slice = pseudo_inverse(B) @ projected @ pseudo_inverse(basis.mT @ C).mT
    core = pseudo_inverse(A) @ flatten(by_slice)
    superdiagonal = flatten(diagonal_matrix(xp.eye(len(B), B)))
    return 100 - 100 * float(energy(core - superdiagonal)) / len(B)
