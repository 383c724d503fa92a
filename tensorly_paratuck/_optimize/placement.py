"""Placing a start: the same model, in the order, signs and scales that suit its restrictions.

A start finds components in any order and at any scale. Overwriting or projecting their entries as
they are would destroy it. So the components are first reordered. Then come the scales of the core's
rows and columns, those of the slices, and those of each factor's vectors. Each of these moves keeps
what the earlier ones have settled, so a start that can meet its known entries exactly does.
"""

from dataclasses import replace

import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import (
    TIE,
    abs2,
    flatten,
    one_if_zero,
    phase,
)
from .line_scales import Evidence, evidence_of, line_scales
from .loss import Terms
from .objective import Factors, Named
from .ordering import distances, ordered, strain
from .scalings import rescaled
from .terms import Constraint, Frame
from .trees import chosen

RESCALINGS, SETTLED = 200, 1e-4  # towards a set that is no cone; the descent does the rest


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
    evidence = evidence_of(core, wanted, float(name in terms.bounds.signs))
    return structure.core_scaled(factors, *line_scales(evidence, tied=structure.has_one_mode))


def _slices_scaled(factors: Factors, terms: Terms, known: Named) -> Factors:
    """Each slice has a sign of its own, and may trade scale between two factors.

    Without known entries, the weights are guessed to keep their signs, or else to change little
    from one slice to the next. The terms across the slices judge those guesses.
    """
    structure = terms.structure
    names = [name for name in structure.PER_SLICE if name not in structure.twins]
    acting = [(name, term) for name, term in structure.terms if name in names]
    across = [(name, term) for name, term in acting if not term.entrywise]
    hints = [(name, term) for name, term in acting if term.signed or not term.entrywise]
    parts = []
    for name in (name for name in names if name in known or name in dict(hints)):
        M = getattr(factors, name)
        hinted = sum(term.chosen(M.shape[-1]) for other, term in hints if other == name) > 0
        evidence = evidence_of(M, known.get(name, 0 * M), xp.asarray(hinted, M.real))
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
    best = scaled(line_scales(joined, tied=False)[0])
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
    # With the per-slice factors next, ties call for no roots of a scale, which a sign would lack.
    order = "".join(dict.fromkeys(carrier + structure.PER_SLICE + "".join(structure.sides)))
    scales = _term_scales(factors, terms, name)
    if name in known:
        M = getattr(factors, name)
        scales = tl.where((known[name] != 0).any(-2), _scales(M, known[name]), scales)
    return rescaled(held, factors, carrier, scales, order)


def _term_scales(factors: Factors, terms: Terms, name: str) -> Array:
    """(n, R): the signs that suit a factor's constraints, and the sizes if any depends on those."""
    view, frame = terms.structure.view(factors, name), terms.frames.get(name, Frame(()))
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
    for term in (term for term in acting if not term.scale_free):
        scales = _sized(term, view.vectors[0] * (frame.rows * frame.unit), frame.present[0], scales)
    return scales


def _sized(term: Constraint, vectors: Array, present: Array, scales: Array) -> Array:
    """Scales (n, R) for a set that is no cone, by projecting on it and on the vectors in turn."""
    axes = tuple(range(1, vectors.ndim - 1))
    for _ in range(RESCALINGS):
        scaled = vectors * scales.reshape((len(scales), *[1] * len(axes), -1))
        products = (scaled.conj() * term.projection(scaled, present)).real.sum(axes)
        changes = one_if_zero(products) / one_if_zero(abs2(scaled).sum(axes) * (products != 0))
        scales = scales * changes
        if float(abs(changes - 1).max()) < SETTLED:
            break
    return scales


@xp.stage
def _scales(M: Array, known: Array) -> Array:
    """What brings each column of M to the size and sign of the known entries other than zero."""
    sizes = one_if_zero(abs2(known).sum(-2)) / one_if_zero((abs2(M) * (known != 0)).sum(-2))
    return sizes**0.5 * phase((M.conj() * known).sum(-2))
