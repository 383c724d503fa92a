"""What analysis and projection ask of a decomposition, whichever model it is of.

Each model's ``analysis.py`` has these functions, which take the decomposition first:

``named``          The factors by name, as the user has them.
``matrices``       The same like the data, with a column for each component and no other weights.
``shapes``         The shape of each slice.
``sides``          L for each group of slices, and R, such that the scaled slice k is L_k Rᵀ.
``structure_of``   The fit's ties, terms and known entries, and which entries are movable.
``linearised``     The model near its fit.
``project``        Calls ``solve(name, **options)`` so that it fits only the weights of new slices.
"""

from collections.abc import Iterable, Mapping
from types import ModuleType

from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import Array
from ._fitting.options import recorded
from ._fitting.request import check_names
from ._formats.report import FromInit
from ._formats.tensors import DedicomTensor, Model, ParaTuck2Tensor, check_model
from ._input.arrays import in_memory
from ._input.stack import LAST, RAGGED, SQUARE, Stack
from ._parafac2 import analysis as parafac2
from ._paratuck2 import analysis as paratuck2

LAYOUTS = {"paratuck2": LAST, "dedicom": SQUARE, "parafac2": RAGGED}
KINDS = {"paratuck2": ParaTuck2Tensor, "dedicom": DedicomTensor, "parafac2": Parafac2Tensor}


def solver_of(model: Model) -> str:
    return next(name for name, kind in KINDS.items() if isinstance(check_model(model), kind))


def family_of(model: Model) -> ModuleType:
    return parafac2 if solver_of(model) == "parafac2" else paratuck2


def check_modes(model: Model, stack: Stack) -> None:
    """Refuse slices whose last axes are not the model's. Unfolded ones suit any model."""
    expected = getattr(model, "_mode_shape", None)
    if stack.modes and stack.modes != expected:
        raise ValueError(
            f"The slices have the axes {stack.modes} after their rows, but the model's have "
            f"{expected or family_of(model).shapes(model)[0][1:]}."
        )


def known_factors(model: Model, fixed: Iterable[str] | None = None) -> dict[str, Array]:
    """The factors that the fit knew, or that ``fixed`` names, with NaN for their free entries."""
    factors = family_of(model).named(model)
    if fixed is None:
        whole = getattr(getattr(model, "report", None), "fixed", ())
        fixed = recorded(model).get("fixed") or [name for name in whole if name in factors]
    given = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, FromInit())
    check_names(given, list(factors), "fixed")
    known = {}
    for name, value in given.items():
        if not isinstance(value, FromInit):
            value = FromInit.of(in_memory(value, f"fixed[{name!r}]"))
        known[name] = value.entries(factors[name])
    return known
