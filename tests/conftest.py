"""Fixtures: every backend, and repeatable settings."""

import importlib
import os

# The problems are tiny, so threads would only get in the way of parallel workers.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before the marks select tests
def pytest_collection_modifyitems(items):
    """JAX compiles each case anew, so its cases are slow, but for those of ``test_models.py``.

    Unless ALL_JAX is set, it takes one case of each test, and none of a test that is slow anyway.
    """
    cases = {}
    for item in items:
        if "jax" in item.nodeid and item.path.name != "test_models.py":
            if hasattr(item, "callspec") and item.callspec.params.get("backend") == "jax":
                cases.setdefault(item.function, []).append(item)
            item.add_marker("slow")
    for turn, (test, own) in enumerate({} if os.environ.get("ALL_JAX") else cases.items()):
        if pytest.mark.slow.mark not in getattr(test, "pytestmark", []):
            del own[turn % len(own)]  # the models take turns
        for item in own:
            items.remove(item)


class Backend:
    """Converts NumPy arrays, and lists of them, to one backend."""

    def __init__(self, name):
        self.name = name
        if name == "pytorch":
            torch = importlib.import_module("torch")
            self.type, self.convert = torch.Tensor, torch.tensor
        elif name == "jax":
            jax = importlib.import_module("jax")
            jax.config.update("jax_enable_x64", True)
            # Compiling dominates the time of these tests, and optimising would double it.
            jax.config.update("jax_disable_most_optimizations", True)
            self.type, self.convert = jax.Array, jax.numpy.asarray
        else:
            self.type, self.convert = np.ndarray, np.array

    def __call__(self, value):
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        return self.convert(np.ascontiguousarray(value))

    def owns(self, arrays, dtype="float64"):
        return all(isinstance(a, self.type) and np.asarray(a).dtype == dtype for a in arrays)


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    return Backend(request.param)


@pytest.fixture(params=["numpy", "pytorch"])
def eager_backend(request):
    """For tests over many shapes, each of which JAX would have to compile."""
    return Backend(request.param)
