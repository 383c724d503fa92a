"""The labels that a result keeps."""

import datetime
import importlib.util
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

AXES = ("rows", "columns", "slices")


class Labels(dict[str, list[Any]]):
    """Lists of labels under ``"rows"``, ``"columns"`` and ``"slices"``, where the data had any.

    They are attributes too, and ``None`` where it had none. PARAFAC2's rows are one list, or
    ``None``, for each slice. ``names`` has the axes' own names, such as xarray's dimensions.
    """

    def __init__(self, ticks: Any = (), names: Mapping[str, Any] | None = None) -> None:
        super().__init__({axis: own for axis, own in dict(ticks).items() if own is not None})
        self.names = {axis: name for axis, name in (names or {}).items() if name is not None}

    def __missing__(self, axis: str) -> None:
        if axis not in AXES:
            raise KeyError(axis)

    def __getattr__(self, axis: str) -> Any:
        if axis not in AXES:
            raise AttributeError(axis)
        return self.get(axis)


def labels_of(model: Any) -> Labels:
    """A model's labels, which are empty if it has none, as TensorLy's own classes do not."""
    labels = getattr(model, "labels", None)
    return Labels() if labels is None else labels


def frame(matrix: np.ndarray, labels: Labels | None, axis: str | None) -> Any:
    """A DataFrame with a column for each component, and rows along an axis or by component."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frames needs pandas: pip install pandas") from error
    ticks = labels.get(axis) if labels and axis else None
    index = pd.RangeIndex(len(matrix)) if ticks is None else pd.Index(ticks)
    name = "component" if axis is None else getattr(labels, "names", {}).get(axis)
    if index.nlevels == (len(name) if isinstance(name, tuple) else 1):
        index = index.set_names(name)
    return pd.DataFrame(matrix, index, pd.RangeIndex(matrix.shape[1], name="component"), copy=True)


def encoded(label: Any) -> Any:
    """A label, or a list of them, as JSON. A type that has no tag here becomes its text."""
    if isinstance(label, list):
        return [encoded(item) for item in label]
    if isinstance(label, tuple):
        return {"tuple": encoded(list(label))}
    if label is None or isinstance(label, str | bool):
        return label
    kind = type(label).__name__
    if kind in ("Timestamp", "Timedelta", "datetime", "date", "time"):
        return {kind: label.isoformat()}
    if kind == "Period":
        return {kind: [str(label), label.freqstr]}
    if isinstance(label, numbers.Real) and kind != "timedelta64":
        return int(label) if isinstance(label, numbers.Integral) else float(label)
    return {"bytes": label.hex()} if isinstance(label, bytes) else str(label)


def decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, text),) = value.items()
    if kind == "tuple":
        return tuple(decoded(text))
    if kind in ("datetime", "date", "time"):
        return getattr(datetime, kind).fromisoformat(text)
    if kind not in ("Timestamp", "Timedelta", "Period"):
        return {"bytes": bytes.fromhex}[kind](text)
    parts = text if kind == "Period" else [text]
    if importlib.util.find_spec("pandas") is None:
        return parts[0]
    return getattr(importlib.import_module("pandas"), kind)(*parts)
