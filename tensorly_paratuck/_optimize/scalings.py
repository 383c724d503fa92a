"""The ways to move scale between factors that change neither the model nor what is known.

Multiply each vector by exp(x). The core makes up for that, unless its entry is pinned. So the
allowed x solve linear equations: one for each tie, each pinned vector and each pinned term. Signs
and phases obey the same equations, and further ones for the terms that tell signs apart.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._linalg import one_if_zero
from .objective import Factors
from .structure import Structure

INDEPENDENT = 1e-9  # the entries are small integers or fractions, so anything under this is zero


class Scalings(NamedTuple):
    """A row for each vector, with the powers of its scale by which all the vectors are multiplied.

    The row is zero if that vector cannot be scaled without changing an earlier one.
    """

    moves: np.ndarray
    places: dict[str, slice]  # of each factor's vectors among the rows and the columns


@functools.lru_cache(maxsize=256)
def scalings(structure: Structure, rank: tuple[int, ...], order: str, signs: bool) -> Scalings:
    """``order`` lists the factors outside the core. Later ones make up for earlier ones."""
    sizes = {name: rank[name not in structure.LEFT] for name in order}
    ends = np.cumsum(list(sizes.values())).tolist()
    places = {name: slice(end - sizes[name], end) for name, end in zip(order, ends, strict=True)}
    identity = np.eye(ends[-1])
    logs = {name: identity[place] for name, place in places.items()}
    left, right = (sum((logs[n] for n in side), 0 * identity[:1]) for side in structure.sides)
    logs[structure.CORE] = -(left[:, None] + right).reshape((-1, len(identity)))

    equations = [logs[twin] - logs[name] for twin, name in structure.twins.items()]
    equations += [logs[name][at : at + 1] for name, at in sorted(structure.pinned)]
    if not structure.CORE:
        equations.append(logs[structure.CORE])
    for name, term in structure.terms:
        if term.signed if signs else not term.scale_free:
            own = logs[structure.DERIVED.get(name, name)]
            equations.append(own[term.chosen(len(own))])

    moves = _echelon(scipy.linalg.null_space(np.vstack([0 * identity[:1], *equations])).T)
    if signs:  # a sign has no real root
        moves = moves * (moves == moves.round()).all(1, keepdims=True)
    places[structure.CORE] = slice(len(identity), None)
    return Scalings(np.hstack([moves, moves @ logs[structure.CORE].T]), places)


def _echelon(basis: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, with each row placed at the index of its leading one."""
    moves = np.zeros((basis.shape[1],) * 2)
    for column in range(len(moves)):
        if len(basis) and abs(basis[:, column]).max() > INDEPENDENT:
            at = abs(basis[:, column]).argmax()
            row = basis[at] / basis[at, column]
            basis = np.delete(basis - np.outer(basis[:, column], row), at, axis=0)
            moves -= np.outer(moves[:, column], row)
            moves[column] = row
    return moves.round(9)


def rescaled(
    structure: Structure, factors: Factors, name: str, scale: Array, order: str
) -> Factors:
    """Multiply a factor's vectors by ``scale`` (n, R) as far as allowed, and keep the model."""
    rank = tuple(getattr(factors, side[0]).shape[-1] if side else 1 for side in structure.sides)

    of_sizes, places = scalings(structure, rank, order, signs=False)
    of_signs, _ = scalings(structure, rank, order, signs=True)
    if not of_sizes[places[name]].any() and not of_signs[places[name]].any():
        return factors

    def spread(logs: Array, moves: np.ndarray) -> Array:
        return logs @ xp.asarray(moves[places[name]], logs)

    sizes = tl.exp(spread(tl.log(one_if_zero(abs(scale))), of_sizes))
    if xp.is_complex(scale):
        sizes = sizes * tl.exp(1j * spread(xp.arctan2(scale.imag, scale.real), of_signs))
    else:
        sizes = sizes * (1 - 2 * (spread(xp.asarray(scale < 0, scale), of_signs) % 2))

    def of_factor(other: str) -> Array:
        return sizes[:, places[other]].reshape((len(sizes), -1, getattr(factors, other).shape[-1]))

    return structure.scaled(factors, {other: of_factor(other) for other in structure.NAMES})
