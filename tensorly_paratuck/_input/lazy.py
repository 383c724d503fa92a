"""Views of arrays on disk, which read only the part that is indexed."""

from typing import Any

import numpy as np


class LazyDataArray:
    """A DataArray that was opened without Dask. Reading a part leaves nothing cached in it."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = source.dtype
        stored = source.encoding.get("preferred_chunks")
        self.chunks = stored and tuple(stored.get(dim, 1) for dim in source.dims)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.source.variable[index].to_numpy()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[...]

    def transpose(self, *axes: int) -> "LazyDataArray":
        return LazyDataArray(self.source.transpose(*(self.source.dims[axis] for axis in axes)))

    def take(self, index: Any, axis: int) -> "LazyDataArray":
        return LazyDataArray(self.source.isel({self.source.dims[axis]: index}))


class LazyRows:
    """Some rows of a matrix on disk, in increasing order."""

    def __init__(self, source: Any, rows: np.ndarray) -> None:
        self.source = source
        self.rows = rows
        self.shape = len(rows), source.shape[1]
        self.dtype = source.dtype

    def __getitem__(self, box: tuple[slice, slice]) -> np.ndarray:
        return np.asarray(self.source[as_run(self.rows[box[0]]), box[1]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:, :]


def as_run(rows: np.ndarray) -> slice | np.ndarray:
    """Increasing indices as a slice if they are consecutive, since slicing makes no copy."""
    first, last = int(rows[0]), int(rows[-1])
    return slice(first, last + 1) if last - first + 1 == len(rows) else rows
