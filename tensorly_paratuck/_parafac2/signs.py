"""Positive weights wherever their signs do not matter."""

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import TIE, polar
from .._storage.batches import Batch, by_batch
from .factors import Factors
from .objective import evaluated
from .projections import imputed, refilled
from .structure import Structure


@xp.stage
def unsigned(batches: tuple[Batch, ...], factors: Factors, negligible: float) -> Factors:
    """Positive weights in each slice that fits as well with them."""

    def costs(factors: Factors) -> Array:
        return evaluated(batches, factors, None, structure=Structure()).residual.costs

    A, B = factors.A, factors.B[:, None]
    turns = polar((B * A[:, :, None]) @ (B * abs(A)[:, :, None]).mT)
    positive = factors._replace(A=abs(A), P=factors.turned(turns))
    positive = imputed(batches, refilled(batches, positive))
    slack = 100 * negligible / A.shape[1]
    take = (costs(positive) <= costs(factors) * (1 + TIE**1.5) + slack)[..., None]
    parts = zip(by_batch(take[..., None], batches), positive.P, factors.P, strict=False)
    held = tuple(P if P is None else tl.where(mark, new, P) for mark, new, P in parts)
    return factors._replace(A=tl.where(take, abs(A), A), P=held)
