"""The one rule for labels, and the labelled arrays that it applies to.

The same labels in another order are aligned. Labels that overlap in part get a warning and, like
labels with nothing in common, are read by position.
"""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _backend as xp
from .._warnings import warn
from .arrays import Lazy, in_memory, is_a, storage, unwrapped


def order_of(
    labels: Sequence[Any] | None, wanted: Sequence[Any] | None, what: str
) -> list[int] | None:
    """Where each of the ``wanted`` labels stands, or ``None`` if positions are to be kept."""
    if labels is None or wanted is None or labels is wanted:
        return None
    ours, theirs = [_key(label) for label in labels], [_key(label) for label in wanted]
    places = {key: at for at, key in enumerate(ours)}
    if ours == theirs or places.keys().isdisjoint(theirs):
        return None
    if Counter(ours) == Counter(theirs):
        if len(places) < len(ours):
            raise ValueError(
                f"The labels of {what} are in another order, and cannot be aligned because "
                f"{Counter(ours).most_common(1)[0][0]!r} repeats. Make them unique."
            )
        return [places[key] for key in theirs]
    if len(ours) == len(theirs) and not (is_default(labels) or is_default(wanted)):
        odd = Counter(ours) - Counter(theirs)
        warn(
            f"The labels of {what} match only in part: {labels[places[next(iter(odd))]]!r} has no "
            "counterpart. They are read by position. If that is wrong, give all the same labels.",
            UserWarning,
        )
    return None


def same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    return labels == others or Counter(map(_key, labels)) == Counter(map(_key, others))


def is_default(labels: Sequence[Any]) -> bool:
    """Whether the labels only count the positions."""
    return isinstance(labels, range) and labels == range(len(labels))


def _key(label: Any) -> Any:
    """Dates and the like compare as text, so that a saved model's labels still match."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    plain = isinstance(label, str | numbers.Real) and label == label
    return label if plain else str(label)


class Labelled(NamedTuple):
    """An array, and for each of its axes the labels and the name, or ``None``."""

    array: Any
    ticks: tuple[Any, ...]
    names: tuple[Any, ...]
    dims: bool = False  # whether the names identify the axes, as xarray's do

    @classmethod
    def of(cls, value: Any, what: str) -> "Labelled":
        array = unwrapped(value, what)
        nothing = (None,) * len(array.shape)
        if array is value:
            return cls(array, nothing, nothing)
        if is_a(value, "xarray", "DataArray"):
            ticks = tuple(ticks_of(value.indexes.get(dim)) for dim in value.dims)
            return cls(array, ticks, value.dims, dims=True)
        if is_a(value, "polars", "DataFrame"):
            return cls(array, (None, value.columns), nothing)
        if is_a(value, "anndata", "AnnData"):
            indexes = [value.obs_names, value.var_names]
        elif is_a(value, "pandas", "DataFrame") or is_a(value, "pandas", "Series"):
            indexes = value.axes
        else:
            return cls(array, nothing, nothing)
        return cls(array, tuple(map(ticks_of, indexes)), tuple(map(name_of, indexes)))

    def transposed(self, axes: Sequence[int]) -> "Labelled":
        if list(axes) == sorted(axes):
            return self
        array = self.array.T if len(axes) == 2 else self.array.transpose(*axes)
        ticks, names = (tuple(part[at] for at in axes) for part in (self.ticks, self.names))
        return Labelled(array, ticks, names, self.dims)

    def turned_to(self, names: Sequence[Any]) -> "Labelled":
        """With each named dimension where ``names`` has it, and the others in their order."""
        if not self.dims or len(names) != len(self.names):
            return self
        others = (at for at, name in enumerate(self.names) if name not in names)
        return self.transposed(
            [self.names.index(n) if n in self.names else next(others) for n in names]
        )

    def aligned(self, axis: int, wanted: Sequence[Any] | None, what: str) -> "Labelled":
        order = order_of(self.ticks[axis], wanted, what)
        if order is None:
            return self
        ticks = tuple(wanted if at == axis else own for at, own in enumerate(self.ticks))
        return self._replace(array=taken(self.array, order, axis), ticks=ticks)


def ticks_of(index: Any) -> Sequence[Any] | None:
    if is_a(index, "pandas", "RangeIndex"):
        return range(index.start, index.stop, index.step)
    return None if index is None else index.tolist()


def name_of(index: Any) -> Any:
    return tuple(index.names) if index.nlevels > 1 else index.name


def taken(array: Any, order: list[int], axis: int) -> Any:
    """The array in another order along one axis."""
    if isinstance(array, Lazy):
        return Lazy(array.source.isel({array.source.dims[axis]: order}))
    if scipy.sparse.issparse(array):
        array = scipy.sparse.csr_array(array)
    elif storage(array) not in (None, "Dask"):
        array = in_memory(array, "The data")
    places = xp.asarray(order, array, "int64") if xp.backend_of(array) else np.array(order)
    return array[(slice(None),) * axis + (places,)]
