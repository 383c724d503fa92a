"""Where a model misses its data."""

import numpy as np
import pytest
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_paratuck as tlp

from .. import cases
from ..cases import MODELS, as_slices, build, factors, named, noisy, parafac2_slices, planted


@pytest.mark.parametrize("name", MODELS)
def test_residuals_match_their_definition(backend, name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 20)
    model, mask = solver(data), np.random.default_rng(0).random(data.shape) > 0.1
    found = tlp.residuals(backend(data), model, mask=mask)
    X, W = (np.array(as_slices(name, array)) for array in (data, mask))
    misses, wholes = W * (X - cases.rebuilt(model)) ** 2, W * X**2
    for values, axes in [
        (found.slices, (1, 2)),
        (found.columns, (0, 1)),
        (found.rows, 2 if name == "parafac2" else (0, 2)),
    ]:
        np.testing.assert_allclose(values, np.sqrt(misses.sum(axes) / wholes.sum(axes)))
    weights = np.hstack(
        [
            M.T if key != "A" else M
            for key, M in named(model).items()
            if key in ("A" if name == "parafac2" else "GH")
        ]
    )
    np.testing.assert_allclose(found.leverage, np.diag(weights @ np.linalg.pinv(weights)))
    assert found.outliers.tolist() == []


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("size", [0.3, 3])
@pytest.mark.parametrize("name", MODELS)
def test_a_corrupted_slice_is_the_only_outlier(name, size):
    solver, tensor, _ = planted(name)
    slices = noisy(as_slices(name, tensor), 30)
    slices[5] = slices[5] + size * tensor.std() * np.random.default_rng(0).normal(
        size=slices[5].shape
    )
    runs = {f"run {k}": X for k, X in enumerate(slices)}
    found = tlp.residuals(runs, solver(runs, n_starts=5))
    assert found.outliers.tolist() == [5]
    assert str(found).endswith("do not belong: run 5")


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("count", [5, 6, 10, 20])
def test_a_slice_with_a_component_to_itself_is_an_outlier_among_few_slices(count):
    rng = np.random.default_rng(0)
    _, (A, _, C) = parafac2_slices(heights=(12,) * count)
    own = 1e-4 * rng.random(count) + (np.arange(count) == 2)
    parts = np.c_[A, own], np.eye(4), np.c_[C, rng.random(9)]
    model = Parafac2Tensor((None, parts, [np.eye(12, 4)] * count))
    assert tlp.residuals(noisy(cases.rebuilt(model), 60), model).outliers.tolist() == [2]


def test_no_slice_stands_out_if_all_have_leverage_one():
    parts = factors(shape=(7, 6, 5))
    found = tlp.residuals(noisy(build(*parts), 40), tlp.ParaTuck2Tensor(parts))
    np.testing.assert_allclose(found.leverage, 1)
    assert found.outliers.tolist() == []


def test_a_blank_slice_is_unexplained_but_no_outlier():
    slices, _ = parafac2_slices(heights=(30,) * 12, columns=20)
    slices[4] = 1e-3 * slices[4]
    runs = {f"run {k}": X for k, X in enumerate(noisy(slices, 30))}
    found = tlp.residuals(runs, tlp.parafac2(runs, 3, n_starts=2))
    assert (found.unexplained.tolist(), found.outliers.tolist()) == ([4], [])
    assert "mostly unexplained: run 4 (0.9" in str(found)
