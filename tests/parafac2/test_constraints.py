"""Fixed and non-negative factors of PARAFAC2."""

import warnings

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import error, noisy, parafac2_slices

SLICES, _ = parafac2_slices()
NOISY = noisy(SLICES, 35)


@pytest.mark.parametrize("roundings", range(6))
@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_a_component_that_vanishes(roundings):
    slices = [X * (1 + roundings * 2.0**-52) for X in SLICES]
    with pytest.warns(tlp.UniquenessWarning, match="rank 3, not 4"):
        model = tlp.parafac2(slices, 4, nn_modes=[0])
    assert model.factors[0].min() >= 0
    assert error(slices, model) < 1e-8
    assert model.report.converged
    assert model.report.n_iter < 60


def test_false_constrains_nothing():
    slices, _ = parafac2_slices(signed=True)
    assert error(slices, tlp.parafac2(slices, 3, nn_modes=False)) < 1e-10


@pytest.mark.parametrize("modes", [[0], [2], [0, 2], "all"])
def test_non_negative_modes(eager_backend, modes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = tlp.parafac2(eager_backend(NOISY), 3, nn_modes=modes)
    assert ["truly non-negative" in str(w.message) for w in caught] == [True] * (modes == "all")
    assert all(model.factors[mode].min() >= 0 for mode in ([0, 1, 2] if modes == "all" else modes))
    assert error(NOISY, model) < error(NOISY, tlp.parafac2(SLICES, 3))


@pytest.mark.parametrize("names", ["A", "B", "C", "AB", "AC", "BC"])
def test_fixed_factors(names):
    slices, truth = parafac2_slices(heights=(30, 6, 12) * 3)
    fixed = {name: truth["ABC".index(name)] for name in names}
    model = tlp.parafac2(slices, 3, fixed=fixed)
    assert error(slices, model) < 1e-9
    for name, factor in fixed.items():
        np.testing.assert_array_equal(model.factors["ABC".index(name)], factor)
