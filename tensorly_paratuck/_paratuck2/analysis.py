"""What analysis asks of a ParaTuck-2 or DEDICOM model; see ``_families.Family``."""

from dataclasses import replace
from typing import Any, NamedTuple

import tensorly as tl

from .._algebraic.conditions import Condition
from .._backend import Array
from .._fitting.linearisation import Linearisation
from .._fitting.scaling import Scaling
from .._formats.tensors import DedicomTensor
from .._input.arrays import converted
from .._input.stack import LAST, SQUARE
from .._linalg import energy, flatten, outer
from .._storage.slices import Slices
from .._subspaces.compression import Known, compress, is_symmetric, mode_spectra, truncated
from . import linearisation
from .factors import Factors, Structure, cores
from .new_slices import project as project

LAYOUTS = {"paratuck2": LAST, "dedicom": SQUARE}
TERM_AXES: tuple[str, ...] = ("rows", "columns", "slices")


class Case(NamedTuple):
    """Any of the models as a ParaTuck-2, beside its data."""

    factors: Factors
    structure: Structure
    names: str  # of the factors on the two sides of F
    core: Array
    unfoldings: list[Condition]


def solver(model: Any) -> str:
    return "dedicom" if isinstance(model, DedicomTensor) else "paratuck2"


def named(model: Any) -> dict[str, Array]:
    return model._named()


def shapes(model: Any) -> list[tuple[int, int]]:
    return [model.shape[:2]] * model.shape[2]


def shared(model: Any) -> tuple[Array, ...]:
    return model._five()[:2]


def factors_of(model: Any, like: Array, scale: float = 1.0) -> Factors:
    """The model, divided by ``scale``, as a well-scaled batch of one."""
    A, B, F, G, H = (converted(M, like, "the model") for M in model._five())
    parts = Scaling(scale, {}, ("F",)).inward({"A": A, "B": B, "F": F, "G": G.mT, "H": H.mT})
    return Factors(**{name: M[None] for name, M in parts.items()})


def structure_of(model: Any, exact: float = 0.0, fixed: frozenset[str] = frozenset()) -> Structure:
    _, _, F, G, H = model._five()
    tied = isinstance(model, DedicomTensor)
    F = F / (abs(F).max() + (F == 0).all())
    symmetric = tied and bool(energy(F - F.mT) <= (100 * exact) ** 2 * energy(F))
    equal = G.shape == H.shape and bool((G == H).all())
    ties = Structure(tied_weights=equal, tied_modes=tied, symmetric=symmetric)
    return replace(ties, fixed=ties.with_twins(fixed))


def sides(model: Any, data: Slices) -> tuple[list[Array], Array]:
    factors = factors_of(model, data.stack.like, data.scale)
    M = cores(factors)[0]
    return [factors.A @ (M if data.gains is None else M * data.gains[:, None, None])], factors.B[0]


def terms(model: Any, like: Array) -> tuple[Array, ...]:
    A, B, F, G, H = (converted(M, like, "the other model") for M in model._five())
    rows, columns = A[:, :, None] + 0 * F, B[:, None] + 0 * F
    return F, flatten(rows), flatten(columns), flatten(outer(G.mT, H.mT))


def weights(model: Any, like: Array) -> Array:
    _, _, _, G, H = factors_of(model, like)
    return G[0] if structure_of(model).tied_weights else tl.concatenate([G[0], H[0]], axis=1)


def linearised(model: Any, data: Slices, fixed: frozenset[str], variance: float) -> Linearisation:
    return linearisation.linearised(model, data, structure_of(model, data.stack.exact, fixed))


def repeats(model: Any, data: Slices) -> int:
    if not structure_of(model, data.stack.exact).symmetric:
        return 1
    return 1 + is_symmetric(data, compress(data, (model.rank,) * 2, Known(tied=True)).core)


def core_consistency(model: Any, data: Slices) -> None:
    return None


def case(model: Any, data: Slices, fixed: frozenset[str]) -> Case:
    factors = factors_of(model, data.stack.like)
    structure = structure_of(model, data.stack.exact, fixed)
    (R, S), (_, I, J), tied = factors.F.shape[1:], data.stack.shape, structure.tied_modes
    ranks = min(R, I), min(S, J)
    wide = compress(data, ranks, Known(tied=tied))
    names = ["unfolding"] if tied else ["unfolding 1", "unfolding 2"]
    spectra = zip(names, mode_spectra(wide.core, tied), ranks, strict=False)
    unfoldings = [Condition(name, values, rank) for name, (_, values), rank in spectra]
    core = truncated(wide, ranks=ranks, tied=tied).core
    return Case(factors, structure, "A" if tied else "AB", core, unfoldings)
