"""When a search ends, and what it says of its factors."""

import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._warnings import recorded_warnings

from .. import cases
from ..cases import ALGEBRAIC, MODELS, build, error, factors, named, noisy, planted, sines


@pytest.mark.parametrize("name", MODELS)
def test_only_a_fit_that_is_shown_unique_needs_no_second_start(name):
    solver, tensor, _ = planted(name)
    report = solver(tensor).report
    assert (report.replicated, report.agreement, len(report.starts)) == (True, None, 1)
    assert report.stop_reason == "exact"
    report = solver(noisy(tensor, 50), init="random").report  # so that no algebra shows it
    assert (report.replicated, len(report.starts)) == (True, 2)
    assert report.agreement >= 0.99


@pytest.mark.filterwarnings("ignore:The fit is degenerate")  # as some of the mixtures are
@pytest.mark.parametrize("decibels", [400, 20])
def test_factors_that_can_mix_are_not_replicated(decibels):
    A, B, F, G, H = factors(shape=(12, 10, 40))
    tensor = noisy(build(A, B, F, G[[0, 0, 2]], H), decibels)
    with pytest.warns(tlp.ConvergenceWarning, match="not replicated"):
        assert tlp.paratuck2(tensor, (3, 2)).report.replicated is False
    if decibels == 400:
        assert tlp.paratuck2(tensor, (3, 2), n_starts=1).report.replicated is None


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_known_codes_do_not_make_one_start_conclusive(seed):
    _, _, F, G, H = truth = factors(seed, (3, 3), (6, 6, 4))
    report = tlp.paratuck2(build(*truth), fixed={"F": F, "G": G, "H": H}).report
    assert report.relative_error < 1e-9


def test_the_verdict_and_the_callback_follow_the_final_loss():
    slices, errors = cases.peaks(decibels=15)[0], []
    options = {"profiles": "unimodal", "n_starts": 3}
    report = tlp.parafac2(slices, 3, callback=lambda _, e: errors.append(e), **options).report
    assert (report.replicated, errors[-1]) == (True, report.relative_error)
    assert report.agreement >= 0.9
    free = tlp.parafac2(slices, 3, nn_modes=[0], n_starts=1).report.relative_error
    assert sorted(report.start_errors)[-2] > 1.01 * free  # two starts went on under the constraint


@pytest.mark.parametrize(
    "options",
    [{"center": True}, {"smoothness": 0.1}, {"nn_modes": [0], "ridge": 0.01}, {"robust": True}],
)
def test_a_fit_continues_under_its_own_options_or_warns(options):
    slices = cases.peaks(decibels=30)[0]
    model = tlp.parafac2(slices, 3, n_starts=1, **{"nn_modes": [0]} | options)
    again = tlp.parafac2(slices, 3, init=model, **model.report.options)
    assert again.report.options == model.report.options
    assert tlp.metrics.factor_match_score(model, again) > 0.99
    with pytest.warns(UserWarning, match=f"fitted with .*{list(options)[-1]}.* leaves out"):
        tlp.parafac2(slices, 3, init=model, n_iter_max=0)
    off = {"center": False, "smoothness": 0, "ridge": 0, "robust": False, "nn_modes": None}
    tlp.parafac2(slices, 3, init=model, n_iter_max=0, **off)


def test_a_mask_must_be_passed_again_to_continue():
    solver, tensor, _ = planted("dedicom")
    mask = np.sin(1e5 * tensor) < 0.9
    model = solver(tensor * mask, mask=mask, n_starts=1)
    with pytest.raises(ValueError, match="Pass it again"):
        solver(tensor * mask, init=model, **model.report.options)
    again = solver(tensor * mask, init=model, **model.report.options | {"mask": mask})
    assert error(tensor, again) < 1e-8


@pytest.mark.parametrize("name", MODELS)
def test_a_second_start_replicates_the_factors(eager_backend, name):
    solver, tensor, _ = planted(name)
    data, mask = eager_backend(noisy(tensor, 35)), np.sin(1e5 * tensor) < 0.97
    report = solver(data, mask=mask, n_starts=4).report
    assert report.replicated is True
    assert report.agreement > 0.99
    assert len(report.component_agreement) == (6 if name == "paratuck2" else 3)
    assert min(report.component_agreement) > 0.99


@pytest.mark.parametrize("name", MODELS)
def test_nothing_is_claimed_where_nothing_was_compared(name):
    solver, tensor, _ = planted(name)
    options = {"mask": np.sin(1e5 * tensor) < 0.97}
    alone = solver(noisy(tensor, 30), n_starts=1, **options)
    for report in (alone.report, solver(noisy(tensor, 30), init=alone, **options).report):
        assert (report.replicated, report.agreement, report.component_agreement) == (None,) * 3


@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.dedicom, tlp.parafac2])
def test_factors_of_noise_are_not_replicated(solver):
    noise = np.random.default_rng(0).normal(size=(12, 12, 12))
    with pytest.warns(tlp.ConvergenceWarning) as caught:
        report = solver(noise, 8, n_starts=3, ridge=0.1).report
    (message,) = (str(w.message) for w in caught if "not replicated" in str(w.message))
    assert report.replicated is False
    assert f"agreement of {int(100 * report.agreement) / 100:.2f}" in message
    assert "n_starts=12" in message
    assert "stability(data, model)" in message
    assert "a lower rank such as 6" in message
    assert "ridge" not in message  # which is set already
    assert "non_negative" not in message  # since the data has both signs


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_components_agree_unless_the_data_leaves_them_open():
    rng = np.random.default_rng(0)
    A, C = rng.uniform(0.3, 1, (20, 4)), rng.normal(size=(30, 4))
    A[:, 1:] = A[:, 1:2]  # so that the last three columns of C can mix freely
    slices = [np.linalg.qr(rng.normal(size=(25, 4)))[0] * a @ C.T for a in A]
    model = tlp.parafac2(noisy(slices, 140), 4, n_starts=2, init="random", tol=0.1)
    alone = abs(C[:, 0] @ model.factors[2]).argmax()
    agreement = np.array(model.report.component_agreement)
    assert agreement[alone] > 0.9999
    assert np.delete(agreement, alone).min() < 0.99


@pytest.mark.parametrize("name", MODELS)
def test_going_on_from_a_converged_fit_gains_next_to_nothing(name):
    solver, tensor, _ = planted(name, seed=1)
    data, options = noisy(tensor, 3), {"ridge": 1e-3}
    model = solver(data, n_starts=1, **options)
    assert model.report.converged
    again = solver(data, init=model, **options)
    assert again.report.relative_error == pytest.approx(model.report.relative_error, rel=5e-4)


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", ["paratuck2", "shared", "directed"])
def test_no_slice_is_projected_worse_than_it_was_fitted(kind, gaps):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(6, 6, 60)) + build(*factors(rank=(3, 3), shape=(6, 6, 60)))
    mask = rng.random(data.shape) > 0.1 * gaps
    options = {"mask": mask} if gaps else {}
    model = cases.solve(kind, data, 3, n_starts=1, **options)
    order = slice(None) if gaps else rng.permutation(60)[:50]
    new = tlp.project(model, data[..., order], **options)
    before = np.linalg.norm((data - model.to_tensor()) * mask, axis=(0, 1))[order]
    after = np.linalg.norm((data[..., order] - new.to_tensor()) * mask[..., order], axis=(0, 1))
    assert (after <= before * 1.001).all()


@pytest.mark.slow
def test_gaps_are_predicted_where_a_few_columns_hold_most_of_the_energy():
    slices, (_, _, C) = cases.parafac2_slices(heights=(15,) * 20, columns=40)
    scales = np.r_[300, 100, 30, np.ones(37)]
    exact = np.array(slices) * scales
    data = np.array(noisy(slices, 30)) * scales
    hidden = np.random.default_rng(0).random(data.shape) < 0.1
    options = {"nn_modes": [0], "tol": 1e-5}
    model = tlp.parafac2(np.where(hidden, np.nan, data), 3, n_starts=1, **options)
    best = tlp.parafac2(data, 3, mask=~hidden, init=tlp.parafac2(exact, 3), **options)
    assert model.report.relative_error < 1.01 * best.report.relative_error
    assert error(list(exact), model, list(hidden)) < 1.5 * error(list(exact), best, list(hidden))
    assert sines(C, named(model)["C"] / scales[:, None]) < 0.1


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_factors_that_too_little_data_leaves_open_are_named():
    with pytest.warns(tlp.UniquenessWarning, match="2 slices are too few"):
        tlp.dedicom(build(*cases.square("directed", slices=2)), 3, n_starts=1)
    for rank, heights, reason in [(3, (2,) * 20, "at most 2 rows"), (4, (3,) * 8, "too few rows")]:
        slices, _ = cases.parafac2_slices(0, rank, heights)
        with pytest.warns(tlp.UniquenessWarning, match=reason):
            tlp.parafac2(slices, rank, n_starts=1, n_iter_max=20)


@pytest.mark.parametrize("name", MODELS)
def test_an_algebraic_result_far_above_the_noise_warns(name):
    # The slices lie in subspaces of the model's rank, but follow no model within them.
    rng = np.random.default_rng(0)
    if name == "parafac2":
        mixed = rng.normal(size=(16, 12, 3)) @ rng.normal(size=(3, 14))
    else:
        A = rng.normal(size=(9, 3))
        mixed = np.einsum("ir,rsk,js->ijk", A, rng.normal(size=(3, 3, 40)), A)
    with recorded_warnings() as messages:
        getattr(tlp, name)(noisy(mixed, 60), 3, **ALGEBRAIC)
    assert any("far above" in message for message in messages)
