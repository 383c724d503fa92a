"""Bringing a start into the order, scales and signs that its known entries and constraints ask for.

A start finds components in any order and at any scale. Overwriting their entries as they are would
destroy it, so first each component goes to the place that suits it best, at the scale that does.
"""

from dataclasses import replace

import numpy as np
import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import balanced
from .._backend import Array
from .._linalg import TINY, abs2, one_if_zero, phase
from .loss import Terms
from .objective import Factors, Named
from .scalings import rescaled
from .structure import Structure
from .terms import Constraint

ORDERS = 30  # from which rows and columns are assigned in turn, to match a known core
ALTERNATIONS = 3  # between rows and columns, for their order and for their scales


def conformed(factors: Factors, terms: Terms, known: Named) -> Factors:
    """Nearly the same models with the ``known`` entries in place, and within their bounds."""
    structure, bounds = terms.structure, terms.bounds
    names = {*known, *(name for name, term in structure.terms if term.signed)}
    names &= set(structure.NAMES)
    spare = [name for name in structure.NAMES if name not in {*names, structure.CORE}]
    order = "".join([*sorted(names - {structure.CORE}), *spare])
    for name in sorted(names - structure.twins.keys(), key=lambda name: name == structure.CORE):
        factors = _scaled(factors, name, _target(factors, name, terms, known), structure, order)

    values = {}
    for name in names:
        M = getattr(factors, name)
        if name in bounds.signs:
            M = tl.where(bounds.signs[name] > 0, abs(M), M)
        values[name] = known[name] + M * bounds.movable.get(name, 0.0) if name in known else M
    return structure.tied(factors._replace(**values))


def _target(factors: Factors, name: str, terms: Terms, known: Named) -> Array:
    """What a factor should resemble: its known entries, or else its constrained self."""
    M = getattr(factors, name)
    target = 0 * M
    for own, term in terms.structure.of_kind(Constraint):
        if own == name and term.signed:
            first, second = _distances(term, M, 1 + 0 * M[0, :, :1].real)
            signs = phase(second - first)
            chosen = xp.asarray(term.chosen(M.shape[-1]), M) > 0
            target = tl.where(chosen, abs(M) if term.entrywise else signs * M, target)
    if name not in known:
        return target
    return tl.where((known[name] != 0).any(-2)[..., None, :], known[name], target)


def _distances(term: Constraint, M: Array, present: Array) -> list[Array]:
    """The squared distance of each vector from an allowed one, and that of its negative."""
    return [abs2(V - term.projection(V, present)(V)).sum(-2, keepdims=True) for V in (M, -M)]


def _scaled(
    factors: Factors, name: str, target: Array, structure: Structure, order: str
) -> Factors:
    """The same model, with one factor's vectors scaled to resemble a target."""
    M = getattr(factors, name)
    rows, columns = 1.0 + 0 * M[..., 0], _scales(M, target)
    if name in structure.CORE + structure.PAIRED:  # whose rows have scales of their own
        for _ in range(ALTERNATIONS):
            rows = _scales((M * columns[:, None]).mT, target.mT)
            columns = _scales(M * rows[..., None], target)
    if name != structure.CORE:
        if name in structure.PAIRED and not structure.twins:
            partner = structure.PAIRED.replace(name, "")
            moved = {
                name: M * rows[..., None],
                partner: getattr(factors, partner) / rows[..., None],
            }
            factors = factors._replace(**moved)
        return rescaled(structure.loose, factors, name, columns, order)

    # The core takes its scales from the least restricted factor on each side.
    for side, scales in zip(structure.sides, (rows, columns), strict=True):
        partner = min(side, key=lambda own: (structure.has_scale(own), structure.restricts(own)))
        if partner in structure.twins.values():  # which scales both sides
            scales = phase(rows) * abs(rows * columns) ** 0.5
        factors = rescaled(structure.loose, factors, partner, 1 / scales, order)
    return factors


def _scales(M: Array, target: Array) -> Array:
    """What brings each column of M to the size and sign of the target's entries other than zero."""
    sizes = one_if_zero(abs2(target).sum(-2)) / one_if_zero((abs2(M) * (target != 0)).sum(-2))
    return sizes**0.5 * phase((M.conj() * target).sum(-2))


def ordered(factors: Factors, terms: Terms, known: Named) -> Factors:
    """The same models, with each component in the place whose known entries and terms suit it."""
    structure = terms.structure
    if not known and not any(term.components for _, term in structure.terms):
        return factors
    scores = [_scores(factors, terms, known, side) for side in structure.sides]
    if structure.twins:
        scores = [scores[0] + scores[1]] * 2
    orders = []
    for at in range(len(scores[1])):
        core = _core_scores(factors, terms, known, at) if structure.CORE in known else None
        orders.append(_orders(scores[0][at], scores[1][at], core, tied=bool(structure.twins)))
    rows, columns = (np.eye(len(own[0]))[np.array(own)].mT for own in zip(*orders, strict=True))
    return structure.permuted(factors, rows, columns)


def _scores(factors: Factors, terms: Terms, known: Named, side: str) -> np.ndarray:
    """(n, places, components): the share of its energy that a component would keep in a place."""
    structure = terms.structure
    like = getattr(factors, (side or structure.NAMES)[0]).real
    rank = like.shape[-1] if side else 1
    scores = xp.zeros((len(like), rank, rank), like)
    for name in known.keys() & set(side):
        M, K = getattr(factors, name), known[name]
        if name in structure.PAIRED:  # whose rows have scales of their own
            M, K = balanced(abs2(M)) ** 0.5, balanced(abs2(K)) ** 0.5
        kept = abs2(K.conj().mT @ M) / (abs2(K).sum(-2)[..., None] + TINY)
        if name in terms.bounds.movable:
            kept = kept + terms.bounds.movable[name].mT @ abs2(M)
        scores = scores + kept / (abs2(M).sum(-2)[:, None] + TINY)
    for name, term in structure.of_kind(Constraint):
        if term.components and term.scale_free and structure.DERIVED.get(name, name) in side:
            places = xp.asarray(term.chosen(rank), like)[:, None]
            scores = scores + places * _kept(factors, terms, name, term)[:, None]
    return np.array(xp.scalars(scores))


def _kept(factors: Factors, terms: Terms, name: str, term: Constraint) -> Array:
    """The share (n, R) of each component's energy that a constraint leaves, at the better sign."""
    view = terms.structure.view(factors, name)
    lost: Array = 0.0
    whole: Array = TINY
    for M, rest, present in zip(view.vectors, view.rests, terms.frames[name].present, strict=True):
        first, second = _distances(replace(term, components=None), M, present)
        axes = tuple(range(1, M.ndim - 1))
        lost = lost + (rest * tl.where(first < second, first, second)).sum(axes)
        whole = whole + (rest * abs2(M)).sum(axes)
    return 1 - lost / whole


def _core_scores(factors: Factors, terms: Terms, known: Named, at: int) -> list[np.ndarray]:
    """The sizes of a start's core and of the known one, at any scale, and what is known."""
    name = terms.structure.CORE
    core = known[name] if known[name].ndim == 2 else known[name][at]
    movable = terms.bounds.movable.get(name, 0 * core.real)
    # A free entry counts as one of typical size.
    wanted = abs2(core) + movable * one_if_zero(abs2(core).mean())
    sizes = [balanced(power) ** 0.5 for power in (abs2(getattr(factors, name)[at]), wanted)]
    return [np.array(xp.scalars(M)) for M in (*sizes, 1 - movable)]


def _orders(
    left: np.ndarray, right: np.ndarray, core: list[np.ndarray] | None, tied: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The component for each place on the left, and on the right."""
    if core is None:
        return _assignment(left), _assignment(right)
    found, wanted, known = core

    def misfits(found: np.ndarray, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
        return (known[:, None] * (wanted[:, None] - found) ** 2).sum(-1)

    def score(orders: tuple[np.ndarray, np.ndarray]) -> float:
        rows, columns = orders
        misfit = (known * (wanted - found[rows][:, columns]) ** 2).sum()
        return float(left[:, rows].trace() + right[:, columns].trace() - misfit)

    rng = np.random.default_rng(0)
    candidates = [(np.arange(len(left)), np.arange(len(right)))]
    for _ in range(ORDERS):
        columns = rng.permutation(len(right))
        for _ in range(ALTERNATIONS):
            rows = _assignment(left - misfits(found[:, columns], wanted, known))
            columns = (
                rows if tied else _assignment(right - misfits(found[rows].T, wanted.T, known.T))
            )
        candidates.append((rows, columns))
    return max(candidates, key=score)


def _assignment(scores: np.ndarray) -> np.ndarray:
    return scipy.optimize.linear_sum_assignment(np.nan_to_num(scores), maximize=True)[1]
