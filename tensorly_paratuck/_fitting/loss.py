"""What a fit minimises, for every model and every function that takes a fitted one.

With data x, column means μ and a model m that is a sum of rank-one components m_c, the loss is

    Σ  w (x − μ − m)²  +  ridge Σ_c ‖m_c‖²  +  smoothness Σ_c ‖Δ² m_c‖²,    w = mask · u / sigma²,

where the first sum runs over the entries, and Δ² takes second differences down each slice's rows.
The minimum is over the factors that are not ``fixed``, within the constraints of :class:`Loss`.

- μ is zero, or with ``center=True`` each column's mean under the weights w.
- u is one, or with ``robust=True`` the :func:`robust_weight` of the entry's residual. It depends
  on the fit, so ``robust.py`` alternates between the two.
- With ``sigma``, the penalties weigh each slice by the mean of its w, so they have no unit.

The data carries w and μ (``_storage``), and each model's objective adds the penalties.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .. import _backend as xp
from .._backend import Array
from .._input.stack import Stack
from .model import Point

CUTOFF = 6  # median residuals, or four standard deviations of normal noise
DISCOUNTED = 0.5  # the weight under which an entry is reported as discounted


@dataclass(frozen=True)
class Loss:
    """The options that define a fit. A result carries them as ``report.options``."""

    ridge: float = 0.0
    robust: bool = False
    # A mask or sigma belongs to its data, so only its presence is recorded.
    mask: bool = False
    sigma: bool = False
    # Under the solver's own keywords. ParaTuck-2: non_negative and shared_weights. DEDICOM:
    # non_negative and symmetric. PARAFAC2: nn_modes, profiles, smoothness and center.
    model_options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: object) -> "Loss":
        """That of a fitted model. One without a report, or from an old file, had no options."""
        report = getattr(model, "report", None)
        options = {} if report is None else dict(report.options)
        names = [f.name for f in dataclasses.fields(cls) if f.name in options]
        shared = {name: options.pop(name) for name in names}
        return cls(**shared, model_options=options)

    def as_options(self) -> dict[str, Any]:
        """For ``report.options``, in the types that JSON keeps."""
        shared = dict(vars(self))
        own = shared.pop("model_options")
        return shared | {name: _builtin(value) for name, value in own.items()}


def has_sigma(stack: Stack) -> bool:
    """Whether entries differ in their noise. One sigma for all changes nothing."""
    return stack.sigma is not None or stack.gains is not None


def _builtin(value: Any) -> Any:
    if hasattr(value, "tolist"):  # an array or scalar of any backend
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return sorted(map(_builtin, value))
    return value


@xp.stage
def robust_weight(size: Array, cutoff: float = CUTOFF) -> Array:
    """u = min(1, (cutoff / size)⁴), for residuals of so many medians (see ``outliers.py``).

    It never underflows to zero, since an outlier still counts as observed.
    """
    return ((size / cutoff).clip(1.0, None) ** -4).clip(xp.epsilon(size) ** 5, None)


def penalised(point: Point, energy: Array, curvatures: dict[str, Array], ridge: Any) -> Point:
    """The point with a ridge on the summed ``energy`` (n,) of the model's rank-one components.

    ``curvatures`` has half of that energy's second derivative by the entries of each factor.
    """
    changed = {
        name: part - ridge * curvature * getattr(point.factors, name)
        for name, curvature in curvatures.items()
        if (part := getattr(point.negative_gradient, name)) is not None
    }
    negative_gradient = point.negative_gradient._replace(**changed)
    return point._replace(cost=point.cost + ridge * energy, negative_gradient=negative_gradient)
