"""The ranks that singular values suggest."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp

from ..cases import (
    build,
    factors,
    noisy,
    parafac2_slices,
)


@pytest.mark.parametrize("decibels", [400, 20])
@pytest.mark.parametrize("shape", [(12, 11, 80), (90, 70, 20)])
@pytest.mark.parametrize("rank", [(2, 4), (5, 2), (1, 1)])
def test_estimate_rank(eager_backend, rank, shape, decibels):
    tensor = noisy(build(*factors(rank=rank, shape=shape)), decibels)
    assert tlp.estimate_rank(eager_backend(tensor)) == rank


def test_estimate_rank_on_other_input(backend):
    tensor = build(*factors(shape=(12, 11, 40)))
    assert tlp.estimate_rank(backend(tensor.astype("float32"))) == (3, 2)
    assert tlp.estimate_rank(backend(build(*factors(shape=(3, 2, 40))))) == (3, 2)


def test_estimate_rank_with_gaps_sparse_and_ragged_slices():
    tensor = build(*factors(shape=(12, 11, 40)))
    mask = np.random.default_rng(0).random(tensor.shape) > 0.2
    assert tlp.estimate_rank(noisy(tensor, 30), mask=mask) == (3, 2)
    assert tlp.estimate_rank([scipy.sparse.csr_array(X) for X in tensor.T]) == (2, 3)
    assert tlp.estimate_rank(noisy(parafac2_slices(heights=(8, 20) * 6)[0], 40)) == (3, 3)


@pytest.mark.parametrize("seed", range(4))
def test_a_positive_mean_does_not_hide_the_other_components(seed):
    assert tlp.estimate_rank(build(*factors(seed, (4, 4), (4, 4, 100), "positive"))) == (4, 4)
    tensor = build(*factors(seed, (3, 2), (10, 10, 60), "positive"))
    mask = np.random.default_rng(1).random(tensor.shape) > 0.1
    assert tlp.estimate_rank(tensor, mask=mask) == (3, 2)


def test_a_spectrum_without_a_plateau_is_announced():
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(10, 9, 30)) * 0.5 ** np.c_[:10][:, None]
    with pytest.warns(UserWarning, match=r"is unreliable for the rows"):
        tlp.estimate_rank(tensor)


def test_a_wide_gap_shows_the_rank_under_uneven_noise():
    rows = 120
    rng = np.random.default_rng(0)
    tensor = build(*factors(shape=(rows, 11, 40), family="gaussian"))
    noise = rng.normal(size=tensor.shape) * np.geomspace(1e-3, 1e-5, rows)[:, None, None]
    assert tlp.estimate_rank(tensor + noise) == (3, 2)
