"""TensorLy's private names, imported in one place."""

from tensorly._factorized_tensor import FactorizedTensor
from tensorly.backend import BackendManager
from tensorly.backend.core import Backend
from tensorly.decomposition._base_decomposition import DecompositionMixin

__all__ = ["THREAD_STATE", "Backend", "BackendManager", "DecompositionMixin", "FactorizedTensor"]

# Holds this thread's backend, which overrides the process-wide one.
THREAD_STATE = BackendManager._THREAD_LOCAL_DATA
