"""Comparing ranks."""

import pytest
import scipy.sparse

import tensorly_paratuck as tlp

from ..cases import (
    build,
    error,
    factors,
    noisy,
    parafac2_slices,
    square,
)


def test_compare_ranks(eager_backend):
    ranks = [(1, 1), (2, 2), (2, 3), (3, 3)]
    tensor = noisy(build(*factors(rank=(2, 2))), 25)
    comparison = tlp.compare_ranks(eager_backend(tensor), ranks, n_starts=2)
    assert comparison.best == (2, 2)
    assert comparison.errors[1] == pytest.approx(error(tensor, comparison.models[1]))
    assert comparison.held_out_errors[1] < 0.1 < comparison.held_out_errors[0]
    assert comparison.agreements[1] > 0.99
    assert "best" in str(comparison).splitlines()[2]


def test_compare_ranks_with_the_other_solvers():
    flows = noisy(build(*square("symmetric", slices=15)), 30)
    assert (
        tlp.compare_ranks(flows + flows.swapaxes(0, 1), [2, 3, 4], tlp.dedicom, n_starts=2).best
        == 3
    )
    slices = noisy(parafac2_slices(rank=2, heights=(10, 25) * 4)[0], 30)
    assert tlp.compare_ranks(slices, range(1, 4), tlp.parafac2).best == 2
    with pytest.raises(ValueError, match="at least one rank"):
        tlp.compare_ranks(flows, [])


def test_compare_ranks_on_sparse_slices_with_the_new_options():
    slices = noisy(parafac2_slices(rank=2, heights=(10, 25) * 4)[0], 30)
    sparse, options = (
        [scipy.sparse.csr_array(X) for X in slices],
        {"ridge": 1e-5, "sigma": [1, 2] * 4},
    )
    comparison = tlp.compare_ranks(sparse, [2, 3], tlp.parafac2, **options)
    assert comparison.best == 2
    weighted, plain = (
        [tlp.metrics.core_consistency(slices, model, sigma=sigma) for model in comparison.models]
        for sigma in (options["sigma"], 1)
    )
    assert comparison.core_consistencies == pytest.approx(weighted)
    assert plain[0] > 99 > plain[1]
    assert comparison.errors[0] == pytest.approx(
        tlp.parafac2(slices, 2, **options).report.relative_error
    )
    assert comparison.agreements[0] > 0.95
    assert "core consistency" in str(comparison)
