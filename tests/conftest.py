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
    """JAX compiles each case anew, so it counts as slow. Unless ALL_CASES is set, take a sample."""
    groups = {}
    for item in items:
        if item.path.name == "test_models.py" or not hasattr(item, "function"):
            continue
        backend = next((name for name in ("jax", "pytorch") if name in item.nodeid), None)
        slow = item.get_closest_marker("slow") is not None
        groups.setdefault((item.function, backend, slow), []).append(item)
        if backend == "jax":
            item.add_marker("slow")
    if os.environ.get("ALL_CASES"):
        return
    for turn, ((_, backend, slow), cases) in enumerate(groups.items()):
        kept = _sample(cases, backend, slow, turn)
        for item in set(cases).difference(kept):
            items.remove(item)


def _sample(cases, backend, slow, turn):
    if backend == "jax" and slow:
        return []
    if backend:
        return [cases[turn % len(cases)]]  # the models take turns
    # A step of five passes through the values of any shorter parameter.
    return cases[:: 5 if len(cases) > 8 else 2] if slow else cases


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
