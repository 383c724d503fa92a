"""The input's type picks the backend, however TensorLy is set to dispatch."""

import numpy as np
import pytest
import tensorly as tl
import torch

import tensorly_paratuck as tlp
from tensorly_paratuck import _backend as xp
from tensorly_paratuck import lifting

from .. import cases
from ..conftest import Backend


@pytest.mark.parametrize(("static", "given"), [("numpy", "pytorch"), ("pytorch", "numpy")])
def test_static_dispatch_to_another_backend(static, given):
    backend = Backend(given)
    slices = backend(cases.parafac2_slices()[0])
    tensor = backend(cases.build(*cases.paper_example()))
    with tl.backend.backend_context(static):
        tl.backend.use_static_dispatch()
        try:
            svd = tl.backend.svd
            model = tlp.parafac2(slices, 3)
            found = lifting.algorithm_1(tensor, 2)
            assert tl.backend.svd is svd
            assert tl.backend.backend_name == static
        finally:
            tl.backend.use_dynamic_dispatch()
    assert model.report.relative_error < 1e-9
    assert backend.owns([*model.factors, *found])


def test_an_operation_follows_its_array_while_another_backend_is_active():
    matrix = np.diag([1.0, 3.0])
    with xp.using("pytorch"):
        np.testing.assert_allclose(xp.svd(matrix)[1], [3, 1])
    with xp.using("numpy"):
        assert xp.zeros((2,), torch.tensor(matrix)).dtype == torch.float64
