"""Any of the models as a ParaTuck-2 beside its data, which is how uniqueness is judged."""

from typing import NamedTuple

from tensorly.parafac2_tensor import Parafac2Tensor

from .._algebraic.conditions import Condition
from .._backend import Array
from .._fitting.request import split
from .._formats.tensors import Model
from .._input.arrays import converted, peak
from .._parafac2.analysis import matrices
from .._parafac2.compression import first_batches, leading_columns, scores
from .._paratuck2.analysis import factors_of, structure_of
from .._paratuck2.factors import Factors, Structure
from .._storage.slices import Slices
from .._subspaces.compression import Known, compress, mode_spectra, truncated, width

AS_DEDICOM = {"A": "G", "B": "F", "C": "A"}  # PARAFAC2's factors, in its cross-products


class Case(NamedTuple):
    factors: Factors
    structure: Structure
    movable: dict[str, Array]  # for each partly known factor, 1 for its free entries
    names: str  # the user's, for the factors on the two sides of F
    core: Array  # (K, R, S)
    unfoldings: list[Condition]


def case_of(model: Model, data: Slices, known: dict[str, Array]) -> Case:
    if isinstance(model, Parafac2Tensor):
        return _cross_products(model, data, known)
    factors = factors_of(model, data.stack.like)
    structure, movable = structure_of(model, known, data.stack.like, data.stack.exact)
    tied = structure.tied_modes
    _, R, S = factors.F.shape
    _, I, J = data.stack.shape
    ranks = min(R, I), min(S, J)
    wide = compress(data, ranks, Known(tied=tied))
    names = ["unfolding"] if tied else ["unfolding 1", "unfolding 2"]
    spectra = zip(names, mode_spectra(wide.core, tied), ranks, strict=False)
    unfoldings = [Condition(name, values, rank) for name, (_, values), rank in spectra]
    core = truncated(wide, ranks=ranks, tied=tied).core
    return Case(factors, structure, movable, "A" if tied else "AB", core, unfoldings)


def _cross_products(model: Parafac2Tensor, data: Slices, known: dict[str, Array]) -> Case:
    """PARAFAC2 is the symmetric DEDICOM X_kᵀ X_k = C diag(a_k) BᵀB diag(a_k) Cᵀ."""
    A, B, C = (M[None] / peak(M) for M in matrices(model, data.stack.like).values())
    _, J, rank = C.shape
    if rank > J:
        raise ValueError(f"The model's rank {rank} exceeds the slices' {J} columns.")
    count = min(width(rank), J)
    batches, _ = first_batches(data, count)
    wide = scores(batches, leading_columns(batches, count=count))
    _, (basis, values) = mode_spectra(wide, tied=False)
    narrow = wide @ basis[:, :rank]
    factors = Factors(C, C, B.mT @ B, A, A)
    ties = Structure(tied_weights=True, tied_modes=True, symmetric=True)
    given = {AS_DEDICOM[name]: converted(M, A, "the model") for name, M in known.items()}
    given = {
        name: M.mT if name == "G" else M.mT @ M if name == "F" else M for name, M in given.items()
    }
    entries, movable = split(given, ties)
    return Case(
        factors=factors,
        structure=ties.knowing(entries, movable),
        movable=movable,
        names="C",
        core=narrow.mT @ narrow,
        unfoldings=[Condition("unfolding", values, rank)],
    )
