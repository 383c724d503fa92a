"""Each model on each backend."""

import pytest

from .. import cases


@pytest.mark.parametrize("name", cases.MODELS)
def test_each_model_is_recovered(backend, name):
    solver, exact, truth = cases.planted(name)
    tensor = cases.noisy(exact, 60)
    model = solver(backend(tensor), n_starts=1)
    assert backend.owns(getattr(model, "factors", model))
    assert cases.error(cases.as_slices(name, tensor), model) < 1e-3
    assert cases.sines(truth, cases.shared(model)) < 1e-4
