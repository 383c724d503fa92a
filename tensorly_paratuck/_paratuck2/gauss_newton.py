"""ParaTuck-2's Gauss-Newton system, from the Kronecker structure of the Jacobian.

The unknowns are Aᴴ ΔA, Bᴴ ΔB, ΔF and each slice's weights. With weighted entries the gradient is
exact, and the matrix gives each row and column its average weight.

Slice k is A M_k Bᵀ with the core M_k = F ∘ g_k h_kᵀ. So a change Z of a core has the squared norm
⟨Z, a Z bᵀ⟩, where a = AᴴA and b = BᴴB. See ``normal_equations`` for how the system is solved.
"""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import adjoint, flatten, kron, outer, stack_rows, times_right
from .._optimize import normal_equations as system
from .._optimize.objective import Named, Point
from .factors import Factors, Structure, cores
from .weights import residual_curvature, tangents


class Grams(NamedTuple):
    """The products that the system shares with the preconditioner, which is its diagonal."""

    a: Array  # AᴴA with the rows weighted, (n, R, R)
    b: Array  # BᴴB likewise, (n, S, S)
    M: Array  # the cores, (n, K, R, S)
    aM: Array  # a M_k
    Mb: Array  # M_k bᵀ
    rows: dict[str, Array]  # the Gauss-Newton matrix of one row of A, and of B


def grams_of(factors: Factors, shares: Named, tied_modes: bool) -> Grams:
    """``shares`` has the mean weight of each row of A and of B, if the entries have weights."""
    A, B = factors.A, factors.B
    a = adjoint(shares.get("A", 1.0) * A) @ A
    b = adjoint(shares.get("B", 1.0) * B) @ B
    M = cores(factors)
    aM = a[:, None] @ M
    Mb = times_right(M, b.mT)
    row_of_a = adjoint(stack_rows(M.mT)) @ stack_rows(Mb.mT)
    row_of_b = adjoint(stack_rows(M)) @ stack_rows(aM)
    if tied_modes:
        row_of_a = row_of_a + row_of_b
    return Grams(a, b, M, aM, Mb, {"A": row_of_a, "B": row_of_b})


@xp.stage
def step(
    point: Point, damping: Array, shares: Named, *, structure: Structure
) -> tuple[Factors, Array]:
    """The step under a damping (n,), and the fall in cost (n,) that it predicts."""
    factors = point.factors
    grams = grams_of(factors, shares, structure.tied_modes)
    metric = kron(grams.a, grams.b)  # of a vectorised core
    gh = outer(factors.G, factors.H)
    parts = _between_shared(grams, gh, structure.tied_modes)
    blocks = {
        name: system.tall_block(point, name, grams.rows[name], damping, shares.get(name))
        for name in structure.moving
        if name in "AB"
    }
    if "F" in structure.moving:
        gram = metric * (adjoint(flatten(gh)) @ flatten(gh))
        blocks["F"], parts["FF"] = system.small_block(
            point, "F", gram, damping, structure.symmetric
        )
    weights = _per_slice(point, grams, metric, gh, structure)
    steps, predicted = system.gauss_newton_step(point, blocks, parts, weights, damping)
    return Factors(*map(steps.get, "ABFGH")), predicted


def _between_shared(grams: Grams, gh: Array, tied_modes: bool) -> dict[str, Array]:
    """The blocks that couple Aᴴ ΔA (R² unknowns), Bᴴ ΔB (S²) and ΔF (R S), by pairs of names."""
    M = grams.M
    n, _, R, S = M.shape

    def over_slices(first: Array, second: Array) -> Array:
        """Σ conj(first_k) ⊗ second_k."""
        return (adjoint(flatten(first)) @ flatten(second)).reshape((n, R, S, R, S))

    AB = tl.einsum("nrqps->nprqs", over_slices(M, M)).reshape((n, R * R, S * S))
    AF = tl.einsum("nrsps->nprs", over_slices(grams.Mb, gh))[:, :, :, None]
    AF = (AF * xp.eye(R, M)[:, None, :, None]).reshape((n, R * R, R * S))
    BF = tl.einsum("nrsrq->nqsr", over_slices(grams.aM, gh))[..., None]
    BF = (BF * xp.eye(S, M)[:, None, None]).reshape((n, S * S, R * S))
    if tied_modes:
        return {"AA": AB + adjoint(AB), "AF": AF + BF}
    return {"AB": AB, "AF": AF, "BF": BF}


def _per_slice(
    point: Point, grams: Grams, metric: Array, gh: Array, structure: Structure
) -> system.Weights | None:
    """The part of the system for the m moving weights of each slice: g, and then h."""
    factors = point.factors
    names = [name for name in structure.moving if name in "GH"]
    if not names:
        return None
    # Z holds the conjugate derivatives of the cores, (n, K, m, R, S).
    if structure.tied_weights:
        Z = (tangents(factors, "G") + tangents(factors, "H")).conj()
    else:
        Z = tl.concatenate([tangents(factors, name) for name in names], axis=2).conj()
    Z_metric = times_right(flatten(Z), metric)
    gram = Z_metric @ adjoint(flatten(Z))
    if structure.tied_weights:
        gram = gram + residual_curvature(factors.F, point.residual)

    shape = (*Z.shape[:3], -1)
    with_shared = {
        "A": (stack_rows(Z) @ grams.Mb.mT).reshape(shape),
        "B": (stack_rows(Z.mT) @ grams.aM).reshape(shape),
        "F": Z_metric * flatten(gh)[:, :, None],
    }
    if structure.tied_modes:
        with_shared["A"] = with_shared["A"] + with_shared["B"]
    gradients = {name: getattr(point.negative_gradient, name) for name in names}
    return system.Weights(gram, with_shared, gradients)
