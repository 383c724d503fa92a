"""A model set against data."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._backend import Array
from .._data.arrays import all_zero, converted, not_finite
from .._data.reading import Stack, matrices, read
from .._data.slices import Slices
from .._data.streamed import Streamed
from .._fitting.weights import cores
from .._formats.structure import Factors
from .._formats.tensors import Model
from .._linalg import energy
from .._solvers.scaling import Scaling, peak


def read_for(model: Model, data: Any, mask: Any = None) -> Stack:
    """Check data in the model's layout, and that it has the model's shape."""
    ragged = isinstance(model, Parafac2Tensor)
    stack = read(data, mask, axis=0 if ragged else 2, ragged=ragged)
    shape: Any = model.shape
    shapes = [tuple(size) for size in shape] if ragged else [shape[:2]] * shape[2]
    if stack.shapes != shapes:
        raise ValueError(
            f"The model has {len(shapes)} slices, the first of shape {shapes[0]}, but the data "
            f"has {len(stack.shapes)}, the first of shape {stack.shapes[0]}. All must match."
        )
    return stack


def factors_of(model: Any, like: Array, scale: float = 1.0) -> Factors:
    """A ParaTuck-2 or DEDICOM model, divided by ``scale``, as a well-scaled batch of one."""
    A, B, F, G, H = (converted(M, like, "the model") for M in model._five())
    parts = Scaling(scale, {}, ("F",)).inward({"A": A, "B": B, "F": F, "G": G.mT, "H": H.mT})
    return Factors(**{name: M[None] for name, M in parts.items()})


def parafac2_factors(model: Parafac2Tensor, like: Array) -> tuple[Array, Array, Array]:
    """A with the weights in it, B and C."""
    weights, A, B, C = (converted(M, like, "the model") for M in (model.weights, *model.factors))
    return A * weights, B, C


def stack_error(data: Slices, scale: float, model: Any) -> float:
    """The relative error of a ParaTuck-2 or DEDICOM model."""
    factors = factors_of(model, data.like)
    total = data.summarise(factors.A, 0 * cores(factors), factors.B, residual=False).cost
    factors = factors_of(
        model, data.like, data.stream.scale if isinstance(data, Streamed) else scale
    )
    return math.sqrt(float(data.summarise(factors.A, cores(factors), factors.B).cost[0] / total[0]))


def ragged_error(stack: Stack, model: Parafac2Tensor) -> float:
    """The relative error of a PARAFAC2 model with its own projections, one slice at a time."""
    A, B, C = parafac2_factors(model, stack.like)
    scale = peak(A) * peak(B) * peak(C)  # so that the squares stay in range
    A, B, C = A / peak(A), B / peak(B), C / peak(C)
    masks = None if stack.mask is None else matrices(stack.mask)
    cost = total = 0.0
    for k, P in enumerate(model.projections):
        X = stack.parts[k] if stack.axis is None else stack.parts[0][k]
        profiles = converted(P, C, "the model") @ B * A[k]
        if scipy.sparse.issparse(X):
            X = scipy.sparse.csr_array(X, dtype=float) / scale
            own = (X * X).sum()
            fitted = np.vdot(profiles @ (C.T @ C) - 2 * (X @ C), profiles)
            cost, total = cost + max(0.0, own + fitted), total + own
            continue
        X = converted(X if xp.backend_of(X) else np.asarray(X), C, "the data") / scale
        residual = X - profiles @ C.mT
        if masks is not None:
            observed = converted(masks[k], C, "the mask") != 0
            X, residual = tl.where(observed, X, 0.0), tl.where(observed, residual, 0.0)
        cost, total = cost + float(energy(residual)), total + float(energy(X))
        if not math.isfinite(total):
            raise not_finite(f"slice {k}")
    if total == 0:
        raise all_zero()
    return math.sqrt(cost / total)
