"""ParaTuck-2's Gauss-Newton system, from the Kronecker structure of the Jacobian.

The unknowns are Aᴴ ΔA, Bᴴ ΔB, ΔF and each slice's weights. With weighted entries the gradient is
exact, and the matrix gives each row and column its average weight.
"""

from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.model import Point
from .._fitting.steps import normal_equations as system
from .._linalg import adjoint, flatten, kron, outer, stack_rows, times_right
from .factors import Factors, Structure, cores
from .weights import bending, tangents


class Grams(NamedTuple):
    """The products that the system shares with the preconditioner, which is its diagonal."""

    a: Array  # AᴴA, with the rows weighted
    b: Array
    M: Array  # the cores
    aM: Array
    Mb: Array
    rows: dict[str, Array]  # the Gauss-Newton matrix of one row of A, and of B


def grams_of(factors: Factors, shares: tuple[Array, Array] | None, tied: bool) -> Grams:
    A, B, M, (rows, columns) = factors.A, factors.B, cores(factors), shares or (None, None)
    a = adjoint(A if rows is None else rows * A) @ A
    b = adjoint(B if columns is None else columns * B) @ B
    aM, Mb = a[:, None] @ M, times_right(M, b.mT)
    by_row = adjoint(stack_rows(M.mT)) @ stack_rows(Mb.mT)
    by_column = adjoint(stack_rows(M)) @ stack_rows(aM)
    return Grams(a, b, M, aM, Mb, {"A": by_row + by_column if tied else by_row, "B": by_column})


@xp.stage
def step(
    point: Point, damping: Array, shares: tuple[Array, Array] | None, *, structure: Structure
) -> tuple[Factors, Array]:
    (_, _, F, G, H), negative_gradient = point.factors, point.negative_gradient._asdict()
    (_, R, S), (rows, columns) = F.shape, shares or (None, None)
    gram_a, gram_b, M, aM, Mb, grams = grams_of(point.factors, shares, structure.tied_modes)
    metric, gh = kron(gram_a, gram_b), outer(G, H)
    parts = _between_shared(M, aM, Mb, gh)
    if structure.tied_modes:
        parts = {"AA": parts["AB"] + adjoint(parts["AB"]), "AF": parts["AF"] + parts["BF"]}

    shared, blocks = [name for name in structure.moving if name in "ABF"], []
    for name in shared:
        value, rhs = getattr(point.factors, name), negative_gradient[name]
        free = structure.free(name, value, rhs)
        if name == "F":
            gram = metric * (adjoint(flatten(gh)) @ flatten(gh))
            block, parts["FF"] = system.small_block(gram, rhs, free, damping, structure.symmetric)
        else:
            share = rows if name == "A" else columns
            block = system.tall_block(value, grams[name], rhs, free, damping, share)
        blocks.append(block)
    coupling = system.coupled(shared, parts, {"A": R * R, "B": S * S, "F": R * S}, F)
    own = [name for name in structure.moving if name in "GH"]
    per_slice = _per_slice(point, own, shared, (metric, aM, Mb, gh), structure) if own else None
    steps, predicted = system.gauss_newton_step(blocks, coupling, per_slice, damping)
    found = dict(zip(shared, steps, strict=False))
    found |= {name: steps[-1][..., :R] if name == "G" else steps[-1][..., -S:] for name in own}
    return Factors(*map(found.get, "ABFGH")), predicted


def _between_shared(M: Array, aM: Array, Mb: Array, gh: Array) -> dict[str, Array]:
    n, _, R, S = M.shape

    def over_slices(first: Array, second: Array) -> Array:
        return (adjoint(flatten(first)) @ flatten(second)).reshape((n, R, S, R, S))

    AF = tl.einsum("nrsps->nprs", over_slices(Mb, gh))[:, :, :, None]
    BF = tl.einsum("nrsrq->nqsr", over_slices(aM, gh))[..., None]
    return {
        "AB": tl.einsum("nrqps->nprqs", over_slices(M, M)).reshape((n, R * R, S * S)),
        "AF": (AF * xp.eye(R, M)[:, None, :, None]).reshape((n, R * R, R * S)),
        "BF": (BF * xp.eye(S, M)[:, None, None]).reshape((n, S * S, R * S)),
    }


def _per_slice(
    point: Point, own: list[str], shared: list[str], terms: tuple[Array, ...], structure: Structure
) -> system.Weights:
    (metric, aM, Mb, gh), factors = terms, point.factors
    if structure.tied_weights:
        Z = (tangents(factors, "G") + tangents(factors, "H")).conj()
    else:
        Z = tl.concatenate([tangents(factors, name) for name in own], axis=2).conj()
    shape = (*Z.shape[:3], -1)
    ZQ = times_right(flatten(Z), metric)
    parts = {
        "A": (stack_rows(Z) @ Mb.mT).reshape(shape),
        "B": (stack_rows(Z.mT) @ aM).reshape(shape),
        "F": ZQ * flatten(gh)[:, :, None],
    }
    parts["A"] = parts["A"] + parts["B"] if structure.tied_modes else parts["A"]
    gram = ZQ @ adjoint(flatten(Z))
    gram = gram + bending(factors.F, point.residual) if structure.tied_weights else gram
    rhs_of, free = [getattr(point.negative_gradient, name) for name in own], True
    if structure.non_negative & set(own):
        pairs = zip(own, rhs_of, strict=True)
        marks = [xp.isfinite(g) & structure.free(n, getattr(factors, n), g) for n, g in pairs]
        free = tl.concatenate(marks, axis=-1)
    coupling = [parts[name] for name in shared]
    return system.Weights(gram, coupling, tl.concatenate(rhs_of, axis=-1), free)
