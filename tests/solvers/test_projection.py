"""New slices under a fitted model."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp

from .. import cases
from ..cases import KINDS, build, error, factors, noisy, parafac2_slices, square


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_project(kind, family, count):
    tensor = build(*square(kind, family=family, slices=46))
    model = cases.solve(kind, tensor[:, :, :40])
    new = tlp.project(model, tensor[:, :, 40] if count == 1 else tensor[:, :, 40:])
    assert type(new) is type(model)
    assert error(tensor[:, :, 40 : 40 + count], new) < 1e-9
    np.testing.assert_array_equal(new.A, model.A)
    np.testing.assert_array_equal(new.F, model.F)
    if kind == "shared":
        np.testing.assert_array_equal(new.G, new.H)


def test_project_on_every_backend_and_with_gaps(backend):
    parts = factors()
    tensor, model = build(*parts), tlp.ParaTuck2Tensor(parts)
    mask = np.random.default_rng(0).random(tensor.shape) > 0.2
    new = tlp.project(model, backend(tensor * mask), mask=mask)
    assert backend.owns(new)
    assert error(tensor, new) < 1e-8
    with pytest.raises(ValueError, match=r"model's are \(7, 6\)"):
        tlp.project(model, tensor[1:])


@pytest.mark.parametrize("signed", [False, True])
def test_project_parafac2(eager_backend, signed):
    slices, _ = parafac2_slices(heights=(12,) * 16 + (5, 30, 9), signed=signed)
    model = tlp.parafac2(eager_backend(slices[:16]), 3, normalize_factors=True)
    new = tlp.project(model, eager_backend(slices[16:]))
    assert error(slices[16:], new) < 1e-9
    np.testing.assert_array_equal(new.weights, model.weights)
    np.testing.assert_array_equal(new.factors[2], model.factors[2])


def test_constraints_on_the_weights_hold_for_new_slices_unless_overridden():
    slices, (A, profiles, C) = cases.peaks(decibels=25)
    model = tlp.parafac2(slices, 3, nn_modes=[0, 2], profiles="non_negative", n_starts=1)
    new = noisy([N * a * [0, 1, 1] @ C.T for N, a in zip(profiles, A, strict=True)], 25)
    held = tlp.project(model, new, n_starts=1)
    assert min(held.factors[0].min(), np.min(held.profiles)) >= 0
    free = tlp.project(model, new, nn_modes=None, profiles=None, n_starts=1)
    assert max(free.factors[0].min(), np.min(free.profiles)) < 0
    sparse = tlp.project(model, [scipy.sparse.csr_array(X) for X in new], n_starts=1)
    assert np.min(sparse.profiles) >= 0


def test_an_option_that_the_new_slices_cannot_have_is_dropped_with_a_warning():
    solver, tensor, _ = cases.planted("parafac2")
    model = solver(tensor, robust=True)
    sparse = [scipy.sparse.csr_array(X) for X in tensor]
    with pytest.warns(UserWarning, match="robust=True, which is not supported for sparse"):
        assert error(list(tensor), tlp.project(model, sparse)) < 1e-6
    with pytest.raises(ValueError, match="robust=True is not supported"):
        tlp.project(model, sparse, robust=True)


def test_weights_that_were_fixed_were_not_constrained():
    A, B, F, G, H = square("paratuck2", family="positive")
    G = G - 0.5
    tensor = build(A, B, F, G, H)
    model = tlp.paratuck2(tensor, init=(A, B, F, G, H), fixed={"G": G}, non_negative=True)
    new = tlp.project(model, tensor)
    assert new.report.options["non_negative"] == ["H"]
    assert error(tensor, new) < 1e-8
