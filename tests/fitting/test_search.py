"""The two kinds of step, the search, the memory limit, and ranks above a slice's size."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._fitting.model import Start
from tensorly_paratuck._optimize import descent, gauss_newton, lbfgs
from tensorly_paratuck._paratuck2.factors import Factors
from tensorly_paratuck._paratuck2.model import ParaTuck2Model

from .. import cases
from ..cases import MODELS, as_slices, build, error, factors, noisy, planted, sines


@pytest.mark.parametrize("name", MODELS)
def test_the_cheap_step_reaches_the_optimum(backend, monkeypatch, name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 25)
    optimum = solver(data).report.relative_error
    monkeypatch.setattr(descent, "STEPS", (lbfgs,))
    report = solver(backend(data), n_starts=2).report
    assert report.relative_error == pytest.approx(optimum, rel=1e-5)
    assert (np.diff(report.errors) <= 1e-12).all()


@pytest.mark.parametrize("case", ["mask", "non-negative", "fixed", "sparse"])
@pytest.mark.parametrize("name", MODELS)
def test_both_steps_agree_under_each_option(monkeypatch, name, case):
    solver, tensor, truth = planted(name)
    data, ragged, errors = noisy(as_slices(name, tensor), 25), name == "parafac2", []
    options = {
        "mask": {"mask": [np.sin(1e5 * X) < 0.95 for X in data]},
        "non-negative": {"nn_modes": [0, 2]} if ragged else {"non_negative": ["F"]},
        "fixed": {"fixed": {"C" if ragged else "A": truth}},
    }.get(case, {})
    data = [scipy.sparse.csr_array(X) for X in data] if case == "sparse" else data
    near = solver(noisy(tensor, 20, seed=2), **{k: v for k, v in options.items() if k != "mask"})
    for step in (gauss_newton, lbfgs):
        monkeypatch.setattr(descent, "STEPS", (step,))
        errors.append(solver(data, init=near, **options).report.relative_error)
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_a_high_rank_is_fitted_within_the_memory_limit():
    rng = np.random.default_rng(0)
    A, C = rng.uniform(0.3, 1.5, (20, 24)), rng.normal(size=(90, 24))
    slices = noisy([np.linalg.qr(rng.normal(size=(60, 24)))[0] * a @ C.T for a in A], 20)
    tracemalloc.start()
    model = tlp.parafac2(slices, 24, memory_limit=1e7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    assert sines(C, model.factors[2]) < 0.1
    assert len(model.report.starts) == 2


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_data_that_is_too_large_to_copy_is_refined_within_the_memory_limit():
    tensor = noisy(tlp.random_dedicom((150, 150, 40), 16, full=True, random_state=0), 10)
    tracemalloc.start()
    tlp.dedicom(tensor, 16, memory_limit=1.5e7, n_starts=1, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5e7


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_rounding_does_not_change_the_random_starts(name):
    solver, tensor, _ = planted(name)
    data, options = noisy(tensor, 10), {"init": "random", "n_starts": 4, "n_iter_max": 0}
    first = solver(data, **options).report.start_errors
    for scale in (1 + 1e-15, 3, 0.7):
        assert solver(scale * data, **options).report.start_errors == pytest.approx(first)


@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.dedicom, tlp.parafac2])
def test_a_rank_over_the_memory_limit_is_refused_before_the_data_is_read(solver):
    unreadable = np.broadcast_to(np.inf, (120, 120, 120))
    with pytest.raises(ValueError, match="Lower the rank, or raise memory_limit"):
        solver(unreadable, 100, memory_limit=2e7)


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.UniquenessWarning")
def test_a_readable_fit_wins_a_tie(monkeypatch):
    A, B, F, G, H = cases.square("paratuck2", rank=2)
    A[:, 1], G[1], F[1] = A[:, 0], G[0], F[0]
    tensor = noisy(build(A, B, F, G, H), 30)
    cancelling = F + np.array([[100], [-100]])

    def starts(model, _):
        for kind, core in [("cancelling", cancelling), ("readable", 1.0002 * F)]:
            parts = Factors(*(M[None] for M in (A, B, core / model.data.scale, G.T, H.T)))
            yield Start(kind, lambda _, parts=parts: parts)

    monkeypatch.setattr(ParaTuck2Model, "starts", starts)
    report = tlp.paratuck2(tensor, 2, n_iter_max=0, n_starts=2).report
    assert report.start == "readable"


def frame(seed, shape, rank):
    rng, parts = np.random.default_rng(seed), list(factors(seed, rank, shape, "complex"))
    parts[1] = 1j ** rng.integers(4, size=parts[1].shape)
    return parts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "rank", "names"),
    [((2, 30, 12), (4, 2), "GH"), ((3, 3, 20), (4, 4), "GH"), ((2, 30, 10), (4, 4), "FGH")],
)
def test_known_codes_are_solved_at_any_rank(backend, shape, rank, names):
    parts = frame(0, shape, rank)
    fixed = {name: parts["ABFGH".index(name)] for name in names}
    for decibels, bound in [(400, 1e-14), (30, 0.02)]:
        model = tlp.paratuck2(backend(noisy(build(*parts), decibels)), fixed=fixed)
        assert sines(parts[0], model.A) + sines(parts[1], model.B) < bound
        assert (model.report.replicated, model.report.converged) == (True, True)


@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_codes_that_do_not_determine_the_symbols_are_named():
    _, _, F, G, H = parts = frame(0, (1, 30, 3), (2, 4))
    with pytest.raises(ValueError, match="121 unknowns for 90 entries"):
        tlp.paratuck2(build(*parts), fixed={"F": F, "G": G, "H": H})
    _, _, F, G, H = parts = frame(0, (4, 30, 8), (2, 3))
    F[:, 1], H[1] = F[:, 0], H[0]
    with pytest.warns(tlp.UniquenessWarning, match="do not determine B"):
        tlp.paratuck2(noisy(build(*parts), 30), fixed={"F": F, "G": G, "H": H})


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_a_rank_above_the_rows_is_an_approximation(eager_backend):
    tensor = build(*factors(rank=(6, 6), shape=(3, 12, 30)))
    low, high = (
        tlp.paratuck2(eager_backend(tensor), rank, n_starts=2, n_iter_max=60)
        for rank in (3, (5, 3))
    )
    assert high.A.shape == (3, 5)
    assert error(tensor, high) < error(tensor, low)
    assert "rank above the size" in str(tlp.diagnose(eager_backend(tensor), high))
    assert error(tensor, tlp.project(high, eager_backend(tensor))) < 1.05 * error(tensor, high)
