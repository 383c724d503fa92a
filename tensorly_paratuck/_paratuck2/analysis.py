"""What analysis asks of a ParaTuck-2 or DEDICOM model; see ``_families.py``."""

from collections.abc import Iterable
from typing import TypeAlias

from .._backend import Array
from .._fitting.linearisation import Linearisation
from .._fitting.options import recorded
from .._fitting.request import structure_of_fit
from .._fitting.scaling import Scaling
from .._formats.tensors import DedicomTensor, ParaTuck2Tensor
from .._input.arrays import converted
from .._linalg import energy
from .._optimize.objective import Named
from .._optimize.terms import Term
from .._storage.slices import Slices
from .._subspaces.compression import Known, compress, is_symmetric
from ..constraints import NonNegative
from . import linearisation
from .factors import Factors, Structure, by_slice, cores
from .new_slices import project as project

Decomposition: TypeAlias = ParaTuck2Tensor | DedicomTensor


def named(model: Decomposition) -> dict[str, Array]:
    return model._named()


def shapes(model: Decomposition) -> list[tuple[int, int]]:
    return [model.shape[:2]] * model.shape[2]


def matrices(model: Decomposition, like: Array) -> Named:
    return by_slice({name: converted(M, like, "the model") for name, M in named(model).items()})


def factors_of(model: Decomposition, like: Array, scale: float = 1.0) -> Factors:
    """The model, divided by ``scale``, as a well-scaled batch of one."""
    return Factors.of(Scaling(scale, {}, "F").inward(all_five(matrices(model, like))))


def all_five(parts: Named) -> Named:
    """With the B and H that DEDICOM lacks."""
    return {"B": parts["A"], "H": parts["G"]} | parts


def shares_weights(parts: Named) -> bool:
    G, H = parts["G"], all_five(parts)["H"]
    return G.shape == H.shape and bool((G == H).all())


def structure_of(
    model: Decomposition, known: Named, like: Array, exact: float = 0.0
) -> tuple[Structure, Named]:
    """F counts as symmetric if a relative error of ``exact`` explains the difference."""
    tied = isinstance(model, DedicomTensor)
    F = model.F / (float(abs(model.F).max()) or 1.0)
    ties = Structure(
        tied_weights=shares_weights(named(model)),
        tied_modes=tied,
        symmetric=tied and bool(energy(F - F.mT) <= (100 * exact) ** 2 * energy(F)),
    )
    return structure_of_fit(model, ties, known, like, shorthands(model))


def sides(model: Decomposition, data: Slices) -> tuple[list[Array], Array]:
    factors = factors_of(model, data.stack.like, data.scale)
    gains = 1 if data.gains is None else data.gains[:, None, None]
    return [factors.A @ (gains * cores(factors)[0])], factors.B[0]


def linearised(model: Decomposition, data: Slices, known: Named, variance: float) -> Linearisation:
    factors = Factors.of(all_five(matrices(model, data.stack.like)))
    structure, movable = structure_of(model, known, data.stack.like, data.stack.exact)
    gains = (1 + 0 * factors.G[0, :, 0].real if data.gains is None else data.gains) / data.scale
    weights = data.batches[0].weights if data.weighted else None
    linear = linearisation.linearised(factors, structure, movable, gains, weights)
    mirrored = structure.symmetric and is_symmetric(
        data, compress(data, model.F.shape, Known(tied=True)).core
    )
    return linear._replace(repeats=1 + mirrored)


def shorthands(model: Decomposition) -> list[tuple[str, Term]]:
    """The terms that the fit's ``non_negative`` stood for."""
    asked = recorded(model).get("non_negative") or ""
    if not isinstance(asked, Iterable):  # True, which spoke of the factors that were not fixed
        asked = set(named(model)).difference(model.report.fixed)
    return [(name, NonNegative()) for name in named(model) if name in asked]
