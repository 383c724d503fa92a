"""Uniqueness."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import (
    KINDS,
    as_model,
    build,
    factors,
    noisy,
    parafac2_slices,
    square,
)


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


@pytest.mark.slow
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
@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_parafac2_uniqueness(eager_backend, count, unique):
    slices = eager_backend(parafac2_slices(heights=(8, 20) * (count // 2))[0])
    assert tlp.diagnose(slices, tlp.parafac2(slices, 3)).unique is unique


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
