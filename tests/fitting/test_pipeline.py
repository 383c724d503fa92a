"""What every fit offers: repeatable calls, a callback, progress and warnings."""

import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._paratuck2.starts import Starts

from ..cases import build, error, factors, noisy, square

NOISY = noisy(build(*square("paratuck2")), 30)


def test_an_exact_fit_ends_the_search():
    assert tlp.paratuck2(build(*factors()), (3, 2), n_starts=9).report.starts == ("algebraic",)
    assert len(tlp.paratuck2(NOISY, 3, n_starts=7).report.starts) == 7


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


@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_warnings_name_the_setting_and_point_at_the_caller():
    with pytest.warns(tlp.ConvergenceWarning, match="n_iter_max=1 ") as caught:
        model = tlp.paratuck2(NOISY, 3, init="random", n_iter_max=1)
    assert caught[0].filename == __file__
    assert (model.report.converged, model.report.n_iter) == (False, 1)
    with pytest.warns(tlp.UniquenessWarning, match="2 slices are too few"):
        tlp.paratuck2(build(*square("paratuck2", slices=2)), 3)


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.UniquenessWarning")
@pytest.mark.filterwarnings("ignore:Negative entries")
def test_a_model_that_explains_nothing_warns():
    with pytest.warns(tlp.ConvergenceWarning, match="none of the data"):
        tlp.paratuck2(-build(*factors(family="positive")), 2, non_negative=True, n_starts=1)


def test_a_degenerate_fit_warns():
    # The derivative of a model by its factors is a limit of models, but is none itself.
    A, B, F, G, H = square("paratuck2", rank=2)
    A[:, 1], G[1] = A[:, 0] + 1e-3 * A[:, 1], G[0] + 1e-3 * G[1]
    F[1] = 1e-3 * F[1] - F[0]
    tensor = build(A, B, F, G, H)
    with pytest.warns(tlp.ConvergenceWarning, match="grow and cancel.*ridge=0.01"):
        assert tlp.paratuck2(noisy(tensor, 120), 2, n_starts=1).report.degenerate
    # A ridge could only bias an exact fit.
    with pytest.warns(tlp.ConvergenceWarning, match="grow and cancel.*Try a lower rank"):
        assert tlp.paratuck2(tensor, 2, n_starts=1).report.degenerate
