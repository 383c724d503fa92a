"""Sparse matrices of SciPy and PyTorch. TensorLy's sparse backend knows neither."""

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .dispatch import Array, backend_of


class CompressedRows(NamedTuple):
    """A CSR matrix as three plain arrays of one backend. They may be the user's own."""

    pointers: Array  # (rows + 1,), from zero: where each row's entries begin
    columns: Array
    values: Array
    width: int

    @property
    def height(self) -> int:
        return len(self.pointers) - 1

    def between(self, first: int, last: int) -> "CompressedRows":
        """A run of the rows, without a copy of their entries."""
        pointers = self.pointers[first : last + 1]
        entries = slice(int(pointers[0]), int(pointers[-1]))
        columns, values = self.columns[entries], self.values[entries]
        return CompressedRows(pointers - entries.start, columns, values, self.width)


def compressed_rows(matrix: Any) -> CompressedRows:
    """Any sparse or dense matrix, with repeated entries added up. The input stays as it is."""
    if backend_of(matrix) != "pytorch":
        if getattr(matrix, "format", None) != "csr":
            matrix = scipy.sparse.csr_array(matrix, copy=True)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        stored = matrix.indptr[-1]
        return CompressedRows(
            matrix.indptr, matrix.indices[:stored], matrix.data[:stored], matrix.shape[1]
        )
    torch = sys.modules["torch"]
    height, width = matrix.shape
    if matrix.layout == torch.sparse_csr:
        return CompressedRows(matrix.crow_indices(), matrix.col_indices(), matrix.values(), width)
    matrix = matrix.to_sparse_coo().coalesce()
    rows, columns = matrix.indices()
    pointers = torch.searchsorted(rows, torch.arange(height + 1, device=rows.device))
    return CompressedRows(pointers, columns, matrix.values(), width)


def sparse_matrix(matrix: CompressedRows) -> Any:
    """In its library's class, which multiplies dense matrices as ``M @ X`` and ``M.T @ X``."""
    pointers, columns, values, width = matrix
    if isinstance(values, np.ndarray):
        return scipy.sparse.csr_array((values, columns, pointers), (matrix.height, width))
    # PyTorch multiplies COO matrices on every device, and warns that its CSR is in beta.
    torch = sys.modules["torch"]
    rows = torch.repeat_interleave(pointers.diff().long(), output_size=len(values))
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns.long()]),
        values,
        (matrix.height, width),
        device=values.device,
        check_invariants=False,
    )


def dense_matrix(matrix: CompressedRows) -> Array:
    sparse = sparse_matrix(matrix)
    return sparse.toarray() if isinstance(matrix.values, np.ndarray) else sparse.to_dense()
