"""The weights of new slices, with a model's shared factors held."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from .. import _backend as xp
from .._formats.tensors import FittedParafac2Tensor

STARTS = 2  # with weights of the closed form's signs, and with positive ones


def project(model: Any, solve: Callable[..., FittedParafac2Tensor]) -> FittedParafac2Tensor:
    _, B, C = model.factors
    fit = partial(solve, "parafac2", rank=model.rank, fixed={"B": B, "C": C}, n_starts=STARTS)
    new = fit()
    report = getattr(model, "report", None)
    worse = report is not None and new.report.relative_error > report.relative_error * (1 + 1e-6)
    if worse and tuple(new.shape) == tuple(model.shape):  # these may be the model's own slices
        unlabelled = copy.copy(model)
        unlabelled.report = unlabelled.labels = None
        again = fit(init=unlabelled)
        new = min(new, again, key=lambda own: own.report.relative_error)
    weights = xp.asarray(model.weights, new.weights)
    weights = weights + (weights == 0)
    new.factors[0] = new.factors[0] * new.weights / weights
    new.weights = weights
    return new
