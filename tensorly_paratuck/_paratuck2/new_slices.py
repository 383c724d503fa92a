"""The weights of new slices, with a model's shared factors held."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._fitting.scaling import Scaling
from .._formats.tensors import DedicomTensor
from .._input.arrays import converted
from .._optimize.loss import Terms
from . import restarts, weights
from .factors import Factors
from .objective import Objective

CANDIDATES, SWEEPS = 8, 8  # for each slice; the descent that follows only polishes the best


class FittedWeights(NamedTuple):
    """As ``init``: the weights (R, M) and (S, M) of other slices under the same shared factors."""

    G: Array
    H: Array


def project(model: Any, solve: Callable[..., Any]) -> Any:
    fixed = {"A": model.A, "F": model.F}
    if isinstance(model, DedicomTensor):
        return solve("dedicom", fixed=fixed, init=FittedWeights(model.G, model.G))
    shared = model.G.shape == model.H.shape and bool((model.G == model.H).all())
    init = FittedWeights(model.G, model.H)
    return solve("paratuck2", fixed=fixed | {"B": model.B}, shared_weights=shared, init=init)


def start(init: FittedWeights, objective: Objective, terms: Terms, scaling: Scaling) -> Factors:
    """Each slice takes the best of its closed form and of the fitted weights that suit it."""
    data, structure = objective.data, objective.structure
    like, K = data.stack.like, data.stack.shape[0]
    G, H = (converted(M, like, "the model").mT for M in init)
    zeros = {"G": xp.zeros((K, G.shape[1]), like), "H": xp.zeros((K, H.shape[1]), like)}
    factors = Factors.of(scaling.known | zeros)
    target = objective.target(factors, {}, terms.bounds)

    def better(old: Factors, new: Factors) -> Factors:
        new = weights.swept(new, target, structure=structure, sweeps=SWEEPS)
        return weights.keep_better(old, new, target)

    factors = better(factors, restarts.closed_form(factors, target, structure=structure))
    if len(G) == K:  # these may be the model's own slices
        factors = better(
            factors, Factors.of(scaling.known | scaling.inward({"G": G, "H": H}, balance=False))
        )
    for first in range(min(CANDIDATES, len(G))):
        pool = (
            G[None, first::CANDIDATES] / abs(G).max(),
            H[None, first::CANDIDATES] / abs(H).max(),
        )
        factors = better(factors, restarts.borrowed(factors, target, *pool, structure=structure))
    return factors
