"""The one rule for two sets of labels, and the labelled arrays that it applies to.

The same labels in another order are aligned. Labels that overlap in part get a warning and, like
labels with nothing in common, are read by position.
"""

import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from .._formats.equality import codes, comparable, plainly_equal
from .._warnings import warn
from .arrays import is_a, is_anndata, taken, transposed, unwrapped

AxisLabels: TypeAlias = Sequence[Any] | None
Permutation: TypeAlias = list[int] | None  # where each wanted item stands; None if nothing moves

POSITIONS_CURE = (
    "If they are left over from sorting, drop them with reset_index(drop=True) or pass plain "
    "arrays. If they are meant, give every table's axis a name, as with rename_axis."
)


class Positions(list[Any]):
    """The unnamed labels 0 to n − 1 in any order, which may be ids or be left over from sorting.

    AnnData has them as text.
    """


class DefaultNames(Positions):
    """AnnData's "0", "1", … in order."""


def is_default(labels: Sequence[Any]) -> bool:
    """Whether these are the labels that pandas or AnnData gives an axis that has none."""
    if isinstance(labels, range):
        return labels == range(len(labels))
    return isinstance(labels, DefaultNames)


def is_meaningful(labels: AxisLabels) -> bool:
    return labels is not None and not is_default(labels)


def are_positions(labels: AxisLabels) -> bool:
    """Whether the labels may do no more than count the positions, in this order or another."""
    if isinstance(labels, range):
        return labels in (range(len(labels)), range(len(labels))[::-1])
    return isinstance(labels, Positions)


def order_of(labels: AxisLabels, wanted: AxisLabels, what: str) -> Permutation:
    """Where each of the ``wanted`` labels stands, or ``None`` if positions are to be kept."""
    return orders_of([labels], [wanted], lambda _: what)[0]


def orders_of(
    labels: Iterable[AxisLabels], wanted: Iterable[AxisLabels], what: Callable[[int], str]
) -> list[Permutation]:
    """``order_of`` for each slice, with a warning for the first doubtful one alone."""
    known: dict[tuple[int, int], Permutation] = {}  # slices often share their lists of labels
    orders, warned = [], False
    for k, (own, target) in enumerate(zip(labels, wanted, strict=True)):
        pair = id(own), id(target)
        if own is None or target is None:
            known[pair] = None
        elif pair not in known:
            known[pair], problem = _compared(own, target, what(k))
            if problem and not warned:
                warn(f"The labels of {what(k)} {problem}", UserWarning)
                warned = True
        orders.append(known[pair])
    return orders


def _compared(
    labels: Sequence[Any], wanted: Sequence[Any], what: str
) -> tuple[Permutation, str | None]:
    """The rule itself: the order, and what to warn of."""
    if len(labels) != len(wanted) or plainly_equal(labels, wanted):
        return None, None
    ours, theirs = _codes(labels, wanted)
    if ours == theirs:
        return None, None
    if not _same_codes(ours, theirs):
        return None, _mismatch(labels, wanted, ours, theirs)
    places = {code: at for at, code in enumerate(ours)}
    if len(places) < len(ours):
        repeated = labels[places[Counter(ours).most_common(1)[0][0]]]
        raise ValueError(
            f"The labels of {what} are in another order, and cannot be aligned because "
            f"{repeated!r} repeats. Make them unique."
        )
    order = [places[code] for code in theirs]
    reversed_range = isinstance(labels, range) and isinstance(wanted, range)  # as by [::-1]
    if (are_positions(labels) or are_positions(wanted)) and not reversed_range:
        return order, f"are unnamed integers in another order, and were aligned. {POSITIONS_CURE}"
    return order, None


def _mismatch(
    labels: Sequence[Any], wanted: Sequence[Any], ours: list[int], theirs: list[int]
) -> str | None:
    """Why reading these labels by position may be wrong, if it may."""
    cure = "They are read by position. If that is wrong, give all the same labels."
    if set(ours).isdisjoint(theirs):
        own_text, wanted_text = list(map(str, labels)), list(map(str, wanted))
        if own_text != wanted_text and sorted(own_text) == sorted(wanted_text):
            return f"are in another order, but numbers are not equal to their text. {cure}"
        return None
    if is_default(labels) or is_default(wanted):
        return None
    unmatched = next(iter(Counter(ours) - Counter(theirs)))
    return f"match only in part: {labels[ours.index(unmatched)]!r} has no counterpart. {cure}"


def same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two sequences hold the same labels, in any order."""
    if len(labels) != len(others):
        return False
    return plainly_equal(labels, others) or _same_codes(*_codes(labels, others))


def _same_codes(ours: list[int], theirs: list[int]) -> bool:
    return sorted(ours) == sorted(theirs)


def positions_of(names: Iterable[Any], labels: Iterable[Any]) -> list[int]:
    """Where the labels are that equal any of these names."""
    wanted = set(map(comparable, names))
    return [at for at, label in enumerate(labels) if comparable(label) in wanted]


def overlap(labels: Sequence[Any], others: Sequence[Any]) -> int:
    """How many labels two sequences have in common."""
    ours, theirs = _codes(labels, others)
    return len(set(ours).intersection(theirs))


def _codes(labels: Sequence[Any], others: Sequence[Any]) -> tuple[list[int], list[int]]:
    """A file keeps a label of an unknown type as text, and that must still match the original."""
    ours, theirs = codes(labels, others)
    if _same_codes(ours, theirs):
        return ours, theirs
    if all(isinstance(label, str | int) for label in (*labels, *others)):
        return ours, theirs
    our_text, their_text = codes(list(map(_as_text, labels)), list(map(_as_text, others)))
    return (our_text, their_text) if _same_codes(our_text, their_text) else (ours, theirs)


def _as_text(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_as_text, label))
    return label if isinstance(label, str | int | numbers.Real) else str(label)


class Labelled(NamedTuple):
    """An array, and for each of its axes the labels and the name, or ``None``."""

    array: Any
    labels: tuple[AxisLabels, ...]
    names: tuple[Any, ...]
    dims: bool = False  # whether the names identify the axes, as xarray's do

    @classmethod
    def of(cls, value: Any, what: str) -> "Labelled":
        """Take apart an array, a table, a DataArray or an AnnData."""
        return cls.around(unwrapped(value, what), value)

    @classmethod
    def around(cls, array: Any, value: Any) -> "Labelled":
        """An array with the labels of ``value``, which has the same shape."""
        nothing = (None,) * len(array.shape)
        if array is value:
            return cls(array, nothing, nothing)
        if is_a(value, "xarray", "DataArray"):
            labels = tuple(index_labels(value.indexes.get(dim)) for dim in value.dims)
            return cls(array, labels, value.dims, dims=True)
        if is_a(value, "polars", "DataFrame"):
            return cls(array, (None, value.columns), nothing)
        if is_anndata(value):
            indexes = value.obs_names, value.var_names
            return cls(array, tuple(map(anndata_labels, indexes)), tuple(map(index_name, indexes)))
        if is_a(value, "pandas", "DataFrame") or is_a(value, "pandas", "Series"):
            indexes = value.axes
            return cls(array, tuple(map(index_labels, indexes)), tuple(map(index_name, indexes)))
        return cls(array, nothing, nothing)

    def roles(self, names: Mapping[str, Any], usual: Sequence[str]) -> tuple[str, ...]:
        """Which of rows, columns and slices each axis is.

        A dimension that ``names`` knows is what it says there. The others are the last of
        ``usual`` that remain, in that order, as in broadcasting.
        """
        known = {names[role]: role for role in usual if self.dims and role in names}
        found = [known.get(name) for name in self.names]
        remaining = [role for role in usual if role not in found]
        others = iter(remaining[len(remaining) - found.count(None) :])
        return tuple(role or next(others) for role in found)

    def turned(self, roles: Sequence[str], wanted: Sequence[str]) -> "Labelled":
        """From axes in these roles to the ``wanted`` ones. Any that it lacks get length one."""
        if roles == wanted:
            return self
        table, lacking = self, [role for role in wanted if role not in roles]
        if lacking:
            nothing = (None,) * len(lacking)
            array = self.array.reshape((1,) * len(lacking) + tuple(self.array.shape))
            table = Labelled(array, nothing + self.labels, nothing + self.names, self.dims)
        return table.transposed([[*lacking, *roles].index(role) for role in wanted])

    def transposed(self, axes: Sequence[int]) -> "Labelled":
        if list(axes) == sorted(axes):
            return self
        labels = tuple(self.labels[at] for at in axes)
        names = tuple(self.names[at] for at in axes)
        return Labelled(transposed(self.array, axes), labels, names, self.dims)

    def with_labels(self, axis: int, labels: AxisLabels) -> "Labelled":
        return self._replace(labels=(*self.labels[:axis], labels, *self.labels[axis + 1 :]))

    def reordered(self, axis: int, order: Permutation) -> "Labelled":
        """In another order along an axis. One of length one, which broadcasts, stays as it is."""
        if order is None or self.array.shape[axis] == 1:
            return self
        table = self.with_labels(axis, picked(self.labels[axis], order))
        return table._replace(array=taken(self.array, order, axis))

    def aligned(self, axis: int, wanted: AxisLabels, what: str) -> "Labelled":
        """In the order of the ``wanted`` labels along an axis."""
        return self.reordered(axis, order_of(self.labels[axis], wanted, what))


def picked(items: Any, order: Permutation) -> Any:
    """Labels, or anything else that is listed along an axis, in another order."""
    return items if items is None or order is None else [items[at] for at in order]


def index_labels(index: Any) -> AxisLabels:
    """The labels in a pandas index."""
    if index is None:
        return None
    if is_a(index, "pandas", "RangeIndex") and index.name is None:
        return range(index.start, index.stop, index.step)
    return marked(index.tolist(), index.name)


def marked(labels: list[Any] | None, name: Any) -> list[Any] | None:
    """The labels of an axis with this name, as ``Positions`` if that is what they are."""
    if name is not None or not labels or type(labels[0]) is not int:
        return labels
    return Positions(labels) if set(labels) == set(range(len(labels))) else labels


def anndata_labels(index: Any) -> list[Any]:
    """The labels in an AnnData's ``obs_names`` or ``var_names``."""
    labels = index.tolist()
    if index.name is not None or not labels or not str(labels[0]).isdigit():
        return labels
    default = DefaultNames(map(str, range(len(labels))))
    if labels == default:
        return default
    return Positions(labels) if set(labels) == set(default) else labels


def index_name(index: Any) -> Any:
    return tuple(index.names) if index.nlevels > 1 else index.name
