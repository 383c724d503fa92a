"""Whole fits of ParaTuck-2, with and without shared weights, and of DEDICOM."""

import warnings

import numpy as np
import pytest
import tensorly as tl

import tensorly_paratuck as tlp

from .. import cases
from ..cases import KINDS, as_model, build, error, factors, noisy, solve, square

NOISY = noisy(build(*square("paratuck2")), 30)


@pytest.mark.parametrize("kind", KINDS)
def test_noisy_data_reaches_the_optimum_on_every_backend(backend, kind):
    truth = square(kind)
    tensor = noisy(build(*truth), 30)
    tensor = (tensor + tensor.swapaxes(0, 1)) / 2 if kind == "symmetric" else tensor
    model = solve(kind, backend(tensor))
    report = model.report
    assert report.relative_error == pytest.approx(error(tensor, model))
    optimum = solve(kind, tensor, init=as_model(kind, truth))
    assert optimum.report.relative_error < error(tensor, as_model(kind, truth))
    assert cases.sines(optimum.A, model.A) < 1e-6
    assert report.converged
    assert len(report.errors) == report.n_iter + 1
    assert (np.diff(report.errors) <= 1e-12).all()
    assert min(report.start_errors) == report.relative_error
    if kind == "symmetric":
        np.testing.assert_array_equal(model.F, np.asarray(model.F).T)
    if kind == "shared":
        np.testing.assert_array_equal(model.G, model.H)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["paper", "gaussian", "positive", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_too_few_slices_for_the_algebraic_method(kind, family):
    slices = 20 if kind == "paratuck2" else 9
    tensor = build(*square(kind, 2, family, rank=4, slices=slices))
    model = solve(kind, tensor, 4)
    assert "algebraic" not in model.report.starts
    assert error(tensor, model) < 1e-9


def test_wide_modes_are_compressed_and_then_released(eager_backend):
    truth = factors(shape=(40, 30, 24))
    tensor = noisy(build(*truth), 0)
    model = tlp.paratuck2(eager_backend(tensor), (3, 2), n_starts=5)
    optimum = tlp.paratuck2(tensor, init=truth).report.relative_error
    assert error(tensor, model) < optimum * (1 + 1e-6)


@pytest.mark.parametrize("init", ["svd", "random", "algebraic"])
def test_named_starts(init):
    model = tlp.paratuck2(NOISY, 3, init=init)
    assert set(model.report.starts) == {init}
    assert model.report.relative_error < 0.031


@pytest.mark.parametrize("turn", range(4))
@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_a_cp_tensor_is_fitted_and_its_ambiguity_named(turn):
    A, B, _, G, H = square("paratuck2")
    A = np.roll(A, turn, 0)  # which leads to other exact fits
    tensor = build(A, B, np.eye(3), G, H)
    with pytest.warns(tlp.UniquenessWarning, match="CP model"):
        assert error(tensor, tlp.paratuck2(tensor, 3)) < 1e-10


def test_shared_weights_at_rank_two(eager_backend):
    tensor = build(*square("shared", rank=2, slices=6))
    assert error(tensor, solve("shared", eager_backend(tensor), 2)) < 1e-10


def test_symmetric_overrides_the_data():
    directed, mutual = build(*square("directed")), build(*square("symmetric"))
    F = tlp.dedicom(directed, 3, symmetric=True, n_starts=2).F
    np.testing.assert_array_equal(F, F.T)
    assert error(mutual, tlp.dedicom(mutual, 3, symmetric=False)) < 1e-10


def test_a_rank_above_the_datas_is_fitted_and_named():
    tensor = build(*factors())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlp.ConvergenceWarning)
        with pytest.warns(tlp.UniquenessWarning, match="Other factors") as caught:
            assert error(tensor, tlp.paratuck2(tensor, (4, 3))) < 1e-8
    for cause in ("rows have rank 3, not 4", "columns have rank 2, not 3"):
        assert sum(cause in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("kind", "estimator"), [("paratuck2", "ParaTuck2"), ("directed", "Dedicom")]
)
def test_estimators_in_tensorlys_namespace(kind, estimator):
    tensor = noisy(build(*square(kind)), 30)
    estimator = getattr(tl.decomposition, estimator)(3, n_starts=1)
    assert estimator.fit(tensor) is estimator
    assert estimator.errors_[-1] == pytest.approx(error(tensor, estimator.decomposition_))
    assert estimator.fit_transform(tensor).report == solve(kind, tensor, n_starts=1).report
