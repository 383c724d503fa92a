"""ParaTuck-2 as a least-squares problem. DEDICOM and shared weights tie some of its factors."""

from dataclasses import dataclass
from functools import cached_property

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._data.slices import Slices, observed_shares
from .._formats.structure import Factors, Structure
from .._linalg import adjoint, flatten, kron, outer, stack_rows
from . import weights
from .loop import Point, moved
from .normal_equations import (
    Block,
    Weights,
    block_matrix,
    gauss_newton_step,
    small_block,
    tall_block,
)


@dataclass(frozen=True)
class ParaTuck2Problem:
    """Minimise Σ ‖T_k − A diag(g_k) F diag(h_k) Bᵀ‖² over the observed entries."""

    data: Slices
    structure: Structure

    @property
    def mask(self) -> Array | None:
        return getattr(self.data, "mask", None)

    @cached_property
    def shares(self) -> tuple[Array, Array] | None:
        tied = self.structure.tied_modes
        return None if self.mask is None else observed_shares(self.mask, tied=tied)

    def measure(self, factors: Factors) -> Point:
        summary = self.data.summarise(factors.A, weights.cores(factors), factors.B)
        return Point(factors, summary.cost, summary)

    def settle(self, factors: Factors, restart: bool) -> Point:
        A, B, structure = factors.A, factors.B, self.structure
        goal = weights.target(self.data.core(A, B), self.mask, A, B)
        factors = weights.reweigh(factors, goal, structure=structure)
        if restart:
            fresh = weights.closed_form(factors, goal, structure=structure)
            for _ in range(2):
                fresh = weights.reweigh(fresh, goal, structure=structure)
            factors = weights.keep_better(factors, fresh, goal)
        return self.measure(factors)

    def propose(self, point: Point, damping: Array) -> tuple[Factors, Array]:
        return _propose(point, damping, self.shares, structure=self.structure)

    def moved(self, factors: Factors, step: Factors) -> Factors:
        return moved(factors, step, structure=self.structure)


@xp.stage
def _propose(
    point: Point, damping: Array, shares: tuple[Array, Array] | None, *, structure: Structure
) -> tuple[Factors, Array]:
    blocks, coupling, per_slice = normal_equations(point, damping, shares, structure)
    steps, weight_step, promise = gauss_newton_step(blocks, coupling, per_slice, damping)
    R, S = point.factors.F.shape[1:]
    G, H = weight_step[..., :R], weight_step[..., -S:]
    return Factors(steps[0], steps[-2], steps[-1], G, H), promise


def normal_equations(
    point: Point, damping: Array, shares: tuple[Array, Array] | None, structure: Structure
) -> tuple[list[Block], Array, Weights]:
    """The Gauss-Newton system, from the Kronecker structure of the Jacobian.

    The unknowns are x = Aᴴ ΔA, y = Bᴴ ΔB and ΔF. With a mask the gradient is exact, and the
    matrix treats each row and column as observed in its average share of the slices.
    """
    (A, B, F, G, H), (_, left, right, residual) = point.factors, point.summary
    n, R, S = F.shape
    rows, columns = shares or (None, None)
    gram_a = adjoint(A if shares is None else rows * A) @ A
    gram_b = adjoint(B if shares is None else columns * B) @ B
    metric = kron(gram_a, gram_b)
    gh = outer(G, H)
    M = gh * F[:, None]
    aM, Mb = gram_a[:, None] @ M, (stack_rows(M) @ gram_b.mT).reshape(M.shape)

    def over_slices(first: Array, second: Array) -> Array:
        return (adjoint(flatten(first)) @ flatten(second)).reshape((n, R, S, R, S))

    xy = tl.einsum("nrqps->nprqs", over_slices(M, M)).reshape((n, R * R, S * S))
    xF = tl.einsum("nrsps->nprs", over_slices(Mb, gh))[:, :, :, None]
    xF = (xF * xp.eye(R, F)[:, None, :, None]).reshape((n, R * R, R * S))
    yF = tl.einsum("nrsrq->nqsr", over_slices(aM, gh))[..., None]
    yF = (yF * xp.eye(S, F)[:, None, None]).reshape((n, S * S, R * S))
    FF = metric * (adjoint(flatten(gh)) @ flatten(gh))
    rows_a = adjoint(stack_rows(M.mT)) @ stack_rows(Mb.mT)
    rows_b = adjoint(stack_rows(M)) @ stack_rows(aM)

    by_g, by_h = weights.tangents(point.factors, "G"), weights.tangents(point.factors, "H")
    Z = (by_g + by_h if structure.tied_weights else tl.concatenate([by_g, by_h], axis=2)).conj()
    per_weight = (*Z.shape[:3], -1)
    ZQ = weights.times_metric(flatten(Z), metric[:, None])
    wx = (stack_rows(Z) @ Mb.mT).reshape(per_weight)
    wy = (stack_rows(Z.mT) @ aM).reshape(per_weight)
    wF = ZQ * flatten(gh)[:, :, None]
    descent = (flatten(Z) @ flatten(residual)[..., None])[..., 0]

    pull = (gh.conj() * residual).sum(1)
    pull = (pull + pull.mT) / 2 if structure.symmetric else pull
    free = structure.free
    block_f, FF = small_block(FF, pull, free("F", F, pull), damping, structure.symmetric)
    if structure.tied_modes:
        both = left + right
        blocks = [tall_block(A, rows_a + rows_b, both, free("A", A, both), damping, rows), block_f]
        coupling = block_matrix([[xy + adjoint(xy), xF + yF], [adjoint(xF + yF), FF]])
        shared = [wx + wy, wF]
    else:
        blocks = [
            tall_block(A, rows_a, left, free("A", A, left), damping, rows),
            tall_block(B, rows_b, right, free("B", B, right), damping, columns),
            block_f,
        ]
        xx, yy = xp.zeros((n, R * R, R * R), F), xp.zeros((n, S * S, S * S), F)
        coupling = block_matrix(
            [[xx, xy, xF], [adjoint(xy), yy, yF], [adjoint(xF), adjoint(yF), FF]]
        )
        shared = [wx, wy, wF]
    movable = _free_weights(G, H, descent, structure)
    gram = ZQ @ adjoint(flatten(Z))
    if structure.tied_weights:
        gram = gram + weights.bending(F, residual)
    return blocks, coupling, Weights(gram, shared, descent, movable)


def _free_weights(G: Array, H: Array, descent: Array, structure: Structure) -> Array | bool:
    if not {"G", "H"} & (structure.fixed | structure.non_negative):
        return True
    R = G.shape[-1]
    parts = [("G", G, descent[..., :R]), ("H", H, descent[..., R:])]
    parts = parts[:1] if structure.tied_weights else parts
    return tl.concatenate([xp.isfinite(p[1]) & structure.free(*p) for p in parts], axis=-1)
