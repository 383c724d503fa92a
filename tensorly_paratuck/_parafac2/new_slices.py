"""The weights of new slices, with a model's shared factors held."""

from collections.abc import Callable
from typing import Any

from .. import _backend as xp


def project(model: Any, solve: Callable[..., Any]) -> Any:
    _, B, C = model.factors
    new = solve("parafac2", rank=model.rank, fixed={"B": B, "C": C})
    weights = xp.asarray(model.weights, new.weights)
    weights = weights + (weights == 0)
    new.factors[0], new.weights = new.factors[0] * new.weights / weights, weights
    return new
