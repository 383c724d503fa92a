"""What differs on a GPU. The arithmetic is the same; these four things are not.

1. An array lives on one device. A new one takes the device of an old one, through ``placement``.
2. Reading a value makes the host wait. A fit reads few, by ``scalars`` and ``on_host``, and
   takes a shortcut that depends on values only where ``is_free_to_read``. For the same reason,
   ``solve`` and ``cholesky`` use PyTorch's variants that do not check for failure.
3. CUDA batches the SVD only up to ``BATCHED_SVD`` rows and columns, and never batches QR.
   Without ``has_batched_svd``, ``_linalg.polar`` finds projections from Gram matrices instead.
4. Apple's MPS lacks double precision, and some of its factorisations are wrong. ``asarray`` makes
   arrays of double precision on the host instead, so a fit of data on MPS runs there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .dispatch import CALLERS_X64, Array, backend_of
from .dtypes import cast, dtype_name

BATCHED_SVD = 32  # CUDA decomposes larger matrices one by one, and waits for each
FEW = 8  # numbers that are read one by one


def placement(like: Array) -> dict[str, Any]:
    """The dtype and device of an array. ``tl.context`` would also pass on ``requires_grad``."""
    if backend_of(like) == "pytorch":
        return {"dtype": like.dtype, "device": like.device}
    return {"dtype": like.dtype}


def scalars(array: Array) -> Any:
    """An array's values as nested lists."""
    return on_host(array).tolist()


def is_free_to_read(array: Array) -> bool:
    """Whether Python can branch on the values with no wait for a device and no compilation."""
    return isinstance(array, np.ndarray)


def has_batched_svd(matrices: Array) -> bool:
    """Whether the SVD of such a batch is quick on every device that its backend runs on."""
    return isinstance(matrices, np.ndarray) or max(matrices.shape[-2:]) <= BATCHED_SVD


def to_numpy(array: Array) -> np.ndarray:
    """Copy to the host, for files and plots. ``tl.to_numpy`` fails on bfloat16 and conjugates."""
    if dtype_name(array) == "bfloat16":
        array = cast(array, "float32")
    if backend_of(array) == "pytorch":
        return array.detach().cpu().resolve_conj().numpy()
    return np.asarray(array)


def on_host(array: Array) -> np.ndarray:
    """An array's values for Python to decide on: a few one by one, and more in a single copy."""
    if backend_of(array) == "pytorch" and 0 < array.numel() <= FEW:
        return np.reshape([number.item() for number in array.reshape(-1)], array.shape)
    return to_numpy(array)


def has_double(array: Array) -> bool:
    """Whether the array's device computes in double precision."""
    return backend_of(array) != "pytorch" or array.device.type != "mps"


def off_mps(array: Array) -> Array:
    """The array, or a copy on the host if it is on Apple's MPS device. Gradients still flow."""
    return array if has_double(array) else array.cpu()


def map_arrays(function: Callable[[Array], Array], arrays: Any) -> Any:
    """Apply a function to each array in nested lists and tuples, and leave the rest as it is."""
    if isinstance(arrays, list | tuple):
        return type(arrays)(map_arrays(function, part) for part in arrays)
    return function(arrays) if backend_of(arrays) else arrays


def wants_double(like: Array) -> bool:
    """Whether a result in double precision would be of any use to the caller."""
    return has_double(like) and (backend_of(like) != "jax" or CALLERS_X64.get() is not False)
