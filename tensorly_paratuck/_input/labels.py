"""The rule for comparing two sets of labels, and the labelled arrays that it applies to.

The same labels in another order are aligned. Labels that overlap in part get a warning and, like
labels with nothing in common, are read by position.
"""

import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from .._formats.equality import codes, comparable, plainly_equal
from .._warnings import warn
from .arrays import is_a, is_anndata, taken, transposed, unwrapped

AxisLabels: TypeAlias = Sequence[Any] | None
Permutation: TypeAlias = list[int] | None  # each wanted item's position; None if nothing moves

MISMATCH_REMEDY = "They are read by position. If that is wrong, give both sides the same labels."
SORTING_REMEDY = (
    "If they are left over from sorting, drop them with reset_index(drop=True) or pass plain "
    "arrays. If they are identifiers, give every table's axis a name, as with rename_axis."
)


class Positions(list[Any]):
    """The unnamed labels 0 to n − 1 in any order, which may be ids or be left over from sorting.

    AnnData has them as text.
    """


class DefaultNames(Positions):
    """AnnData's "0", "1", … in order."""


def is_meaningful(labels: AxisLabels) -> bool:
    """Whether there are labels other than the defaults of pandas or AnnData."""
    default_range = isinstance(labels, range) and labels == range(len(labels))
    return not (labels is None or default_range or isinstance(labels, DefaultNames))


def are_positions(labels: AxisLabels) -> bool:
    """Whether the labels may merely number the positions, in this order or another."""
    counting = isinstance(labels, range) and range(len(labels)) in (labels, labels[::-1])
    return counting or isinstance(labels, Positions)


def order_of(labels: AxisLabels, wanted: AxisLabels, what: str) -> Permutation:
    """The position of each of the ``wanted`` labels, or ``None`` to keep the present order."""
    return orders_of([labels], [wanted], lambda _: what)[0]


def orders_of(
    labels: Iterable[AxisLabels], wanted: Iterable[AxisLabels], what: Callable[[int], str]
) -> list[Permutation]:
    """``order_of`` for each slice. Only the first doubtful slice gets a warning."""
    pairs = list(zip(labels, wanted, strict=True))
    known: dict[tuple[int, int], tuple[Permutation, str | None]] = {}
    for k, (own, target) in enumerate(pairs):
        if (key := (id(own), id(target))) not in known:  # slices often share their label lists
            known[key] = _compared(own, target, partial(what, k))
    if problem := next((problem for _, problem in known.values() if problem), None):
        warn(problem, UserWarning)
    return [known[id(own), id(target)][0] for own, target in pairs]


def _compared(
    labels: AxisLabels, wanted: AxisLabels, what: Callable[[], str]
) -> tuple[Permutation, str | None]:
    """Apply the rule, and return the permutation and the text of any warning."""
    if not labels or not wanted or len(labels) != len(wanted) or plainly_equal(labels, wanted):
        return None, None
    ours, theirs = _codes(labels, wanted)
    if ours == theirs:
        return None, None
    subject = f"The labels of {what()}"
    if not _same_codes(ours, theirs):
        mismatch = _mismatch(labels, wanted, ours, theirs)
        return None, mismatch and f"{subject} {mismatch}. {MISMATCH_REMEDY}"
    places = {code: at for at, code in enumerate(ours)}
    if len(places) < len(ours):
        repeated = labels[places[Counter(ours).most_common(1)[0][0]]]
        raise ValueError(
            f"{subject} are in another order, and cannot be aligned because "
            f"{repeated!r} repeats. Make them unique."
        )
    order = [places[code] for code in theirs]
    reversed_range = isinstance(labels, range) and isinstance(wanted, range)  # as by [::-1]
    if (are_positions(labels) or are_positions(wanted)) and not reversed_range:
        return (
            order,
            f"{subject} are unnamed integers in another order, and were aligned. {SORTING_REMEDY}",
        )
    return order, None


def _mismatch(
    labels: Sequence[Any], wanted: Sequence[Any], ours: list[int], theirs: list[int]
) -> str | None:
    """Why reading these labels by position may be wrong, if it may."""
    if set(ours).isdisjoint(theirs):
        own_text, wanted_text = list(map(str, labels)), list(map(str, wanted))
        if own_text != wanted_text and sorted(own_text) == sorted(wanted_text):
            return "are in another order, but numbers are not equal to their text"
    elif is_meaningful(labels) and is_meaningful(wanted):
        unmatched = next(iter(Counter(ours) - Counter(theirs)))
        return f"match only in part: {labels[ours.index(unmatched)]!r} has no counterpart"
    return None


def same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two sequences hold the same labels, in any order."""
    return len(labels) == len(others) and (
        plainly_equal(labels, others) or _same_codes(*_codes(labels, others))
    )


def _same_codes(ours: list[int], theirs: list[int]) -> bool:
    return sorted(ours) == sorted(theirs)


def positions_of(names: Iterable[Any], labels: Iterable[Any]) -> list[int]:
    """The positions of the labels that equal any of these names."""
    wanted = set(map(comparable, names))
    return [at for at, label in enumerate(labels) if comparable(label) in wanted]


def overlap(labels: Sequence[Any], others: Sequence[Any]) -> int:
    """How many labels two sequences have in common."""
    ours, theirs = _codes(labels, others)
    return len(set(ours).intersection(theirs))


def _codes(labels: Sequence[Any], others: Sequence[Any]) -> tuple[list[int], list[int]]:
    """Integer codes for the labels. A label that a file stored as text matches its original."""
    ours, theirs = codes(labels, others)
    if _same_codes(ours, theirs) or all(
        isinstance(label, str | int) for label in (*labels, *others)
    ):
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
        """Split an array, a table, a DataArray or an AnnData into values and labels."""
        return value if isinstance(value, cls) else cls.around(unwrapped(value, what), value)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @classmethod
    def around(cls, array: Any, value: Any) -> "Labelled":
        """An array with the labels of ``value``, which has the same shape."""
        nothing = (None,) * len(array.shape)
        if is_a(value, "xarray", "DataArray"):
            labels = tuple(index_labels(value.indexes.get(dim)) for dim in value.dims)
            return cls(array, labels, value.dims, dims=True)
        if is_a(value, "polars", "DataFrame"):
            return cls(array, (None, value.columns), nothing)
        if is_anndata(value):
            indexes = value.obs_names, value.var_names
            return cls(array, tuple(map(anndata_labels, indexes)), tuple(map(index_name, indexes)))
        if is_a(value, "pandas", "DataFrame", "Series"):
            indexes = value.axes
            return cls(array, tuple(map(index_labels, indexes)), tuple(map(index_name, indexes)))
        return cls(array, nothing, nothing)

    def roles(self, names: Mapping[str, Any], usual: Sequence[str]) -> tuple[str, ...]:
        """The role of each axis: rows, columns or slices.

        ``names`` maps roles to the names of dimensions. Axes that it does not identify take the
        last roles of ``usual`` that remain, as in broadcasting.
        """
        known = {names[role]: role for role in usual if self.dims and role in names}
        found = [known.get(name) for name in self.names]
        remaining = [role for role in usual if role not in found]
        others = iter(remaining[len(remaining) - found.count(None) :])
        return tuple(role or next(others) for role in found)

    def turned(self, roles: Sequence[str], wanted: Sequence[str]) -> "Labelled":
        """Transpose from these roles to the ``wanted`` ones. Missing axes get length one."""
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
        """Reorder an axis, unless it has length one and so broadcasts."""
        if order is None or self.array.shape[axis] == 1:
            return self
        table = self.with_labels(axis, picked(self.labels[axis], order))
        return table._replace(array=taken(self.array, order, axis))

    def aligned(self, axis: int, wanted: AxisLabels, what: str) -> "Labelled":
        """Reorder an axis to follow the ``wanted`` labels."""
        return self.reordered(axis, order_of(self.labels[axis], wanted, what))


def picked(items: Any, order: Permutation) -> Any:
    """The items at these positions. If either argument is ``None``, the items as they are."""
    return items if items is None or order is None else [items[at] for at in order]


def index_labels(index: Any) -> AxisLabels:
    """The labels in a pandas index."""
    if index is None:
        return None
    if is_a(index, "pandas", "RangeIndex") and index.name is None:
        return range(index.start, index.stop, index.step)
    return marked(index.tolist(), index.name)


def marked(labels: list[Any] | None, name: Any) -> list[Any] | None:
    """The labels of an axis with this name, as ``Positions`` if they qualify."""
    if name is None and labels and type(labels[0]) is int and set(labels) == {*range(len(labels))}:
        return Positions(labels)
    return labels


def anndata_labels(index: Any) -> list[Any]:
    """The labels in an AnnData's ``obs_names`` or ``var_names``."""
    labels = index.tolist()
    if index.name is None and "0" in labels:
        default = DefaultNames(map(str, range(len(labels))))
        if set(labels) == set(default):
            return default if labels == default else Positions(labels)
    return labels


def index_name(index: Any) -> Any:
    return tuple(index.names) if index.nlevels > 1 else index.name
