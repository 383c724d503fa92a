"""A thin layer over ``tensorly.backend``, imported as ``xp``. Nothing else names torch or jax.

Each function calls TensorLy's operation if there is one that serves, and else says why not.
"""

from .arrays import (
    arctan2,
    asarray,
    broadcast_to,
    contiguous,
    eye,
    is_sparse,
    isfinite,
    largest,
    prototype,
    zeros,
)
from .compilation import concrete, is_traced, register_pytree, repeat, stage, without_autograd
from .devices import (
    has_batched_svd,
    has_double,
    is_free_to_read,
    on_host,
    scalars,
    to_numpy,
    wants_double,
)
from .dispatch import BACKENDS, Array, backend_of, common_backend, using, using_backend_for
from .dtypes import INEXACT, cast, dtype_name, epsilon, is_complex, promoted
from .factorisations import (
    cholesky,
    cholesky_solver,
    eig,
    eigh,
    numerical_errors,
    orthonormal,
    singular_values,
    solve,
    svd,
    triangular_factor,
)
from .products import dot, kron, times_right
from .sparse import CompressedRows, compressed_rows, dense_matrix, sparse_matrix

__all__ = [
    "BACKENDS",
    "INEXACT",
    "Array",
    "CompressedRows",
    "arctan2",
    "asarray",
    "backend_of",
    "broadcast_to",
    "cast",
    "cholesky",
    "cholesky_solver",
    "common_backend",
    "compressed_rows",
    "concrete",
    "contiguous",
    "dense_matrix",
    "dot",
    "dtype_name",
    "eig",
    "eigh",
    "epsilon",
    "eye",
    "has_batched_svd",
    "has_double",
    "is_complex",
    "is_free_to_read",
    "is_sparse",
    "is_traced",
    "isfinite",
    "kron",
    "largest",
    "numerical_errors",
    "on_host",
    "orthonormal",
    "promoted",
    "prototype",
    "register_pytree",
    "repeat",
    "scalars",
    "singular_values",
    "solve",
    "sparse_matrix",
    "stage",
    "svd",
    "times_right",
    "to_numpy",
    "triangular_factor",
    "using",
    "using_backend_for",
    "wants_double",
    "without_autograd",
    "zeros",
]
