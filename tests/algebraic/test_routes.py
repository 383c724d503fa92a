"""The non-iterative methods, as the solvers run them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorly_paratuck as tlp

from .. import cases
from ..cases import ALGEBRAIC, build, error, factors, sines
from ..conftest import Backend


def test_the_papers_example(backend):
    truth = cases.paper_example()
    tensor = build(*truth)
    model = tlp.paratuck2(backend(tensor), 2, **ALGEBRAIC)
    assert (tensor**2).sum() == 13538
    assert ((np.asarray(model.to_tensor()) - tensor) ** 2).sum() < 1e-22
    assert sines(truth[0], model.A) + sines(truth[1], model.B) < 1e-24
    assert (model.report.n_iter, model.report.start) == (0, "algebraic")


@pytest.mark.slow
@pytest.mark.parametrize("kind", cases.KINDS)
def test_backends_agree_on_the_canonical_factors(backend, kind):
    truth = cases.square(kind)
    tensor = build(*truth)
    model = cases.solve(kind, backend(tensor), **ALGEBRAIC)
    assert backend.owns(model)
    assert tlp.metrics.factor_match_score(cases.as_model(kind, truth), model) > 1 - 1e-9
    for ours, reference in zip(model, cases.solve(kind, tensor, **ALGEBRAIC), strict=True):
        np.testing.assert_allclose(ours, reference, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_dtype_is_kept_and_its_rounding_is_reported(backend, dtype):
    family = "complex" if "complex" in dtype else "paper"
    tensor = build(*cases.square("paratuck2", family=family)).astype(dtype)
    model = tlp.paratuck2(backend(tensor), 3, **ALGEBRAIC)
    assert backend.owns(model, dtype)
    assert error(tensor, model) < 1e3 * np.finfo(dtype).eps
    assert model.report.relative_error == pytest.approx(error(tensor, model), rel=1e-3, abs=1e-14)


@given(
    seed=st.integers(0, 10**6),
    rank=st.tuples(st.integers(2, 5), st.integers(2, 5)),
    family=st.sampled_from(["paper", "gaussian", "positive", "complex"]),
    spare=st.integers(2, 300),
)
def test_any_rank_is_exact_above_its_bound(seed, rank, family, spare):
    slices = math.comb(rank[0] + 1, 2) * math.comb(rank[1] + 1, 2) + spare
    tensor = build(*factors(seed, rank, (8, 6, slices), family))
    assert error(tensor, tlp.paratuck2(tensor, rank, **ALGEBRAIC)) < 1e-6


@pytest.mark.parametrize("family", ["paper", "complex"])
@pytest.mark.parametrize(
    ("kind", "rank"),
    [("symmetric", R) for R in (2, 4, 6)]
    + [("directed", 2), ("directed", 8), ("shared", 3), ("shared", 8)],
)
def test_tied_models_are_exact_at_their_bound(eager_backend, kind, rank, family):
    bound = math.comb(rank + 3, 4) if kind == "symmetric" else math.comb(rank + 1, 2)
    tensor = build(*cases.square(kind, 0, family, rank, bound))
    assert error(tensor, cases.solve(kind, eager_backend(tensor), rank, **ALGEBRAIC)) < 1e-7
    with pytest.raises(ValueError, match=f"at least {bound} slices"):
        cases.solve(kind, tensor[:, :, 1:], rank, **ALGEBRAIC)


@pytest.mark.slow
def test_noise_gives_a_near_answer(backend):
    truth = cases.square("paratuck2", slices=200)
    model = tlp.paratuck2(backend(cases.noisy(build(*truth), 50)), 3, **ALGEBRAIC)
    assert sines(truth[0], model.A) < 1e-3


@pytest.mark.slow
def test_zero_weights_and_zero_slices(backend):
    A, B, F, G, H = cases.square("paratuck2", slices=50)
    G[0, :3], H[1, 2:6], G[:, 7] = 0, 0, 0
    tensor = build(A, B, F, G, H)
    model = tlp.paratuck2(backend(tensor), 3, **ALGEBRAIC)
    assert error(tensor, model) < 1e-10
    assert not np.asarray(model.to_slice(7)).any()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("lines", ["rows", "columns"])
def test_proportional_lines_of_f_give_a_fit_and_a_warning(eager_backend, lines, seed):
    A, B, F, G, H = cases.square("paratuck2", seed, rank=4, slices=120)
    F[2] = -2 * F[0]
    tensor = build(A, B, F if lines == "rows" else F.T, G, H)
    with pytest.warns(tlp.UniquenessWarning, match=f"{lines} .* of F are proportional"):
        model = tlp.paratuck2(eager_backend(tensor), 4, **ALGEBRAIC)
    assert error(tensor, model) < 1e-8


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.UniquenessWarning")
def test_a_zero_in_f_defeats_the_lifting_but_not_the_default_call():
    A, B, F, G, H = cases.square("paratuck2")
    F[0, 1] = 0
    tensor = build(A, B, F, G, H)
    with pytest.warns(tlp.ConvergenceWarning, match="entries near zero"):
        tlp.paratuck2(tensor, 3, **ALGEBRAIC)
    assert error(tensor, tlp.paratuck2(tensor, 3)) < 1e-10


def test_rank_one(backend):
    tensor = build(*factors(rank=(1, 1)))
    assert error(tensor, tlp.paratuck2(backend(tensor), 1, **ALGEBRAIC)) < 1e-12


@pytest.mark.parametrize("rank", [(1, 3), (3, 1)])
def test_rank_one_on_one_side_leaves_the_other_basis_free(rank):
    tensor = build(*factors(rank=rank))
    with pytest.warns(tlp.UniquenessWarning):
        assert error(tensor, tlp.paratuck2(tensor, rank, **ALGEBRAIC)) < 1e-12


def test_rank_none_is_estimated(eager_backend):
    assert tlp.paratuck2(eager_backend(build(*factors())), **ALGEBRAIC).rank == (3, 2)
    assert tlp.paratuck2(eager_backend(build(*cases.paper_example()))).rank == (2, 2)
    assert tlp.dedicom(eager_backend(build(*cases.square("directed")))).rank == 3


def test_a_lifting_over_the_memory_limit_is_refused_before_the_data_is_read():
    unreadable = np.broadcast_to(np.nan, (20, 20, 50_000))
    with pytest.raises(ValueError, match="memory_limit"):
        tlp.paratuck2(unreadable, 20, **ALGEBRAIC)
    tensor = build(*factors())
    with pytest.raises(ValueError, match="memory_limit"):
        tlp.paratuck2(tensor, (3, 2), memory_limit=1000, **ALGEBRAIC)
    assert "algebraic" not in tlp.paratuck2(tensor, (3, 2), memory_limit=1000).report.starts


def test_jax_in_single_precision_mode_stays_so():
    jax = pytest.importorskip("jax")
    tensor = Backend("jax")(build(*cases.square("paratuck2")).astype("float32"))
    with jax.enable_x64(False):
        model = tlp.paratuck2(tensor, 3, **ALGEBRAIC)
        assert jax.numpy.zeros(1).dtype == model.A.dtype == "float32"
    assert model.report.relative_error < 1e-5
