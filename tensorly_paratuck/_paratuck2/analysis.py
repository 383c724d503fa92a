"""What analysis asks of a ParaTuck-2 or DEDICOM model; see ``_analysis.families.Family``."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._algebraic.conditions import Condition
from .._backend import Array
from .._data.arrays import converted
from .._data.compression import Known, compress, mode_spectra, truncated
from .._data.slices import Slices
from .._fitting.scaling import Scaling
from .._formats.tensors import DedicomTensor
from .._linalg import energy, flatten, outer
from .factors import Factors, Structure, cores

SOLVERS: tuple[str, ...] = ("paratuck2", "dedicom")
RAGGED = False


class Case(NamedTuple):
    """Any of the models as a ParaTuck-2, beside its data."""

    factors: Factors
    structure: Structure
    names: str  # of the factors on the two sides of F
    core: Array
    unfoldings: list[Condition]


def shapes(model: Any) -> list[tuple[int, int]]:
    return [model.shape[:2]] * model.shape[2]


def shared(model: Any) -> tuple[Array, ...]:
    return model._five()[:2]


def factors_of(model: Any, like: Array, scale: float = 1.0) -> Factors:
    """The model, divided by ``scale``, as a well-scaled batch of one."""
    A, B, F, G, H = (converted(M, like, "the model") for M in model._five())
    parts = Scaling(scale, {}, ("F",)).inward({"A": A, "B": B, "F": F, "G": G.mT, "H": H.mT})
    return Factors(**{name: M[None] for name, M in parts.items()})


def structure_of(model: Any, exact: float = 0.0) -> Structure:
    _, _, F, G, H = model._five()
    tied = isinstance(model, DedicomTensor)
    F = F / (abs(F).max() + (F == 0).all())
    symmetric = tied and bool(energy(F - F.mT) <= (100 * exact) ** 2 * energy(F))
    equal = G.shape == H.shape and bool((G == H).all())
    return Structure(tied_weights=equal, tied_modes=tied, symmetric=symmetric)


def sides(model: Any, data: Slices) -> tuple[list[Array], Array]:
    factors = factors_of(model, data.stack.like, data.scale)
    return [factors.A @ cores(factors)[0]], factors.B[0]


def terms(model: Any, like: Array) -> tuple[Array, ...]:
    A, B, F, G, H = (converted(M, like, "the other model") for M in model._five())
    rows, columns = A[:, :, None] + 0 * F, B[:, None] + 0 * F
    return F, flatten(rows), flatten(columns), flatten(outer(G.mT, H.mT))


def case(model: Any, data: Slices) -> Case:
    factors, structure = factors_of(model, data.stack.like), structure_of(model, data.stack.exact)
    ranks, tied = factors.F.shape[1:], structure.tied_modes
    if any(rank > size for rank, size in zip(ranks, model.shape, strict=False)):
        raise ValueError(f"The model's rank {ranks} exceeds the slices' dimensions.")
    wide = compress(data, ranks, Known(tied=tied))
    names = ["unfolding"] if tied else ["unfolding 1", "unfolding 2"]
    spectra = zip(names, mode_spectra(wide.core, tied), ranks, strict=False)
    unfoldings = [Condition(name, values, rank) for name, (_, values), rank in spectra]
    core = truncated(wide, ranks=ranks, tied=tied).core
    return Case(factors, structure, "A" if tied else "AB", core, unfoldings)


def project(model: Any, solve: Callable[..., Any]) -> Any:
    structure, fixed = structure_of(model), {"A": model.A, "F": model.F}
    if structure.tied_modes:
        return solve("dedicom", fixed=fixed)
    return solve("paratuck2", fixed=fixed | {"B": model.B}, shared_weights=structure.tied_weights)
