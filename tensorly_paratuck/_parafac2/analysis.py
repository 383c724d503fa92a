"""What analysis asks of a PARAFAC2 model; see ``_families.Family``."""

from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditions import Condition
from .._backend import Array
from .._fitting.constraints import Constraints
from .._fitting.linearisation import Linearisation
from .._fitting.scaling import Scaling
from .._input.arrays import converted, peak
from .._input.stack import RAGGED, Stack, cropped
from .._linalg import diagonal_matrix, energy, flatten, orthonormal, pseudo_inverse
from .._paratuck2 import factors as dedicom
from .._paratuck2.analysis import Case
from .._storage.in_memory import padded
from .._storage.slices import Slices, in_groups
from .._subspaces.compression import mode_spectra, width
from . import linearisation
from .compression import first_batches, leading_columns, scores
from .factors import Factors, projected_sides
from .new_slices import project as project

LAYOUTS = {"parafac2": RAGGED}
TERM_AXES: tuple[str, ...] = ("profiles", "columns")
AS_DEDICOM = {"A": "GH", "B": "F", "C": "AB"}  # the names of the factors of the cross-products


def solver(model: Any) -> str:
    return "parafac2"


def named(model: Any) -> dict[str, Array]:
    return dict(zip("ABC", model.factors, strict=True))


def shapes(model: Any) -> list[tuple[int, int]]:
    return [tuple(size) for size in model.shape]


def shared(model: Any) -> tuple[Array, ...]:
    return (model.factors[2],)


def _parts(model: Any, like: Array) -> dict[str, Array]:
    weights, A, B, C = (converted(M, like, "the model") for M in (model.weights, *model.factors))
    return {"A": A * weights, "B": B, "C": C}


def _grouped(parts: dict[str, Array], model: Any, data: Slices) -> Factors:
    """A batch of one in the data's groups, with the model's own projections."""
    like, stack, projections = data.stack.like, data.stack, list(model.projections)
    if [len(P) for P in projections] != stack.heights:
        projections = cropped(projections, heights=tuple(stack.heights))
    given = Stack(projections, None, stack.backend, stack.stored)
    P = (
        padded(given, *pair, like, "the model") for pair in zip(data.groups, data.rows, strict=True)
    )
    A = in_groups(data, parts["A"])
    return Factors(A[None], parts["B"][None], parts["C"][None], tuple(M[None] for M in P))


def _scaled(model: Any, data: Slices) -> Factors:
    parts = Scaling(data.scale, {}, ("A",)).inward(_parts(model, data.stack.like))
    factors = _grouped(parts, model, data)
    return factors if data.gains is None else factors._replace(A=factors.A * data.gains[:, None])


def sides(model: Any, data: Slices) -> tuple[list[Array], Array]:
    return projected_sides(_scaled(model, data))


def weights(model: Any, like: Array) -> Array:
    A = _parts(model, like)["A"]
    return A / peak(A)


def linearised(model: Any, data: Slices, fixed: frozenset[str], variance: float) -> Linearisation:
    factors = _grouped(_parts(model, data.stack.like), model, data)
    normalised = bool((model.weights != 1).any())
    return linearisation.linearised(factors, data, Constraints(fixed), normalised, variance)


def repeats(model: Any, data: Slices) -> int:
    return 1


def core_consistency(model: Any, data: Slices) -> float:
    """Of the CP model of the projected slices P_kᵀ X_k, with missing entries from the model."""
    factors = _scaled(model, data)
    (A, B, C), basis = (M[0] for M in factors[:3]), orthonormal(factors.C[0])
    if data.weighted:
        pairs = zip(data.batches, data.observed, sides(model, data)[0], strict=True)
        inside = [(X.values + (1 - seen) * (L @ C.mT)) @ basis for X, seen, L in pairs]
    else:
        inside = data.split(basis)[0]
    turned = tl.concatenate([P[0].mT @ Y for P, Y in zip(factors.P, inside, strict=True)])
    core = pseudo_inverse(B) @ turned @ pseudo_inverse(basis.mT @ C).mT
    core, identity = pseudo_inverse(A) @ flatten(core), xp.eye(len(B), B)
    return 100 - 100 * float(energy(core - flatten(diagonal_matrix(identity)))) / len(B)


def terms(model: Any, like: Array) -> tuple[Array, ...]:
    A, B, C = _parts(model, like).values()
    pairs = zip(model.projections, A, strict=True)
    profiles = [converted(P, like, "the other model") @ B * a for P, a in pairs]
    return 0 * B[0] + 1, tl.concatenate(profiles), C


def case(model: Any, data: Slices, fixed: frozenset[str]) -> Case:
    """PARAFAC2 is judged as the symmetric DEDICOM of its cross-products."""
    A, B, C = (M[None] / peak(M) for M in _parts(model, data.stack.like).values())
    _, J, rank = C.shape
    if rank > J:
        raise ValueError(f"The model's rank {rank} exceeds the slices' {J} columns.")
    count = min(width(rank), J)
    batches, _ = first_batches(data, count)
    wide = scores(batches, leading_columns(batches, count=count))
    _, (basis, values) = mode_spectra(wide, tied=False)
    narrow = wide @ basis[:, :rank]
    held = frozenset("".join(AS_DEDICOM[name] for name in fixed))
    structure = dedicom.Structure(held, tied_weights=True, tied_modes=True, symmetric=True)
    factors, unfolding = dedicom.Factors(C, C, B.mT @ B, A, A), Condition("unfolding", values, rank)
    return Case(factors, structure, "C", narrow.mT @ narrow, [unfolding])
