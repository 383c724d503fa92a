"""Sparse matrices of SciPy and PyTorch. TensorLy's sparse backend knows neither.

PyTorch multiplies COO matrices on every device, and warns that its CSR is in beta. A GPU waits
while it sorts a COO matrix, so the entries are put in order once, and are then declared sorted.
"""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arrays import asarray
from .devices import off_mps, on_host
from .dispatch import Array, backend_of


class CompressedRows(NamedTuple):
    """A CSR matrix, for ``M @ X`` and ``M.T @ X`` with a dense X. Its arrays may be the user's."""

    pointers: np.ndarray  # (height + 1,), on the host: where each row's entries begin
    columns: Array
    values: Array
    width: int
    rows: Array = None  # of each entry, on PyTorch
    by_column: Array = None  # the order of the entries in the transpose, if it is known

    @property
    def height(self) -> int:
        return len(self.pointers) - 1

    def between(self, first: int, last: int) -> "CompressedRows":
        """A run of the rows, without a copy of their values."""
        if first == 0 and last >= self.height:
            return self
        pointers = self.pointers[first : last + 1]
        entries = slice(int(pointers[0]), int(pointers[-1]))
        columns, values = self.columns[entries], self.values[entries]
        rows = None if self.rows is None else self.rows[entries] - first
        return CompressedRows(pointers - entries.start, columns, values, self.width, rows)

    def _native(self) -> Any:
        shape = (self.height, self.width)
        if self.rows is None:
            return scipy.sparse.csr_array((self.values, self.columns, self.pointers), shape)
        return _sorted_coo(self.rows, self.columns, self.values, shape)

    def __matmul__(self, dense: Array) -> Array:
        return self._native() @ dense

    @property
    def T(self) -> Any:
        if self.by_column is None:
            return self._native().T
        order, shape = self.by_column, (self.width, self.height)
        return _sorted_coo(self.columns[order], self.rows[order], self.values[order], shape)

    def dense(self) -> Array:
        return self._native().toarray() if self.rows is None else self._native().to_dense()


def compressed_rows(matrices: Sequence[Any], height: int) -> CompressedRows:
    """Sparse or dense matrices under one another, each padded to a height.

    Repeated entries are added up, and the input stays as it is. A lone matrix is not copied.
    """
    width = matrices[0].shape[1]
    if backend_of(matrices[0]) != "pytorch":
        counts, columns, values = zip(*map(_scipy_entries, matrices), strict=True)
        padded = np.zeros((len(matrices), height), counts[0].dtype)
        for row, own in zip(padded, counts, strict=True):
            row[: len(own)] = own
        pointers = np.insert(padded.cumsum(dtype=padded.dtype), 0, 0)
        return CompressedRows(pointers, _joined(columns, np), _joined(values, np), width)
    torch = sys.modules["torch"]
    entries = [_pytorch_entries(off_mps(matrix)) for matrix in matrices]
    rows, columns, values = (_joined(parts, torch) for parts in zip(*entries, strict=True))
    by_column = None
    if len(matrices) > 1:  # a copy of small matrices, so 32 bits are enough
        firsts = np.repeat(height * np.arange(len(entries)), [len(own) for own, *_ in entries])
        rows, columns = rows.int() + asarray(firsts, rows, "int32"), columns.int()
        by_column = columns.argsort(stable=True).int()
    ends = torch.arange(len(matrices) * height + 1, dtype=rows.dtype, device=rows.device)
    return CompressedRows(
        on_host(torch.searchsorted(rows, ends)), columns, values, width, rows, by_column
    )


def uploaded(matrix: Any, like: Array) -> Array:
    """A SciPy matrix as a sparse PyTorch tensor with the device and dtype of ``like``."""
    counts, columns, values = _scipy_entries(matrix)
    rows = asarray(np.repeat(np.arange(len(counts)), counts), like, "int64")
    return _sorted_coo(rows, asarray(columns, like, "int64"), asarray(values, like), matrix.shape)


def _scipy_entries(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of entries in each row, and their columns and values."""
    if getattr(matrix, "format", None) != "csr":
        matrix = scipy.sparse.csr_array(matrix, copy=True)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    stored = matrix.indptr[-1]
    return matrix.indptr[1:] - matrix.indptr[:-1], matrix.indices[:stored], matrix.data[:stored]


def _pytorch_entries(matrix: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries, row by row."""
    if matrix.layout == sys.modules["torch"].sparse_csr:
        rows = sys.modules["torch"].repeat_interleave(
            matrix.crow_indices().diff(), output_size=matrix._nnz()
        )
        return rows, matrix.col_indices(), matrix.values()
    matrix = matrix.to_sparse_coo().coalesce()
    return *matrix.indices(), matrix.values()


def _joined(parts: Sequence[Array], library: Any) -> Array:
    return library.concatenate(parts) if len(parts) > 1 else parts[0]


def _sorted_coo(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Array:
    torch = sys.modules["torch"]
    indices = torch.stack([rows, columns]).long()
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, check_invariants=False, is_coalesced=True
    )
