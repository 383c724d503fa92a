"""What analysis asks of a PARAFAC2 model; see ``_analysis.families.Family``."""

from collections.abc import Callable
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._algebraic.conditions import Condition
from .._backend import Array
from .._data.arrays import converted, peak
from .._data.compression import mode_spectra, width
from .._data.in_memory import padded
from .._data.slices import Slices
from .._data.stack import Stack
from .._fitting.scaling import Scaling
from .._paratuck2 import factors as dedicom
from .._paratuck2.analysis import Case
from .compression import first_buckets, leading_columns, scores
from .factors import Factors, cores

SOLVERS: tuple[str, ...] = ("parafac2",)
RAGGED = True


def shapes(model: Any) -> list[tuple[int, int]]:
    return [tuple(size) for size in model.shape]


def shared(model: Any) -> tuple[Array, ...]:
    return (model.factors[2],)


def _parts(model: Any, like: Array) -> dict[str, Array]:
    weights, A, B, C = (converted(M, like, "the model") for M in (model.weights, *model.factors))
    return {"A": A * weights, "B": B, "C": C}


def factors_of(model: Any, data: Slices) -> Factors:
    """The scaled model as a batch of one, in the data's groups and with its own projections."""
    like, stack = data.stack.like, data.stack
    A, B, C = Scaling(data.scale, {}, ("A",)).inward(_parts(model, like)).values()
    given = Stack(list(model.projections), None, stack.backend, stack.dtype)
    heights = [max(stack.heights[k] for k in group) for group in data.groups]
    P = (padded(given, *pair, like, "the model") for pair in zip(data.groups, heights, strict=True))
    order = xp.asarray([k for group in data.groups for k in group], like, "int64")
    return Factors(A[order][None], B[None], C[None], tuple(part[None] for part in P))


def sides(model: Any, data: Slices) -> tuple[list[Array], Array]:
    factors = factors_of(model, data)
    turned = factors.turned(cores(factors), tuple(P[0] for P in factors.P))
    return [L[0] for L in turned], factors.C[0]


def terms(model: Any, like: Array) -> tuple[Array, ...]:
    A, B, C = _parts(model, like).values()
    pairs = zip(model.projections, A, strict=True)
    profiles = [converted(P, like, "the other model") @ B * a for P, a in pairs]
    return 0 * B[0] + 1, tl.concatenate(profiles), C


def case(model: Any, data: Slices) -> Case:
    """PARAFAC2 is judged as the symmetric DEDICOM of its cross-products."""
    A, B, C = (M[None] / peak(M) for M in _parts(model, data.stack.like).values())
    _, J, rank = C.shape
    if rank > J:
        raise ValueError(f"The model's rank {rank} exceeds the slices' {J} columns.")
    count = min(width(rank), J)
    buckets, _ = first_buckets(data, count)
    wide = scores(buckets, leading_columns(buckets, count=count))
    _, (basis, values) = mode_spectra(wide, tied=False)
    narrow = wide @ basis[:, :rank]
    structure = dedicom.Structure(tied_weights=True, tied_modes=True, symmetric=True)
    factors, unfolding = dedicom.Factors(C, C, B.mT @ B, A, A), Condition("unfolding", values, rank)
    return Case(factors, structure, "C", narrow.mT @ narrow, [unfolding])


def project(model: Any, solve: Callable[..., Any]) -> Any:
    _, B, C = model.factors
    new = solve("parafac2", rank=model.rank, fixed={"B": B, "C": C})
    weights = xp.asarray(model.weights, new.weights)
    weights = weights + (weights == 0)
    new.factors[0], new.weights = new.factors[0] * new.weights / weights, weights
    return new
