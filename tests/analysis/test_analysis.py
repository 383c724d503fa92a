"""Uniqueness, the choice of rank, and new slices."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp

from .. import cases
from ..cases import KINDS, as_model, build, error, factors, noisy, parafac2_slices, square


def diagnosed(kind, parts, convert=np.asarray):
    return tlp.diagnose(convert(build(*parts)), as_model(kind, parts))


def test_the_papers_conditions_hold_on_generic_data(backend):
    diagnosis = diagnosed("paratuck2", factors(), backend)
    assert diagnosis.unique is True
    assert diagnosis.expected_ranks == {
        "unfolding 1": 3,
        "unfolding 2": 2,
        "Φ": 18,
        "P_A": 3,
        "P_B": 1,
    }
    assert min(diagnosis.gaps.values()) > 1e8
    assert diagnosis.spectra["Φ"][17] > 1e-4 > 1e-12 > diagnosis.spectra["Φ"][18]
    assert str(diagnosis).startswith("The factors are unique")


@pytest.mark.parametrize("family", ["gaussian", "positive", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_model_above_and_below_its_bound(eager_backend, kind, family):
    assert diagnosed(kind, square(kind, family=family), eager_backend).unique is True
    few = diagnosed(kind, square(kind, family=family, slices=5), eager_backend)
    assert few.unique is None
    assert "locally unique" in str(few)


def test_proportional_columns(backend):
    A, B, F, G, H = square("paratuck2")
    F[:, 2] = 3 * F[:, 0]
    diagnosis = diagnosed("paratuck2", (A, B, F, G, H), backend)
    assert diagnosis.unique is False
    assert diagnosis.blocks == {"A": (), "B": ((0, 2),)}
    assert diagnosis.gaps["P_B"] < 5


@pytest.mark.parametrize("kind", ["paratuck2", "shared", "symmetric"])
def test_two_slices_are_never_enough(kind):
    diagnosis = diagnosed(kind, square(kind, slices=2))
    assert diagnosis.unique is False
    assert "rank deficit" in diagnosis.reasons[0]


def test_a_cp_model_has_loose_weights():
    A, B, _, G, H = square("paratuck2")
    assert "In 40 slices the weights" in str(diagnosed("paratuck2", (A, B, np.eye(3), G, H)))


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.dedicom, tlp.parafac2])
def test_noise_is_never_called_unique(solver, size):
    noise = np.random.default_rng(0).normal(size=(size, size, 30))
    noise = noise.T if solver is tlp.parafac2 else noise
    assert tlp.diagnose(noise, solver(noise, 2, n_starts=1, n_iter_max=30)).unique is not True


def test_a_model_of_other_data_or_with_gaps_is_not_called_unique():
    tensor, model = build(*factors()), tlp.ParaTuck2Tensor(factors())
    assert tlp.diagnose(build(*factors(seed=1)), model).unique is None
    assert tlp.diagnose(tensor, model, mask=tensor < 9).unique is None


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.UniquenessWarning")
@pytest.mark.parametrize(("count", "unique"), [(16, True), (8, None), (2, False)])
def test_parafac2_uniqueness(eager_backend, count, unique):
    slices = eager_backend(parafac2_slices(heights=(8, 20) * (count // 2))[0])
    assert tlp.diagnose(slices, tlp.parafac2(slices, 3)).unique is unique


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


def test_compare_ranks(eager_backend):
    ranks = [(1, 1), (2, 2), (2, 3), (3, 3)]
    tensor = noisy(build(*factors(rank=(2, 2))), 25)
    comparison = tlp.compare_ranks(eager_backend(tensor), ranks, n_starts=6)
    assert comparison.best == (2, 2)
    assert comparison.errors[1] == pytest.approx(error(tensor, comparison.models[1]))
    assert comparison.held_out_errors[1] < 0.1 < comparison.held_out_errors[0]
    assert comparison.agreements[1] > 0.99
    assert "best" in str(comparison).splitlines()[2]


def test_compare_ranks_with_the_other_solvers():
    flows = noisy(build(*square("symmetric", slices=15)), 30)
    assert tlp.compare_ranks(flows + flows.swapaxes(0, 1), [2, 3, 4], tlp.dedicom).best == 3
    slices = noisy(parafac2_slices(rank=2, heights=(10, 25) * 4)[0], 30)
    assert tlp.compare_ranks(slices, range(1, 4), tlp.parafac2).best == 2
    with pytest.raises(ValueError, match="at least one rank"):
        tlp.compare_ranks(flows, [])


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


@pytest.mark.parametrize(
    ("names", "slices", "unique"),
    [("GH", 12, True), ("FGH", 3, None), ("FGH", 2, False), ("AB", 2, None), ("G", 2, False)],
)
def test_fixed_factors_count_in_a_diagnosis(names, slices, unique):
    parts = square("paratuck2", slices=slices)
    assert tlp.diagnose(build(*parts), as_model("paratuck2", parts), fixed=names).unique is unique


def test_a_diagnosis_knows_what_the_fit_held_fixed():
    A, B, F, G, H = square("paratuck2")
    F[:, 2] = 3 * F[:, 0]
    tensor = build(A, B, F, G, H)
    model = tlp.paratuck2(tensor, fixed={"G": G, "H": H})
    assert tlp.diagnose(tensor, model).unique is True
    assert tlp.diagnose(tensor, model, fixed={}).unique is False


def test_analysis_at_a_high_rank():
    slices, (A, B, C) = parafac2_slices(rank=40, heights=(70,) * 30, columns=120)
    model = tlp.parafac2(slices, 40, init=(None, [A, B, C], None))
    assert "local uniqueness was skipped" in str(tlp.diagnose(slices, model))
    tensor = noisy(build(*factors(rank=(30, 26), shape=(110, 100, 20), family="gaussian")), 30)
    assert tlp.estimate_rank(tensor) == (30, 26)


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
