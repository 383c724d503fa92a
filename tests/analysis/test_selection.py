"""Comparing ranks."""

import threading
import warnings

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._analysis import selection
from tensorly_paratuck._storage import sparse as sparse_storage
from tensorly_paratuck._warnings import recorded_warnings

from ..cases import (
    build,
    error,
    factors,
    noisy,
    parafac2_slices,
    square,
)

# Two resamples keep these tests quick, but then one poor refit makes a candidate unstable.
pytestmark = pytest.mark.filterwarnings("ignore:.*Under half of its components")
QUICK = {"n_starts": 1, "n_iter_max": 40, "tol": 1e-4, "n_resamples": 2}


@pytest.mark.slow
def test_compare_ranks(eager_backend):
    ranks = [(1, 1), (2, 2), (2, 3)]
    tensor = noisy(build(*factors(rank=(2, 2))), 25)
    comparison = tlp.compare_ranks(eager_backend(tensor), ranks, n_starts=2, n_resamples=2)
    assert comparison.best == (2, 2)
    assert comparison.errors[1] == pytest.approx(error(tensor, comparison.models[1]))
    assert comparison.held_out_errors[1] < 0.1 < comparison.held_out_errors[0]
    assert comparison.agreements[1] > 0.97
    assert comparison.n_reliable[1] == 4
    assert "best" in str(comparison).splitlines()[2]


@pytest.mark.slow
def test_compare_ranks_with_the_other_solvers():
    flows = noisy(build(*square("symmetric", rank=2, slices=16)), 30)
    flows = flows + flows.swapaxes(0, 1)
    assert tlp.compare_ranks(flows, [1, 2, 3], tlp.dedicom, **QUICK).best == 2
    slices = noisy(parafac2_slices(rank=2, heights=(10, 25) * 4)[0], 30)
    assert tlp.compare_ranks(slices, range(1, 4), tlp.parafac2, **QUICK).best == 2
    with pytest.raises(ValueError, match="at least one rank"):
        tlp.compare_ranks(flows, [])


def test_compare_ranks_on_sparse_slices_with_the_new_options():
    slices = noisy(parafac2_slices(rank=2, heights=(10, 25) * 4)[0], 30)
    sparse, options = (
        [scipy.sparse.csr_array(X) for X in slices],
        {"ridge": 1e-5, "sigma": [1, 2] * 4},
    )
    comparison = tlp.compare_ranks(
        sparse, [2, 3], tlp.parafac2, n_starts=2, n_resamples=2, **options
    )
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


def on_disk(array, folder):
    np.save(folder / "data.npy", array)
    return np.load(folder / "data.npy", mmap_mode="r")


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["sparse", "disk"])
@pytest.mark.parametrize("kind", ["paratuck2", "directed"])
def test_stored_data_is_compared_on_its_core(kind, storage, tmp_path):
    tensor = noisy(build(*factors(rank=(2, 2), shape=(30, 30, 25), kind=kind)), 20)
    slices = [scipy.sparse.csr_array(X) for X in np.moveaxis(tensor, 2, 0)]
    data = slices if storage == "sparse" else on_disk(tensor, tmp_path)
    solver = tlp.dedicom if kind == "directed" else tlp.paratuck2
    options = {"sigma": list(np.linspace(1, 1.5, 25)), "n_starts": 2}
    comparison = tlp.compare_ranks(data, [1, 2], solver, n_resamples=2, **options)
    assert comparison.best == 2
    assert comparison.errors == pytest.approx([error(tensor, m) for m in comparison.models])
    direct = solver(tensor, 2, sigma=options["sigma"])
    np.testing.assert_allclose(comparison.models[1].A, direct.A, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["short", "tall", "disk"])
def test_stored_parafac2_data_is_compared_between_halves(storage, tmp_path, monkeypatch):
    heights = {"short": (2, 9, 6) * 10, "tall": (2, 90, 7, 70) * 4, "disk": (60,) * 16}[storage]
    slices = [X + 1 for X in noisy(parafac2_slices(heights=heights, columns=70)[0], 25)]
    data = [scipy.sparse.csr_array(X) for X in slices]
    if storage == "disk":
        data = on_disk(np.array(slices), tmp_path)
    if storage == "tall":
        monkeypatch.setattr(sparse_storage, "SMALL_SPARSE", 0)
        monkeypatch.setattr(sparse_storage, "SKETCH_SAVING", 1)
    options = {"center": True, "n_starts": 1, "nn_modes": [0]}
    comparison = tlp.compare_ranks(data, [2, 3, 4], tlp.parafac2, **QUICK | options)
    assert comparison.best == 3
    means = np.concatenate(slices).mean(0)
    centred = [X - means for X in slices]
    assert comparison.errors == pytest.approx([error(centred, m) for m in comparison.models])
    model = comparison.models[1]
    np.testing.assert_allclose(model.means, means)
    assert model.report.options["center"] is True
    direct = tlp.parafac2(slices, 3, tol=1e-4, **options).report.relative_error
    assert model.report.relative_error == pytest.approx(direct, rel=0.01)


def test_options_that_need_the_entries_are_refused_on_disk(tmp_path):
    data = on_disk(build(*factors()), tmp_path)
    with pytest.raises(ValueError, match="with robust is not supported for memory-mapped"):
        tlp.compare_ranks(data, [1, 2], robust=True)


def test_strengths_are_compared_at_one_rank():
    slices = noisy(parafac2_slices(rank=2)[0], 30)
    comparison = tlp.compare_ranks(slices, 2, tlp.parafac2, ridge=[3, 1e-5], n_resamples=2)
    assert comparison.ranks == (2, 2)
    assert comparison.settings == ({"ridge": 3}, {"ridge": 1e-5})
    assert [model.report.options["ridge"] for model in comparison.models] == [3, 1e-5]
    assert (comparison.best, comparison.best_index) == (2, 1)
    assert [line.endswith("best") for line in str(comparison).splitlines()] == [False, False, True]
    for ranks, options in [(2, {}), (2, {"ridge": []})]:
        with pytest.raises(ValueError, match="at least one rank"):
            tlp.compare_ranks(slices, ranks, tlp.parafac2, **options)


def test_the_most_stable_of_the_strengths_that_predict_alike_is_best():
    losses = [np.full(400, cost) for cost in (1.0, 1.03, 1.05, 1.5)]
    assert selection._best(losses, [9] * 4, [""] * 4, [4, 7, 5, 9]) == 1
    assert selection._best(losses, [9] * 4, ["", "degenerate", "", ""], [4, 7, 5, 9]) == 2


def test_a_best_candidate_with_a_problem_is_announced():
    slices = noisy(parafac2_slices()[0], 30)
    options = {"init": "random", "n_starts": 1, "n_iter_max": 1, "n_resamples": 2}
    with pytest.warns(tlp.ConvergenceWarning, match="rank 3. Its short search did not converge"):
        comparison = tlp.compare_ranks(slices, [3], tlp.parafac2, **options)
    assert comparison.problems == ("not converged",)
    assert "not converged" in str(comparison)


def test_a_rank_that_is_too_high_is_announced_as_unstable():
    slices = noisy(parafac2_slices(rank=1)[0], 30)
    with pytest.warns(tlp.ConvergenceWarning, match="Under half of its components"):
        comparison = tlp.compare_ranks(
            slices, [4], tlp.parafac2, ridge=1e-3, n_starts=1, n_resamples=2
        )
    assert comparison.problems == ("unstable",)


def test_a_degenerate_candidate_is_announced():
    # These weights and loadings are nearly parallel, and the two components all but cancel.
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=(n, 1)) + 0.01 * rng.normal(size=(n, 2)) for n in (10, 2, 6))
    slices = list(B * (A * [1, -1])[:, None] @ C.T)
    with pytest.warns(tlp.ConvergenceWarning, match="It is degenerate"):
        comparison = tlp.compare_ranks(
            slices, [2], tlp.parafac2, init=(None, [A * [1, -1], B, C]), n_resamples=2
        )
    assert comparison.problems == ("degenerate",)


def test_warnings_are_silenced_without_the_filters_and_in_one_thread_only():
    tensor = noisy(build(*factors()), 30)
    filters = list(warnings.filters)
    seen = []

    def watch(*_):
        seen.append(warnings.filters == filters)

    tlp.compare_ranks(tensor, [(3, 2)], n_starts=1, n_resamples=2, callback=watch)
    assert seen
    assert all(seen)
    other = threading.Thread(target=lambda: tlp.paratuck2(tensor, 2, n_starts=1, n_iter_max=1))
    with recorded_warnings() as messages, pytest.warns(tlp.ConvergenceWarning):  # noqa: PT031
        other.start()
        other.join()
    assert messages == []
