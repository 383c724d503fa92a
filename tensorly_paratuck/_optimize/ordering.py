"""The order of a start's components that suits its known entries and its terms.

A *score* (n, places, components) says how much of a component would survive in a place, at its best
scale. The order with the highest sum is an assignment problem, unless the core is known too.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import tensorly as tl

from .. import _backend as xp
from .._algebraic.splitting import balanced
from .._backend import Array
from .._linalg import TINY, abs2, adjoint, energy, finite_or, flatten, outer, strongest, unit
from .line_scales import evidence_of, line_scales
from .loss import Terms
from .objective import Factors, Named
from .terms import Constraint, Frame, Penalty, Term

ALL_ORDERS, SOME_ORDERS = 120, 20  # of a known core's columns to try: all up to rank 5, else some
ORDERS_WORK = 2e6  # but fewer, if they would take more multiplications than this
ALTERNATIONS = 3  # between the rows and the columns, if not all were tried
EQUAL = 1e-9  # scores that differ by less do so by rounding

Orders = tuple[np.ndarray, np.ndarray]  # the component (n, places) on the left, and on the right


def ordered(factors: Factors, terms: Terms, known: Named) -> Factors:
    """The same models, with each component in the place that suits it."""
    structure = terms.structure
    if not known and not any(term.has_places for _, term in structure.terms):
        return factors
    orders, _ = _best(factors, terms, known, _scores(factors, terms, known))
    return structure.permuted(factors, *(np.eye(order.shape[1])[order].mT for order in orders))


def open_orders(factors: Factors, terms: Terms, known: Named) -> Iterator[tuple[str, int, int]]:
    """A partly known factor and two of its components, if those can change places at no cost.

    Known entries give the components of such a factor an identity, as standards do to analytes.
    """
    structure = terms.structure
    names = structure.partly_known.intersection(name for name, _ in structure.pinned)
    names = names.intersection(structure.moving) - {structure.CORE}
    if not names:
        return
    scores = _scores(factors, terms, known)
    for name in sorted(names):
        side = int(name not in structure.LEFT)
        table = scores[side][0]
        for r, s in itertools.combinations(range(len(table)), 2):
            named = {(name, r), (name, s)} & structure.pinned
            if named and table[r, s] + table[s, r] > table[r, r] + table[s, s] - EQUAL:
                _, best = _best(factors, terms, known, scores)
                # Reward that exchange so highly that the best order must make it.
                bonus = np.zeros_like(scores[side])
                bonus[:, [r, s], [s, r]] = reward = abs(best[0]) + len(table)
                rewarded = [part + bonus if at == side else part for at, part in enumerate(scores)]
                if _best(factors, terms, known, rewarded)[1][0] > best[0] + 2 * reward - EQUAL:
                    yield name, r, s


def _scores(factors: Factors, terms: Terms, known: Named) -> list[np.ndarray]:
    """Those of the left side and of the right, without the core. Tied sides have the same."""
    structure = terms.structure
    sides = ["".join(structure.sides)] * 2 if structure.has_one_order else structure.sides
    found = {side: _side_scores(factors, terms, known, side) for side in set(sides)}
    return [found[side] for side in sides]


def _side_scores(factors: Factors, terms: Terms, known: Named, side: str) -> np.ndarray:
    structure, like = terms.structure, getattr(factors, side[0]).real
    scores = xp.zeros((len(like), like.shape[-1], like.shape[-1]), like)
    for name in sorted(known.keys() & set(side) - {structure.pairing, *structure.twins}):
        M, movable = getattr(factors, name), terms.bounds.movable.get(name)
        if name in structure.PER_SLICE:
            scores = scores + _scaled_rows(
                M, known[name], movable, signs=not structure.trades_scale
            )
        else:
            scores = scores + _kept(M, known[name], movable)
    for name, term in structure.terms:
        if term.has_places and structure.DERIVED.get(name, name) in side:
            scores = scores - _strains(factors, terms, name, term)
    return np.nan_to_num(xp.on_host(scores))


@xp.stage
def _kept(M: Array, known: Array, movable: Array | None) -> Array:
    """The share of each column's energy that lies along a place's known entries, or is free."""
    kept = abs2(adjoint(known) @ M) / (abs2(known).sum(-2)[..., None] + TINY)
    if movable is not None:
        kept = kept + movable.mT @ abs2(M)
    return kept / (abs2(M).sum(-2)[..., None, :] + TINY)


@xp.stage
def _scaled_rows(M: Array, known: Array, movable: Array | None, *, signs: bool = False) -> Array:
    """The scores of columns whose rows have unknown scales, or unknown ``signs``."""
    if signs:
        sizes = _kept(abs(M), abs(known), movable)
    elif movable is None:
        sizes = _kept(balanced(abs2(M)) ** 0.5, balanced(abs2(known)) ** 0.5, None)
    else:  # only the zeros say anything of sizes
        sizes = _kept(
            balanced(abs2(M)) ** 0.5, 0 * abs(known), xp.asarray(known != 0, movable) + movable
        )
    return sizes + _ratios(M, known, 1 + 0 * abs(known) if movable is None else 1 - movable)


def _ratios(M: Array, known: Array, seen: Array) -> Array:
    """Scores from the ratio of each column to a pivot, in which the rows' scales cancel.

    If column p of M belongs in the pivot's place q, and r in place c, then m_r k_q is a multiple of
    m_p k_c. Every p is tried, and the one under which the other columns match best is taken.
    """
    R = M.shape[-1]
    pivot = strongest(xp.asarray(known != 0, seen).sum(-2))[..., None, :]
    k_q, seen_q = (known * pivot).sum(-1, keepdims=True), (seen * pivot).sum(-1, keepdims=True)
    left, right = flatten(outer(M, known)), M * k_q
    energies = (abs2(left) * seen_q).sum(-2).reshape((*left.shape[:-2], R, R, 1))
    energies = energies * (seen.mT @ abs2(right))[..., None, :, :]
    products = abs2(adjoint(left) @ right).reshape(energies.shape)
    cosines = products / (energies + TINY**2) * (1 - pivot.mT)[..., None, :, :]  # by p, c and r
    best = strongest(xp.largest(cosines).sum((-2, -1)))
    return (cosines * best[..., None, None]).sum(-3)


def _strains(factors: Factors, terms: Terms, name: str, term: Term) -> Array:
    """What a term would cost each component in each place, as a share of its energy."""
    view = terms.structure.view(factors, name)
    R = view.vectors[0].shape[-1]
    strains: Array = 0.0
    for shift in range(R):
        rolled = xp.asarray(np.roll(np.eye(R), shift, 1), view.vectors[0])
        costs: Array = 0.0
        whole: Array = TINY
        for at, (M, rest) in enumerate(zip(view.vectors, view.rests, strict=True)):
            axes = tuple(range(1, M.ndim - 1))
            if name in terms.structure.PER_SLICE and term.signed and term.scale_free:
                M = abs(M)  # since the slices' signs are yet to be chosen
            energies = (abs2(M).sum(-2, keepdims=True) * rest) @ rolled.real
            costs = costs + (energies * strain(term, M @ rolled, terms.frames[name], at)).sum(axes)
            whole = whole + energies.sum(axes)
        strains = strains + (costs / whole)[..., None] * rolled.real.mT
    return strains


def strain(term: Term, vectors: Array, frame: Frame, batch: int = 0) -> Array:
    """What a term costs each vector of length one at its better sign, as (..., 1, R)."""
    if isinstance(term, Constraint):
        first, second = distances(term, vectors, frame, batch)
        return tl.where(first < second, first, second)
    assert isinstance(term, Penalty)
    values = term.value(term.in_order(unit(vectors * frame.rows, -2)), frame.present[batch])
    return values.sum(-2, keepdims=True) * xp.asarray(term.chosen(values.shape[-1]), values)


def distances(term: Constraint, vectors: Array, frame: Frame, batch: int = 0) -> list[Array]:
    """The share of each vector's energy that a constraint removes, and that of its negative's."""
    present = frame.present[batch]
    V = vectors * present * (frame.rows * frame.unit)
    energies = abs2(V).sum(-2, keepdims=True) + TINY**2
    return [
        abs2(M - term.projection(M, present)).sum(-2, keepdims=True) / energies for M in (V, -V)
    ]


def _best(
    factors: Factors, terms: Terms, known: Named, scores: list[np.ndarray]
) -> tuple[Orders, np.ndarray]:
    """The best orders and their total score (n,).

    For a known core, each order of its columns has a best order of its rows, and so the other way.
    """
    structure, (left, right) = terms.structure, (part[:, None] for part in scores)
    name, tied = structure.pairing, structure.has_one_order
    if name not in known:
        rows = _assignments(left)
        columns = rows if tied else _assignments(right)
        return (rows[:, 0], columns[:, 0]), (_total(left, rows) + _total(right, columns))[:, 0]

    core, wanted = structure.pairs(getattr(factors, name)), structure.pairs(known[name])
    wanted, movable = wanted[..., None, :, :], terms.bounds.movable.get(name)
    transposed = core.mT, wanted.mT, None if movable is None else movable.mT
    guide = right + np.nan_to_num(xp.on_host(_sorted_columns(core[:, None], wanted)))
    columns, complete = _candidates([right, guide], math.prod(core.shape[1:]))
    trials = []
    for _ in range(1 if complete else ALTERNATIONS):
        table = left + _rows_of_core(core, wanted, movable, columns)
        rows = _assignments(table)
        totals = _total(table, columns if tied else rows) + _total(right, columns)
        if structure.has_one_mode:  # which leaves fewer scales free than the scores allow for
            totals = totals - xp.on_host(_tied_misfits(core, wanted, _matrices(columns, core)))
        trials.append((columns if tied else rows, columns, totals))
        if not complete:
            columns = rows if tied else _assignments(right + _rows_of_core(*transposed, rows))

    rows, columns, totals = map(np.hstack, zip(*trials, strict=True))
    best = np.arange(len(core)), (totals > totals.max(1, keepdims=True) - EQUAL).argmax(1)
    return (rows[best], columns[best]), totals[best]


@xp.stage
def _sorted_columns(core: Array, wanted: Array) -> Array:
    """Scores for a core's columns from the sizes of their entries, in any order of the rows."""
    found, known = (tl.sort(balanced(abs2(M)) ** 0.5, axis=-2) for M in (core, wanted))
    return _kept(found, known, None)


def _candidates(scores: list[np.ndarray], entries: int) -> tuple[np.ndarray, bool]:
    """Orders (n, count, S) to try for the columns of a core, and whether those are all."""
    n, _, S, _ = scores[0].shape
    most = int(ORDERS_WORK / entries**2)
    if complete := math.factorial(S) <= min(ALL_ORDERS, most):
        orders = np.array(list(itertools.permutations(range(S))))
    else:
        identities = np.tile(np.arange(S), (min(SOME_ORDERS, most), 1))
        orders = np.random.default_rng(0).permuted(identities, axis=1)
    return np.hstack(
        [*map(_assignments, scores), np.broadcast_to(orders, (n, *orders.shape))]
    ), complete


def _rows_of_core(core: Array, wanted: Array, movable: Array | None, columns: np.ndarray) -> Array:
    """The scores (n, count, R, R) of a core's rows, for each order of its columns."""
    permutations = _matrices(columns, core)
    movable = None if movable is None else movable.mT
    return np.nan_to_num(
        xp.on_host(_scaled_rows(permutations @ core.mT[:, None], wanted.mT, movable))
    )


@xp.stage
def _tied_misfits(core: Array, wanted: Array, permutations: Array) -> Array:
    """The share (n, count) of the known entries' energy that a core misses, in each order."""
    core = permutations @ core[:, None] @ permutations.mT
    scaled = core * outer(*line_scales(evidence_of(core, wanted, 0.0), tied=True))
    return finite_or(energy((scaled - wanted) * (wanted != 0)) / (energy(wanted) + TINY), 1.0).clip(
        0, 1
    )


def _matrices(orders: np.ndarray, like: Array) -> Array:
    return xp.asarray(np.eye(orders.shape[-1])[orders], like)


def _assignments(scores: np.ndarray) -> np.ndarray:
    tables = scores.reshape((-1, *scores.shape[-2:]))
    orders = [scipy.optimize.linear_sum_assignment(table, maximize=True)[1] for table in tables]
    return np.reshape(orders, scores.shape[:-1])


def _total(scores: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return np.take_along_axis(scores, orders[..., None], -1).sum((-2, -1))
