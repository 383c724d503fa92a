"""Placing a start: the same model, in the order, signs and scales that suit its restrictions.

A start finds components in any order and at any scale. Overwriting or projecting their entries as
they are would destroy it. So the components are first reordered. Then come the scales of the core's
rows and columns, those of the slices, and those of each factor's vectors. Each of these moves keeps
what the earlier ones have settled, so a start that can meet its known entries exactly does.
"""

from dataclasses import replace
from typing import NamedTuple

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TIE,
    TINY,
    abs2,
    adjoint,
    diagonal,
    diagonal_matrix,
    flatten,
    one_if_zero,
    phase,
    strongest,
)
from .loss import Terms
from .objective import Factors, Named
from .ordering import distances, ordered, strain
from .scalings import rescaled
from .terms import Constraint
from .trees import chosen

HINT = 1e-3  # the weight of the sign that a term suggests, beside that of a known entry
SQUARINGS = 6  # of a matrix, which are 64 steps of a power iteration
RESCALINGS = 10  # towards a set that is no cone; the descent does the rest


class Evidence(NamedTuple):
    """For each entry of a matrix, what it should be multiplied by."""

    phases: Array  # the sign or phase, times the confidence in it
    logs: Array  # the logarithm of the size
    weights: Array  # the confidence in that


def placed(factors: Factors, terms: Terms, known: Named, in_order: bool = False) -> Factors:
    """Nearly the same models, with the ``known`` entries in place and within their bounds."""
    structure = terms.structure
    if not known and not structure.terms:
        return factors
    if not in_order:
        factors = ordered(factors, terms, known)
    factors = _slices_scaled(_core_scaled(factors, terms, known), terms, known)

    settled = {structure.pairing}
    signed = [name for name, term in structure.terms if term.signed]
    for name in dict.fromkeys([*sorted(structure.fixed), *sorted(known), *sorted(signed)]):
        if name not in settled:
            factors = _vectors_scaled(factors, terms, known, name, settled)
            settled |= structure.with_twins(name)
    return _overwritten(factors, terms, known)


def _overwritten(factors: Factors, terms: Terms, known: Named) -> Factors:
    """A bound reflects the entries that break it, since a zero could be slow to grow again."""
    movable, signs = terms.bounds
    values = {}
    for name in {*known, *signs}:
        M = getattr(factors, name)
        if name in signs:
            M = tl.where(signs[name] > 0, abs(M), M)
        values[name] = known[name] + M * movable.get(name, 0.0) if name in known else M
    return terms.structure.tied(factors._replace(**values))


def _core_scaled(factors: Factors, terms: Terms, known: Named) -> Factors:
    structure, name = terms.structure, terms.structure.pairing
    if name not in known and name not in terms.bounds.signs:
        return factors
    core = structure.pairs(getattr(factors, name))
    wanted = structure.pairs(known[name]) if name in known else 0 * core
    evidence = _evidence(core, wanted, float(name in terms.bounds.signs))
    return structure.core_scaled(factors, *_line_scales(evidence, tied=structure.has_one_mode))


def _slices_scaled(factors: Factors, terms: Terms, known: Named) -> Factors:
    """Each slice has a sign of its own, and may trade scale between two factors.

    Without known entries, the weights are guessed to keep their signs, or else to change little
    from one slice to the next. The terms across the slices judge those guesses.
    """
    structure = terms.structure
    names = [name for name in structure.PER_SLICE if name not in structure.twins]
    acting = [(name, term) for name, term in structure.terms if name in names]
    across = [(name, term) for name, term in acting if not term.entrywise]
    hinted = {name for name, term in acting if term.signed or not term.entrywise}
    parts = []
    for name in (name for name in names if name in known or name in hinted):
        M = getattr(factors, name)
        evidence = _evidence(M, known.get(name, 0 * M), float(name in hinted))
        # The second factor is divided by the slice's scale.
        inverted = Evidence(evidence.phases.conj(), -evidence.logs, evidence.weights)
        parts.append(evidence if name == names[0] else inverted)
    if not parts:
        return factors

    def scaled(scales: Array) -> Factors:
        return structure.slices_scaled(
            factors, scales if structure.trades_scale else _signs(scales)
        )

    joined = Evidence(*(tl.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
    best = scaled(_line_scales(joined, tied=False)[0])
    if not across or any(name in names for name, _ in structure.pinned):
        return best

    def cost(guess: Factors) -> Array:
        costs = (strain(term, getattr(guess, name), terms.frames[name]) for name, term in acting)
        return sum(flatten(part).sum(-1) for part in costs)

    name, term = across[0]
    continued = term.in_order(_continued(term.in_order(getattr(factors, name))), back=True)[..., 0]
    for guess in (scaled(continued if name == names[0] else continued.conj()), factors):
        best = chosen(cost(guess) < cost(best) + TIE, guess, best)
    return best


def _continued(M: Array) -> Array:
    """The phases (n, K, 1) that turn each row of M (n, K, R) towards the one before."""
    turns = phase(xp.dot(M[:, 1:], M[:, :-1]))
    return tl.concatenate([1 + 0 * M[:, :1, 0], turns], axis=1).cumprod(1)[..., None]


@xp.stage
def _signs(phases: Array) -> Array:
    """The nearest signs, once any phase that all share is taken out."""
    return phase((phases / phase((phases**2).sum(-1, keepdims=True)) ** 0.5).real)


def _vectors_scaled(
    factors: Factors, terms: Terms, known: Named, name: str, settled: set[str]
) -> Factors:
    """With one factor's vectors scaled, as far as that leaves the ``settled`` ones as they are."""
    structure = terms.structure
    held = replace(
        structure,
        pinned=frozenset(pair for pair in structure.pinned if pair[0] in settled),
        terms=tuple(pair for pair in structure.terms if pair[0] in settled),
    )
    carrier = structure.DERIVED.get(name, name)
    order = carrier + structure.NAMES.replace(carrier, "").replace(structure.CORE, "")
    scales = _term_scales(factors, terms, name)
    if name in known:
        M = getattr(factors, name)
        scales = tl.where((known[name] != 0).any(-2), _scales(M, known[name]), scales)
    return rescaled(held, factors, carrier, scales, order)


def _term_scales(factors: Factors, terms: Terms, name: str) -> Array:
    """(n, R): the signs that suit a factor's constraints, and the sizes if any depends on those."""
    view, frame = terms.structure.view(factors, name), terms.frames.get(name)
    acting = [term for other, term in terms.structure.of_kind(Constraint) if other == name]
    axes = tuple(range(1, view.vectors[0].ndim - 1))
    votes = 0 * view.rests[0].sum(axes)
    for term in (term for term in acting if term.signed):
        for at, (M, rest) in enumerate(zip(view.vectors, view.rests, strict=True)):
            kept, negated = distances(term, M, frame, at)
            votes = votes + ((negated - kept + TIE) * abs2(M).sum(-2, keepdims=True) * rest).sum(
                axes
            )
    scales = xp.asarray(phase(votes), view.vectors[0])
    for term in [term for term in acting if not term.scale_free] * RESCALINGS:
        V = view.vectors[0] * (frame.rows * frame.unit) * scales.reshape(view.rests[0][:, :1].shape)
        products = (V.conj() * term.projection(V, frame.present[0])).real.sum(axes)
        scales = scales * tl.where(products > 0, products / (abs2(V).sum(axes) + TINY**2), 1.0)
    return scales


@xp.stage
def _scales(M: Array, known: Array) -> Array:
    """What brings each column of M to the size and sign of the known entries other than zero."""
    sizes = one_if_zero(abs2(known).sum(-2)) / one_if_zero((abs2(M) * (known != 0)).sum(-2))
    return sizes**0.5 * phase((M.conj() * known).sum(-2))


@xp.stage
def _evidence(M: Array, known: Array, positive: float) -> Evidence:
    """From the known entries other than zero, and from a hint that the others are ``positive``."""
    products = M.conj() * known
    weights = abs(products) / (abs(products).sum(-2, keepdims=True) + TINY**2)
    hints = M.conj() * abs(M) / (abs2(M).sum(-2, keepdims=True) + TINY**2)
    logs = tl.log(one_if_zero(abs(known))) - tl.log(one_if_zero(abs(M)))
    return Evidence(phase(products) * weights + HINT * positive * hints, logs, weights)


@xp.stage
def _line_scales(evidence: Evidence, *, tied: bool) -> tuple[Array, Array]:
    """Scales u of the rows and v of the columns, such that u_i v_j follows the evidence."""
    phases, logs, weights = evidence
    weighted_logs = weights * logs
    if tied:
        phases, weights, weighted_logs = (M + M.mT for M in (phases, weights, weighted_logs))
    (u, v), (x, y) = _line_phases(phases), _line_logs(weights, weighted_logs)
    if not tied:
        return u * tl.exp(x), v * tl.exp(y)
    # Both sides have found the same scales, except for a factor c on one and 1 / c on the other.
    scales = (v * (u / v) ** 0.5 if xp.is_complex(u) else v) * tl.exp((x + y) / 2)
    return scales, scales


def _line_phases(E: Array) -> tuple[Array, Array]:
    """By the leading singular vectors of the evidence, within each set of connected entries."""
    links = adjoint(E) @ (E / (abs(E).sum(-1, keepdims=True) + TINY))

    def squared(links: Array) -> Array:
        sizes = (diagonal(links).real + TINY) ** -0.5
        links = links * sizes[..., None] * sizes[..., None, :]
        return links @ links

    links = xp.repeat(SQUARINGS, squared, links)
    # Each column takes its phase from the first one to which it is connected.
    connected = xp.asarray(abs(links) > TIE * xp.largest(abs(links)), abs(links))
    v = phase((links * strongest(connected)).sum(-1)).conj()
    return phase((E @ v.conj()[..., None])[..., 0]), v


def _line_logs(weights: Array, weighted_logs: Array) -> tuple[Array, Array]:
    """The weighted least squares of x_i + y_j ≈ logs_ij, with x eliminated."""
    totals = weights.sum(-1, keepdims=True) + TINY
    means = weighted_logs.sum(-1, keepdims=True) / totals
    laplacian = diagonal_matrix(weights.sum(-2)) - weights.mT @ (weights / totals)
    ridge = TIE**2 * xp.eye(weights.shape[-1], weights)  # since x may take any share of y
    y = xp.solve(laplacian + ridge, (weighted_logs - weights * means).sum(-2)[..., None])
    return (means - weights @ y / totals)[..., 0], y[..., 0]
