"""The weights of new slices, with a model's shared factors held."""

from collections.abc import Callable
from typing import Any

from .._formats.tensors import DedicomTensor


def project(model: Any, solve: Callable[..., Any]) -> Any:
    fixed = {"A": model.A, "F": model.F}
    if isinstance(model, DedicomTensor):
        return solve("dedicom", fixed=fixed)
    shared = model.G.shape == model.H.shape and bool((model.G == model.H).all())
    return solve("paratuck2", fixed=fixed | {"B": model.B}, shared_weights=shared)
