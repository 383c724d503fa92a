"""The labels that a result keeps, and how they are stored in a file."""

import datetime
import decimal
import fractions
import importlib.util
import numbers
import re
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from .equality import equal

if TYPE_CHECKING:
    import pandas as pd

AXES = ("rows", "columns", "slices")


class Labels(dict[str, list[Any]]):
    """Lists of labels under ``"rows"``, ``"columns"`` and ``"slices"``, where the data had any.

    The lists are also attributes, which are ``None`` if missing. PARAFAC2's rows are one list, or
    ``None``, for each slice. ``names`` has the axes' own names, such as xarray's dimensions.
    """

    def __init__(self, labels: Any = (), names: Mapping[str, Any] | None = None) -> None:
        super().__init__({axis: own for axis, own in dict(labels).items() if own is not None})
        self.names = {axis: name for axis, name in (names or {}).items() if name is not None}

    def __missing__(self, axis: str) -> None:
        if axis not in AXES:
            raise KeyError(axis)

    def __eq__(self, other: object) -> bool:
        """Unlike a plain dict's comparison, this one copes with missing labels."""
        return (
            isinstance(other, dict)
            and self.keys() == other.keys()
            and all(equal(self[axis], other[axis]) for axis in self)
        )

    __ne__ = object.__ne__  # the negation of __eq__, in place of dict's own

    rows: Any = property(itemgetter("rows"))
    columns: Any = property(itemgetter("columns"))
    slices: Any = property(itemgetter("slices"))


def labels_of(model: Any) -> Labels:
    """A model's labels. They are empty if it has none, as with TensorLy's own classes."""
    labels = getattr(model, "labels", None)
    return Labels() if labels is None else labels


def frame(matrix: np.ndarray, labels: Labels | None, axis: str | None) -> "pd.DataFrame":
    """A DataFrame with a column for each component, and rows along an axis or by component."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frames needs pandas: pip install pandas") from error
    own = labels.get(axis) if labels and axis else None
    index = pd.RangeIndex(len(matrix)) if own is None else pd.Index(own)
    name = "component" if axis is None else getattr(labels, "names", {}).get(axis)
    names = name if index.nlevels > 1 and isinstance(name, tuple) else [name]
    if len(names) == index.nlevels:
        index = index.set_names(names)
    return pd.DataFrame(matrix, index, pd.RangeIndex(matrix.shape[1], name="component"), copy=True)


def encoded(label: Any) -> Any:
    """A label, or a list of them, as JSON. Types that JSON lacks become ``{type: content}``.

    A label of an unknown type is stored as text.
    """
    if (kind := type(label).__name__) in _ENCODERS:
        return {kind: _ENCODERS[kind](label)}
    return next(encode(label) for base, encode in _BY_BASE_CLASS if isinstance(label, base))


def decoded(value: Any) -> Any:
    """The inverse of ``encoded``, for every version of the format."""
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    parts = content if isinstance(content, list) else [content]
    if kind in _DECODERS:
        return _DECODERS[kind](*decoded(parts))
    decode = _PANDAS_DECODERS[kind]
    if importlib.util.find_spec("pandas") is None:
        return parts[0]  # which is always the label's text
    return decode(importlib.import_module("pandas"), *decoded(parts))


def _zone(time: datetime.datetime) -> str | float | None:
    """The name of a time's zone, or else its offset in seconds.

    A name from ``zoneinfo`` gets a prefix, since pandas gives a pytz zone a different dtype.
    """
    if (offset := time.utcoffset()) is None:
        return None
    if isinstance(time.tzinfo, zoneinfo.ZoneInfo) and time.tzinfo.key:
        return f"zoneinfo/{time.tzinfo.key}"
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", repr(time.tzinfo)):
        return path[1]  # from dateutil
    return getattr(time.tzinfo, "zone", None) or offset.total_seconds()


def _zone_info(zone: str) -> zoneinfo.ZoneInfo:
    return zoneinfo.ZoneInfo(zone.removeprefix("zoneinfo/"))


def _datetime(text: str, zone: str | float | None = None) -> datetime.datetime:
    time = datetime.datetime.fromisoformat(text)
    try:
        return time.astimezone(_zone_info(zone)) if isinstance(zone, str) else time
    except KeyError:  # this machine does not know the zone, but the text has the offset
        return time


def _timestamp(
    pd: Any, text: str, utc: np.datetime64 | None = None, zone: str | float | None = None
) -> Any:
    time = pd.Timestamp(text if utc is None else utc)  # version 2 has the text alone
    if zone is None:
        return time
    time = time.tz_localize("UTC")
    if not isinstance(zone, str):
        return time.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
    try:
        return time.tz_convert(_zone_info(zone) if zone.startswith("zoneinfo/") else zone)
    except KeyError:  # this machine does not know the zone
        return time


def _period(pd: Any, text: str, frequency: str, ordinal: int | None = None) -> Any:
    if ordinal is not None:
        return pd.Period(ordinal=ordinal, freq=frequency)
    # Version 2 has the text alone, whose years pandas can only read with four digits.
    return pd.Period(re.sub(r"(?:^|(?<=/))\d+", lambda year: year[0].zfill(4), text), frequency)


def _count_and_unit(time: np.datetime64 | np.timedelta64) -> list[Any]:
    unit, step = np.datetime_data(time.dtype)
    return [int(time.view(np.int64)), f"{step}{unit}" if step > 1 else unit]


# The first entry whose class matches is used.
_BY_BASE_CLASS: list[tuple[Any, Callable[[Any], Any]]] = [
    (str | None, lambda label: label),
    (list, lambda items: [encoded(item) for item in items]),
    (tuple, lambda items: {"tuple": encoded(list(items))}),
    (bool | np.bool, bool),
    (numbers.Integral, int),
    (numbers.Real, float),
    (numbers.Complex, lambda number: {"complex": str(complex(number))}),
    (bytes, lambda data: {"bytes": data.hex()}),
    (object, str),
]
# These go by the name of the type, so that pandas need not be imported.
_ENCODERS: dict[str, Callable[[Any], Any]] = {
    "date": lambda day: day.isoformat(),
    "time": lambda time: time.isoformat(),
    "datetime": lambda time: [time.isoformat(), _zone(time)],
    "timedelta": lambda span: [span.days, span.seconds, span.microseconds],
    "datetime64": _count_and_unit,
    "timedelta64": _count_and_unit,
    "Decimal": str,
    "Fraction": str,
    "UUID": str,
    "Timestamp": lambda time: [time.isoformat(), encoded(time.asm8), _zone(time)],
    "Timedelta": lambda span: [span.isoformat(), encoded(span.asm8)],
    "Period": lambda period: [str(period), period.freqstr, period.ordinal],
    "Interval": lambda span: [str(span), encoded(span.left), encoded(span.right), span.closed],
    "NAType": str,
    "NaTType": str,
}
_DECODERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "bytes": bytes.fromhex,
    "complex": complex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": _datetime,
    "timedelta": datetime.timedelta,
    "datetime64": lambda count, unit: np.int64(count).view(f"M8[{unit}]"),
    "timedelta64": lambda count, unit: np.int64(count).view(f"m8[{unit}]"),
    "Decimal": decimal.Decimal,
    "Fraction": fractions.Fraction,
    "UUID": uuid.UUID,
}
_PANDAS_DECODERS: dict[str, Callable[..., Any]] = {
    "Timestamp": _timestamp,
    "Timedelta": lambda pd, text, exact=None: pd.Timedelta(text if exact is None else exact),
    "Period": _period,
    "Interval": lambda pd, text, left, right, closed: pd.Interval(left, right, closed),
    "NAType": lambda pd, text: pd.NA,
    "NaTType": lambda pd, text: pd.NaT,
}
