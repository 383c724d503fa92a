"""What analysis asks of a ParaTuck-2 or DEDICOM model; see ``_families.Family``."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import tensorly as tl

from .._backend import Array
from .._fitting.linearisation import Linearisation
from .._fitting.options import recorded
from .._fitting.request import structure_of_fit
from .._fitting.scaling import Scaling
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.arrays import converted
from .._input.stack import LAST, SQUARE
from .._linalg import energy, flatten, outer
from .._storage.slices import Slices
from .._subspaces.compression import Known, compress, is_symmetric
from ..constraints import NonNegative
from . import linearisation
from .factors import Factors, Structure, cores
from .new_slices import project as project

LAYOUTS = {"paratuck2": LAST, "dedicom": SQUARE}

Decomposition: TypeAlias = ParaTuck2Tensor | DedicomTensor


def solver(model: Decomposition) -> str:
    return "dedicom" if isinstance(model, DedicomTensor) else "paratuck2"


def named(model: Decomposition) -> dict[str, Array]:
    return model._named()


def shapes(model: Decomposition) -> list[tuple[int, int]]:
    return [model.shape[:2]] * model.shape[2]


def shared(model: Decomposition) -> tuple[Array, ...]:
    return model._five()[:2]


def factors_of(model: Decomposition, like: Array, scale: float = 1.0) -> Factors:
    """The model, divided by ``scale``, as a well-scaled batch of one."""
    A, B, F, G, H = (converted(M, like, "the model") for M in model._five())
    parts = Scaling(scale, {}, "F").inward({"A": A, "B": B, "F": F, "G": G.mT, "H": H.mT})
    return Factors.of(parts)


def ties_of(model: Decomposition, exact: float = 0.0) -> Structure:
    _, _, F, G, H = model._five()
    tied = isinstance(model, DedicomTensor)
    F = F / (float(abs(F).max()) or 1.0)
    symmetric = tied and bool(energy(F - F.mT) <= (100 * exact) ** 2 * energy(F))
    equal = G.shape == H.shape and bool((G == H).all())
    return Structure(tied_weights=equal, tied_modes=tied, symmetric=symmetric)


def structure_of(
    model: Decomposition, data: Slices, known: dict[str, Array]
) -> tuple[Structure, dict[str, Array]]:
    """With the fit's terms and these known entries, and which of the entries are movable."""
    bounds = [(name, NonNegative()) for name in _non_negative(model)]
    return structure_of_fit(model, ties_of(model, data.stack.exact), known, data.stack.like, bounds)


def sides(model: Decomposition, data: Slices) -> tuple[list[Array], Array]:
    factors = factors_of(model, data.stack.like, data.scale)
    M = cores(factors)[0]
    if data.gains is not None:
        M = M * data.gains[:, None, None]
    return [factors.A @ M], factors.B[0]


def terms(model: Decomposition, like: Array, rows: bool) -> dict[str, Array]:
    A, B, F, G, H = (converted(M, like, "the other model") for M in model._five())
    return {
        "rows": flatten(A[:, :, None] * F),
        "columns": flatten(B[:, None] + 0 * F),
        "slices": flatten(outer(G.mT, H.mT)),
    }


def weights(model: Decomposition, like: Array) -> Array:
    _, _, _, G, H = factors_of(model, like)
    return G[0] if ties_of(model).tied_weights else tl.concatenate([G[0], H[0]], axis=1)


def linearised(
    model: Decomposition, data: Slices, known: dict[str, Array], variance: float
) -> Linearisation:
    return linearisation.linearised(model, data, *structure_of(model, data, known))


def repeats(model: Decomposition, data: Slices) -> int:
    if not ties_of(model, data.stack.exact).symmetric:
        return 1
    R, S = model.F.shape
    return 2 if is_symmetric(data, compress(data, (R, S), Known(tied=True)).core) else 1


def core_consistency(model: Decomposition, data: Slices) -> None:
    return None


def slice_options(model: Decomposition) -> dict[str, Any]:
    return {"non_negative": [name for name in _non_negative(model) if name in "GH"]}


def _non_negative(model: Decomposition) -> list[str]:
    asked = recorded(model).get("non_negative") or ""
    if not isinstance(asked, Iterable):  # True, which spoke of the factors that were not fixed
        asked = set(named(model)).difference(model.report.fixed)
    return [name for name in named(model) if name in asked]
