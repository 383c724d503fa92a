"""Equality of labels. Two labels are equal if pandas finds them equal, whatever their types."""

import datetime
import operator
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np


def equal(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two sequences hold equal labels in the same order."""
    return len(labels) == len(others) and (
        plainly_equal(labels, others) or operator.eq(*codes(labels, others))
    )


def plainly_equal(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """A fast test for the usual case. The labels may be equal even if it returns ``False``."""
    try:
        return labels is others or list(labels) == list(others)
    except (TypeError, ValueError):  # a comparison with pd.NA has no truth value
        return False


def codes(labels: Sequence[Any], others: Sequence[Any]) -> tuple[list[int], list[int]]:
    """An integer for each label of two sequences. Equal labels get the same one."""
    joined = [comparable(label) for label in (*labels, *others)]
    if "pandas" in sys.modules and not set(map(type, joined)) <= {str, int}:
        found = sys.modules["pandas"].Index(joined, tupleize_cols=False).factorize()[0].tolist()
    else:
        seen: dict[Hashable, int] = {}
        found = [seen.setdefault(label, len(seen)) for label in joined]
    return found[: len(labels)], found[len(labels) :]


def comparable(label: Any) -> Hashable:
    """A form of the label in which equal labels hash alike. Missing labels become ``None``."""
    if isinstance(label, str | int):
        return label
    if isinstance(label, tuple | list):
        return tuple(map(comparable, label))
    if is_missing(label):
        return None
    if isinstance(label, np.datetime64 | np.timedelta64):
        rounded = label.astype(f"{label.dtype.kind}8[us]")
        return rounded.item() if rounded == label else label
    if isinstance(label, datetime.datetime):
        # In the hour that the clocks repeat, a time hashes unlike itself in another zone.
        return label.astimezone(datetime.UTC) if label.tzinfo else label
    if isinstance(label, datetime.date):
        return datetime.datetime.combine(label, datetime.time())
    return label if isinstance(label, Hashable) else str(label)


def is_missing(label: Any) -> bool:
    """Whether a label is ``None``, NaN, NaT or ``pd.NA``."""
    if label is None or label is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return bool(label != label)
