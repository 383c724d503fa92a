"""The decompositions as objects, their canonical form, and the metrics."""

import dataclasses
import pickle

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import tensorly_paratuck as tlp
from tensorly_paratuck import metrics

from .. import cases
from ..cases import build, factors
from ..conftest import Backend


@pytest.mark.parametrize("family", ["paper", "complex"])
@pytest.mark.parametrize("kind", ["paratuck2", "directed"])
def test_views_match_the_definition(backend, kind, family):
    parts = cases.square(kind, family=family)
    model, tensor = cases.as_model(kind, backend(parts)), build(*parts)
    assert model.shape == tensor.shape
    np.testing.assert_allclose(model.to_tensor(), tensor)
    np.testing.assert_allclose(model.core(), build(np.eye(3), np.eye(3), *parts[2:]))
    np.testing.assert_allclose(model.to_slice(-2), tensor[:, :, -2])
    np.testing.assert_allclose(model.to_vec(), tensor.ravel())
    np.testing.assert_allclose(model.norm(), np.linalg.norm(tensor))
    for mode in range(3):
        np.testing.assert_allclose(model.to_unfolded(mode), tl.unfold(tensor, mode))
    to_tensor = tlp.paratuck2_to_tensor if kind == "paratuck2" else tlp.dedicom_to_tensor
    np.testing.assert_allclose(to_tensor(tuple(model)), tensor)
    with pytest.raises(IndexError, match="no slice 40"):
        model.to_slice(40)


@pytest.mark.parametrize("kind", ["paratuck2", "directed"])
def test_interactions_are_the_shares_of_the_terms(backend, kind):
    A, B, F, G, H = cases.square(kind, family="complex")
    energies = (abs(np.einsum("ir,js,rs,rk,sk->rskij", A, B, F, G, H)) ** 2).sum((3, 4))
    shares = energies / energies.sum()
    model = cases.as_model(kind, backend([A, B, 1e200 * F, G, H]))
    np.testing.assert_allclose(model.interactions(per_slice=True), shares)
    np.testing.assert_allclose(model.interactions(), shares.sum(2))
    assert not cases.as_model(kind, [A, B, 0 * F, G, H]).interactions().any()


def test_areas_give_the_column_sums_of_the_slices(backend):
    rng = np.random.default_rng(0)
    weights, A, B, C = (rng.normal(size=shape) for shape in [2, (3, 2), (2, 2), (5, 2)])
    projections = [np.linalg.qr(rng.normal(size=(rows, 2)))[0] for rows in (4, 6, 3)]
    model = tlp.FittedParafac2Tensor(*backend([weights, [A, B, C], projections]), None)
    slices = tl.parafac2_tensor.parafac2_to_slices((weights, (A, B, C), projections))
    np.testing.assert_allclose(np.asarray(model.areas()) @ C.T, [X.sum(0) for X in slices])


def test_to_tensor_is_differentiable():
    import jax
    import torch

    A, B, F, G, H = parts = factors()
    expected = np.einsum("ir,rk,sk,js->rs", A, G, H, B)
    leaves = [torch.tensor(M, requires_grad=True) for M in parts]
    tlp.ParaTuck2Tensor(leaves).to_tensor().sum().backward()
    np.testing.assert_allclose(leaves[2].grad, expected)
    A, B, F, G, H = Backend("jax")(parts)
    gradient = jax.jit(jax.grad(lambda F: tlp.paratuck2_to_tensor((A, B, F, G, H)).sum()))
    np.testing.assert_allclose(gradient(F), expected)


@pytest.mark.parametrize("library", ["jax.tree_util", "torch.utils._pytree"])
@pytest.mark.parametrize("name", cases.MODELS)
def test_fits_of_one_shape_are_pytrees_of_one_structure(name, library):
    trees, fits = pytest.importorskip(library), []
    for seed in range(2):
        solver, tensor, _ = cases.planted(name, seed)
        fits.append(solver({f"{seed}-{k}": X for k, X in enumerate(cases.as_slices(name, tensor))}))
    assert trees.tree_structure(fits[0]) == trees.tree_structure(fits[1])
    doubled = trees.tree_map(lambda M: 2 * M, fits[0])
    assert (type(doubled), doubled.report, doubled.labels) == (type(fits[0]), None, None)
    assert (doubled.shape, doubled.rank) == (fits[0].shape, fits[0].rank)
    np.testing.assert_array_equal(cases.shared(doubled), 2 * cases.shared(fits[0]))


def test_to_converts_every_array_and_keeps_the_report():
    torch = pytest.importorskip("torch")
    slices = {f"run {k}": torch.tensor(X) for k, X in enumerate(cases.parafac2_slices()[0])}
    model = tlp.parafac2(slices, 3, center=True, n_starts=1, tol=1e-3)
    single = model.to(torch.float32)
    arrays = [single.weights, single.means, *single.factors, *single.profiles]
    assert Backend("pytorch").owns(arrays, "float32")
    assert (single.report, single.labels) == (model.report, model.labels)
    assert model.weights.dtype == torch.float64
    with pytest.raises(TypeError, match="needs PyTorch factors"):
        tlp.ParaTuck2Tensor(factors()).to("cpu")


@pytest.mark.parametrize("name", ["random_paratuck2", "random_dedicom"])
def test_random_models_are_in_tensorly_and_can_be_trained(name):
    pytest.importorskip("torch")
    with tl.backend_context("pytorch"):
        model = getattr(tl.random, name)((4, 4, 3), 2, requires_grad=True)
        tensor = getattr(tl.random, name)((4, 4, 3), 2, full=True, requires_grad=True)
    (model.to_tensor() * tensor).sum().backward()
    assert all(array.grad.any() for array in (*model, tensor))


def test_factors_are_validated():
    A, B, F, G, H = factors()
    with pytest.raises(ValueError, match="5 factors"):
        tlp.ParaTuck2Tensor((A, B, F))
    with pytest.raises(ValueError, match="H must be S×K with K = 24"):
        tlp.ParaTuck2Tensor((A, B, F, G, H[:, 1:]))
    with pytest.raises(ValueError, match="F must be R×R"):
        tlp.DedicomTensor((A, F, G))
    with pytest.raises(TypeError, match="mix the backends"):
        tlp.ParaTuck2Tensor((Backend("pytorch")(A), B, F, G, H))


def test_a_result_pickles_with_its_frozen_report():
    model = tlp.paratuck2(build(*factors()), (3, 2))
    copy = pickle.loads(pickle.dumps(model))
    assert copy.report == model.report
    np.testing.assert_array_equal(copy.to_tensor(), model.to_tensor())
    assert "Relative error" in str(model.report)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.report.n_iter = 1


def scrambled(parts, kind, rng):
    """The same tensor, with other scales, signs and order."""
    A, B, F, G, H = parts

    def scales(size):
        turn = 1j ** rng.uniform(0, 4, size) if np.iscomplexobj(A) else rng.choice([-1, 1], size)
        return rng.uniform(0.2, 5, size) * turn

    a, b, g, h, slices = *(scales(3) for _ in range(4)), scales(G.shape[1])
    rows, columns = rng.permutation(3), rng.permutation(3)
    if kind != "paratuck2":
        h, columns, slices = g, rows, np.sign(slices.real)
    b = a if kind in ("symmetric", "directed") else b
    F = F / np.outer(a * g, b * h)
    G, H = g[:, None] * G * slices, h[:, None] * H / slices
    return (A * a)[:, rows], (B * b)[:, columns], F[rows][:, columns], G[rows], H[columns]


@given(
    st.integers(0, 10**6), st.sampled_from(cases.KINDS), st.sampled_from(["gaussian", "complex"])
)
def test_the_canonical_form_forgets_the_trivial_ambiguities(seed, kind, family):
    parts = cases.square(kind, seed, family)
    other = scrambled(parts, kind, np.random.default_rng(seed))
    first, second = (
        cases.solve(kind, build(*parts), init=cases.as_model(kind, start), n_iter_max=0)
        for start in (parts, other)
    )
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * abs(ours).max())
    np.testing.assert_allclose(np.linalg.norm(first.A, axis=0), 1)
    assert metrics.factor_match_score(first, cases.as_model(kind, other)) == pytest.approx(1)


def test_random_models_follow_the_seed_and_the_active_backend(backend):
    with tl.backend_context(backend.name):
        model = tlp.random_paratuck2((4, 5, 6), (2, 3), random_state=1)
        flows = tlp.random_dedicom(
            (4, 4, 3), 2, full=True, symmetric=True, dtype=tl.backend.float32
        )
    assert backend.owns(model)
    assert backend.owns([flows], "float32")
    np.testing.assert_array_equal(
        model.G, tlp.random_paratuck2((4, 5, 6), (2, 3), random_state=1).G
    )
    np.testing.assert_allclose(flows, np.swapaxes(np.asarray(flows), 0, 1), atol=1e-5)


def test_sum_squared_sines_resolves_tiny_angles(backend):
    turned = np.array([[1e-12, -3], [2, 0]])
    assert metrics.sum_squared_sines(backend(np.eye(2)), backend(turned)) == pytest.approx(
        0.25e-24, abs=1e-30
    )


def test_relative_error(backend):
    parts = factors()
    model, tensor = tlp.ParaTuck2Tensor(backend(parts)), 2 * build(*parts)
    assert metrics.relative_error(backend(tensor), model) == pytest.approx(0.5)
    assert metrics.relative_error(backend(tensor), model.to_tensor()) == pytest.approx(0.5)
    tensor[0, 0, 0] = np.nan
    assert metrics.relative_error(backend(tensor), model, np.isfinite(tensor)) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="24 slices"):
        metrics.relative_error(backend(tensor[:, :, 1:]), model)


def test_factor_match_score_falls_for_other_factors():
    A, B, F, G, H = factors()
    model = tlp.ParaTuck2Tensor((A, B, F, G, H))
    assert metrics.factor_match_score(
        model, tlp.ParaTuck2Tensor((A, B, F / 2, G, H))
    ) == pytest.approx(0.5)
    assert metrics.factor_match_score(model, tlp.ParaTuck2Tensor(factors(seed=1))) < 0.2
