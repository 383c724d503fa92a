"""JAX's modes, transformations, sharding and compilations."""

import functools
import gc
import subprocess
import sys

import jax
import jax.extend
import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck import _backend as xp
from tensorly_paratuck import lifting
from tensorly_paratuck._backend import compilation

from .. import cases
from ..cases import ALGEBRAIC
from ..conftest import Backend

TENSOR = cases.build(*cases.paper_example())
PREAMBLE = """
import os, threading
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
import jax, numpy as np, tensorly_paratuck as tlp
jax.config.update("jax_disable_most_optimizations", True)
data = np.arange(1.0, 9).reshape(2, 2, 2).astype("float32")
def fit(array):
    return tlp.paratuck2(array, 1, init="svd", n_iter_max=0)
"""
SCRIPTS = {
    "inside a context": """
with jax.enable_x64(True):
    fit(jax.numpy.asarray(data))
""",
    "from two threads": """
threads = [threading.Thread(target=fit, args=[jax.numpy.asarray(data)]) for _ in range(2)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
""",
    "sharded": """
sharding = jax.NamedSharding(jax.make_mesh((2,), ("k",)), jax.P(None, None, "k"))
np.testing.assert_allclose(fit(jax.device_put(data, sharding)).A, fit(data).A, rtol=1e-5)
with jax.set_mesh(sharding.mesh):
    np.testing.assert_allclose(fit(jax.device_put(data, sharding)).A, fit(data).A, rtol=1e-5)
""",
}


@pytest.mark.parametrize("case", SCRIPTS)
def test_a_first_call_leaves_64_bit_mode_off(case):
    script = PREAMBLE + SCRIPTS[case] + "assert jax.numpy.zeros(1).dtype == 'float32'"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_integers_give_single_precision_when_64_bit_mode_is_off():
    counts = Backend("jax")(TENSOR.astype("int32"))
    with jax.enable_x64(False):
        model = tlp.paratuck2(counts, 2, **ALGEBRAIC)
        assert model.to_tensor().dtype == "float32"
    assert cases.error(TENSOR, model) < 1e-5


def test_a_solver_refuses_grad_and_jit():
    tensor = Backend("jax")(TENSOR)

    def overlap(data):
        return (tlp.paratuck2(data, 2, **ALGEBRAIC).to_tensor() * data).sum()

    def by_a_known_factor(data):
        return tlp.paratuck2(tensor, 2, fixed={"A": data[..., 0]}).F.sum()

    closure = jax.jit(lambda data: overlap(tensor) + data.sum())
    for function in (jax.grad(overlap), jax.grad(by_a_known_factor), jax.jit(overlap), closure):
        with pytest.raises(TypeError, match=r"cannot run inside jax\.jit"):
            function(tensor)


def test_results_pass_through_jit_and_grad(tmp_path):
    slices, _ = cases.parafac2_slices(heights=(4,) * 16)
    for fitted in (tlp.paratuck2(TENSOR, 2), tlp.parafac2(dict(enumerate(slices)), 3)):
        Backend("jax")
        tlp.save(fitted, tmp_path / "model")
        model = tlp.load(tmp_path / "model", "jax")
        gradient = jax.jit(jax.grad(lambda model: (model.to_tensor() ** 2).sum() / 2))(model)
        A, slope = (cases.named(each)["A"] for each in (model, gradient))
        assert np.vdot(A, slope) == pytest.approx(float(model.norm()) ** 2)


def test_ragged_slices_compile_per_group_of_heights():
    compiled, counts = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    for heights in [(20, 41, 60, 21) * 12, range(22, 70)]:
        slices = Backend("jax")(
            cases.parafac2_slices(rank=2, heights=tuple(heights), columns=50)[0]
        )
        compiled.clear()
        assert tlp.parafac2(slices, 2).report.relative_error < 1e-9
        counts.append(sum("backend_compile" in event for event in compiled))
    assert 0 < counts[1] <= counts[0]
    assert counts[1] < 48  # the number of heights


def test_old_programs_are_dropped(monkeypatch):
    @xp.stage
    def doubled(array):
        return 2 * array

    def live():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    few = functools.lru_cache(maxsize=3)(compilation._program.__wrapped__)
    monkeypatch.setattr(compilation, "_program", few)
    counts = []
    with xp.using("jax"):
        for size in range(1, 10):
            np.testing.assert_array_equal(doubled(jax.device_put(np.ones(size))), 2)
            counts.append(live())
    assert counts[0] < counts[2] >= counts[-1]


def test_a_new_shape_compiles_only_stages():
    """JAX would keep the program of any other operation."""
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="": "backend_compile" in event and compiled.append(fun_name)
    )
    for slices in (26, 27):
        tensor = Backend("jax")(cases.build(*cases.factors(shape=(7, 6, slices))))
        compiled.clear()
        before = compilation._program.cache_info().misses
        assert tlp.paratuck2(tensor, (3, 2)).report.relative_error < 1e-9
    assert 0 < len(compiled) == compilation._program.cache_info().misses - before


def test_factorisations_side_by_side_do_not_wait_for_ever():
    script = """
import jax, numpy as np
from tensorly_paratuck import _backend as xp
from tensorly_paratuck._parafac2.factors import Factors
from tensorly_paratuck._parafac2.matching import match
from tensorly_paratuck._storage.batches import Dense
def normal(*shape):
    return jax.numpy.asarray(np.random.default_rng(0).normal(size=shape))
with xp.using("jax"):
    factors = Factors(normal(1, 40, 20), normal(1, 20, 20), normal(1, 200, 20))
    batches = (Dense(normal(40, 150, 200)),)
    assert min(match(batches, factors, factors) for _ in range(300)) > 0.999
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


def test_the_lifting_can_be_compiled_and_differentiated_whole():
    direction = np.random.default_rng(0).normal(size=TENSOR.shape)

    def loss(data):
        return sum((M**4).sum() for M in lifting.algorithm_1(data, 2))

    value, gradient = jax.jit(jax.value_and_grad(loss))(Backend("jax")(TENSOR))
    slope = (loss(TENSOR + 1e-6 * direction) - loss(TENSOR - 1e-6 * direction)) / 2e-6
    assert value == pytest.approx(loss(TENSOR))
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-5)
