"""ParaTuck-2's squared error as a quadratic in each factor, for the column-wise step."""

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, flatten, kron, outer, stack_rows
from . import weights
from .factors import Factors, Structure, cores
from .gauss_newton import grams_of


@xp.stage
def mode_gram(factors: Factors, W: Array | None, *, name: str, structure: Structure) -> Array:
    """The Gram matrix of each row of A or B, or without weights W (K, I, J) one for all rows."""
    if W is None:
        gram = grams_of(factors, {}, structure.tied_modes).rows[name][:, None]
    else:
        M = cores(factors)
        sides = {"A": (W, factors.B[:, None] @ M.mT), "B": (W.mT, factors.A[:, None] @ M)}
        gram = sum(_weighted_gram(*sides[side]) for side in sorted(structure.with_twins(name)))
    # The changes on the two sides of a tie may add up, and ‖x + y‖² ≤ 2 ‖x‖² + 2 ‖y‖².
    return 2 * gram if structure.tied_modes else gram


def _weighted_gram(W: Array, design: Array) -> Array:
    """Σ w_kij conj(z_kj) z_kjᵀ for each i, from W (K, I, J) and the rows z of (n, K, J, R)."""
    n, _, _, R = design.shape
    products = stack_rows(flatten(outer(design.conj(), design)))
    return (xp.asarray(stack_rows(W.mT).mT, design) @ products).reshape((n, -1, R, R))


@xp.stage
def core_quadratic(
    factors: Factors, target: weights.Target, *, name: str, structure: Structure
) -> tuple[Array, Array]:
    """The Gram matrices of F, G or H, and the negative gradient."""
    if name != "F":
        return weights.quadratic(factors, name, target, structure.tied_weights)
    residual = weights.residual(factors, cores(factors), target)
    gradient = (outer(factors.G, factors.H).conj() * residual).sum(1)
    return _interaction_gram(factors, target)[:, None], structure.symmetrised(gradient)


def _interaction_gram(factors: Factors, target: weights.Target) -> Array:
    """(n, R S, R S)."""
    gh = flatten(outer(factors.G, factors.H))
    if target.weights is None:
        return kron(target.gram_a, target.gram_b) * (adjoint(gh) @ gh)
    (n, K, size), (_, R, S) = gh.shape, factors.F.shape
    rows, columns = (flatten(outer(M.conj(), M))[:, None] for M in (factors.A, factors.B))
    metrics = (rows.mT @ xp.asarray(target.weights, gh) @ columns).reshape((n, K, R, R, S, S))
    return (metrics.swapaxes(3, 4).reshape((n, K, size, size)) * outer(gh.conj(), gh)).sum(1)
