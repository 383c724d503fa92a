"""Refinement, the portfolio and the options, for ParaTuck-2, DEDICOM and shared weights."""

import itertools
import warnings

import numpy as np
import pytest
import tensorly as tl

import tensorly_paratuck as tlp
from tensorly_paratuck._paratuck2.starts import Starts

from .. import cases
from ..cases import KINDS, as_model, build, error, factors, noisy, solve, square

NOISY = noisy(build(*square("paratuck2")), 30)


@pytest.mark.parametrize("kind", KINDS)
def test_noisy_data_reaches_the_optimum_on_every_backend(backend, kind):
    truth = square(kind)
    tensor = noisy(build(*truth), 30)
    tensor = (tensor + tensor.swapaxes(0, 1)) / 2 if kind == "symmetric" else tensor
    model = solve(kind, backend(tensor))
    report = model.report
    assert report.relative_error == pytest.approx(error(tensor, model))
    optimum = solve(kind, tensor, init=as_model(kind, truth))
    assert optimum.report.relative_error < error(tensor, as_model(kind, truth))
    assert cases.sines(optimum.A, model.A) < 1e-6
    assert report.converged
    assert len(report.errors) == report.n_iter + 1
    assert (np.diff(report.errors) <= 1e-12).all()
    assert min(report.start_errors) == report.relative_error
    if kind == "symmetric":
        np.testing.assert_array_equal(model.F, np.asarray(model.F).T)
    if kind == "shared":
        np.testing.assert_array_equal(model.G, model.H)


@pytest.mark.parametrize("family", ["paper", "gaussian", "positive", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_too_few_slices_for_the_algebraic_method(kind, family):
    slices = 20 if kind == "paratuck2" else 9
    tensor = build(*square(kind, 2, family, rank=4, slices=slices))
    model = solve(kind, tensor, 4)
    assert "algebraic" not in model.report.starts
    assert error(tensor, model) < 1e-9


def test_wide_modes_are_compressed_and_then_released(eager_backend):
    truth = factors(shape=(40, 30, 24))
    tensor = noisy(build(*truth), 0)
    model = tlp.paratuck2(eager_backend(tensor), (3, 2), n_starts=5)
    optimum = tlp.paratuck2(tensor, init=truth).report.relative_error
    assert error(tensor, model) < optimum * (1 + 1e-6)


def test_an_exact_fit_ends_the_search():
    assert tlp.paratuck2(build(*factors()), (3, 2), n_starts=9).report.starts == ("algebraic",)
    assert len(tlp.paratuck2(NOISY, 3, n_starts=7).report.starts) == 7


@pytest.mark.parametrize("init", ["svd", "random", "algebraic"])
def test_named_starts(init):
    model = tlp.paratuck2(NOISY, 3, init=init)
    assert set(model.report.starts) == {init}
    assert model.report.relative_error < 0.031


def test_a_failing_start_does_not_fail_the_call(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Starts, "algebraic", fail)
    report = tlp.paratuck2(NOISY, 3).report
    assert report.start_errors[0] == np.inf
    assert report.relative_error < 0.031
    with pytest.raises(ValueError, match="Every start failed"):
        tlp.paratuck2(NOISY, 3, init="algebraic")


def test_calls_repeat_and_init_is_unchanged(eager_backend):
    init = tlp.ParaTuck2Tensor(eager_backend(square("paratuck2")))
    for options in [{"init": init}, {"init": "random"}]:
        first, second = (tlp.paratuck2(eager_backend(NOISY), 3, **options) for _ in range(2))
        for ours, theirs in zip(first, second, strict=True):
            np.testing.assert_array_equal(ours, theirs)
    for ours, theirs in zip(init, square("paratuck2"), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_generators_as_random_state(make):
    runs = [
        tlp.paratuck2(NOISY, 3, init="random", n_iter_max=0, random_state=make(s))
        for s in (1, 1, 2)
    ]
    assert runs[0].report == runs[1].report != runs[2].report


def gaps(shape, share=0.3):
    return np.random.default_rng(5).random(shape) > share


def test_missing_entries_are_completed(backend):
    tensor = build(*square("paratuck2"))
    mask = gaps(tensor.shape)
    model = tlp.paratuck2(backend(np.where(mask, tensor, np.nan)), 3, mask=backend(mask))
    assert error(tensor, model) < 1e-8


@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_masked_arrays_and_masks_combine(kind, family):
    tensor = build(*square(kind, family=family))
    mask = gaps(tensor.shape, 0.15)
    off_diagonal = np.repeat(1 - np.eye(7)[..., None], 40, axis=2)
    spoiled = np.ma.masked_array(np.where(mask * off_diagonal, tensor, 1e9), ~mask)
    assert error(tensor, solve(kind, spoiled, mask=off_diagonal)) < 1e-8


def test_the_masked_error_counts_observed_entries():
    mask = gaps(NOISY.shape)
    model = tlp.paratuck2(NOISY, 3, mask=mask, n_starts=2)
    assert model.report.relative_error == pytest.approx(error(NOISY, model, mask))


SUBSETS = [
    "".join(names) for size in range(1, 5) for names in itertools.combinations("ABFGH", size)
]


@pytest.mark.parametrize(
    ("kind", "names"),
    [("paratuck2", names) for names in SUBSETS]
    + [("shared", names) for names in ("A", "B", "F", "G", "AB", "FH", "ABF")]
    + [(kind, names) for kind in KINDS[2:] for names in ("A", "F", "G", "AF", "AG", "FG")],
)
def test_any_factors_can_be_fixed(kind, names):
    truth = square(kind, 3, "gaussian", slices=8)
    fixed = {name: truth["ABFGH".index(name)] for name in names}
    model = solve(kind, 1e3 * build(*truth), fixed=fixed)
    assert error(1e3 * build(*truth), model) < 1e-9
    for name, factor in fixed.items():
        np.testing.assert_array_equal(getattr(model, name), factor)
        assert not np.shares_memory(getattr(model, name), factor)


def test_a_semi_blind_receiver(backend):
    truth = factors(rank=(3, 4), shape=(6, 20, 12), family="complex")
    fixed = {"G": backend(truth[3]), "H": truth[4]}
    model = tlp.paratuck2(backend(build(*truth)), fixed=fixed)
    assert error(build(*truth), model) < 1e-9
    assert cases.sines(truth[1], model.B) < 1e-14


def test_options_combine(backend):
    truth = square("directed", family="positive")
    tensor, mask = build(*truth), np.repeat(1 - np.eye(7)[..., None], 40, axis=2)
    options = {"mask": mask, "fixed": {"F": truth[2]}, "non_negative": True, "n_starts": 6}
    model = tlp.dedicom(backend(tensor * mask), 3, **options)
    assert error(tensor, model) < 1e-7
    assert all(np.asarray(factor).min() >= 0 for factor in model)


@pytest.mark.parametrize("names", ["ABFGH", "A", "F", "G", "H", "AB", "GH", "BF"])
def test_non_negative_factors(names):
    truth = square("paratuck2", 1, "positive")
    truth = [
        M * (M > 0.1) if name in names else M - 0.3 for name, M in zip("ABFGH", truth, strict=True)
    ]
    tensor = noisy(build(*truth), 40)
    model = tlp.paratuck2(tensor, 3, non_negative=list(names))
    assert all(getattr(model, name).min() >= 0 for name in names)
    assert error(tensor, model) < 0.01


@pytest.mark.parametrize("turn", range(4))
def test_a_cp_tensor_is_fitted_and_its_ambiguity_named(turn):
    A, B, _, G, H = square("paratuck2")
    A = np.roll(A, turn, 0)  # which leads to other exact fits
    tensor = build(A, B, np.eye(3), G, H)
    with pytest.warns(tlp.UniquenessWarning, match="CP model"):
        assert error(tensor, tlp.paratuck2(tensor, 3)) < 1e-10


def test_shared_weights_at_rank_two(eager_backend):
    tensor = build(*square("shared", rank=2, slices=6))
    assert error(tensor, solve("shared", eager_backend(tensor), 2)) < 1e-10


def test_symmetric_overrides_the_data():
    directed, mutual = build(*square("directed")), build(*square("symmetric"))
    F = tlp.dedicom(directed, 3, symmetric=True, n_starts=2).F
    np.testing.assert_array_equal(F, F.T)
    assert error(mutual, tlp.dedicom(mutual, 3, symmetric=False)) < 1e-10


def test_the_callback_sees_true_errors_and_can_stop():
    tensor, seen = noisy(build(*factors(shape=(20, 20, 24))), 20), []

    def watch(model, relative_error):
        seen.append(relative_error)
        assert relative_error == pytest.approx(error(tensor, model))
        return len(seen) == 3

    model, errors = tlp.paratuck2(tensor, (3, 2), callback=watch, return_errors=True)
    assert seen == sorted(seen, reverse=True)
    assert errors == pytest.approx(seen)
    assert not model.report.converged


def test_verbose_shows_a_bar(capsys):
    tlp.paratuck2(NOISY, 3, verbose=True)
    assert "starts=1" in capsys.readouterr().err


def test_warnings_name_the_setting_and_point_at_the_caller():
    with pytest.warns(tlp.ConvergenceWarning, match="n_iter_max=1 ") as caught:
        model = tlp.paratuck2(NOISY, 3, init="random", n_iter_max=1)
    assert caught[0].filename == __file__
    assert (model.report.converged, model.report.n_iter) == (False, 1)
    with pytest.warns(tlp.UniquenessWarning, match="2 slices are too few"):
        tlp.paratuck2(build(*square("paratuck2", slices=2)), 3)


def test_a_rank_above_the_datas_is_fitted_and_named():
    tensor = build(*factors())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlp.ConvergenceWarning)
        with pytest.warns(tlp.UniquenessWarning, match="rank 3, not 4"):
            assert error(tensor, tlp.paratuck2(tensor, (4, 3))) < 1e-8


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.UniquenessWarning")
def test_a_model_that_explains_nothing_warns():
    with pytest.warns(tlp.ConvergenceWarning, match="none of the data"):
        tlp.paratuck2(-build(*factors(family="positive")), 2, non_negative=True, n_starts=1)


def test_a_degenerate_fit_warns():
    # The derivative of a model by its factors is a limit of models, but is none itself.
    A, B, F, G, H = square("paratuck2", rank=2)
    A[:, 1], G[1] = A[:, 0] + 1e-3 * A[:, 1], G[0] + 1e-3 * G[1]
    F[1] = 1e-3 * F[1] - F[0]
    with pytest.warns(tlp.ConvergenceWarning, match="grow and cancel.*non_negative"):
        tlp.paratuck2(build(A, B, F, G, H), 2)


@pytest.mark.parametrize("kind", ["paratuck2", "directed"])
def test_estimators(kind):
    tensor = noisy(build(*square(kind)), 30)
    estimator = (tl.decomposition.ParaTuck2 if kind == "paratuck2" else tl.decomposition.Dedicom)(3)
    assert estimator.fit(tensor) is estimator
    assert estimator.errors_[-1] == pytest.approx(error(tensor, estimator.decomposition_))
    assert estimator.fit_transform(tensor).report == solve(kind, tensor).report
