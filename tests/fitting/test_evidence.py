"""When one start suffices, and which starts count as evidence for one another."""

import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._fitting.model import Start
from tensorly_paratuck._fitting.verdict import Run
from tensorly_paratuck._warnings import recorded_warnings

from .. import cases
from ..cases import build, factors, noisy, sines

SHAPE = (10, 10, 100)


def ambiguous(cause, seed):
    """Factors whose tensor has other decompositions, or is not known to have none."""
    A, B, F, G, H = factors(seed, (3, 3), SHAPE, "gaussian")
    alternating = np.arange(SHAPE[2]) % 2
    return {
        "equal rows of G": (A, B, F, G[[0, 0, 2]], H),
        "constant H": (A, B, F, G, H**0),
        "blocks in F": (A, B, F * [[1, 0, 0], [0, 1, 1], [0, 1, 1]], G, H),
        "a zero in F": (A, B, F * [[1, 0, 1], [1, 1, 1], [1, 1, 1]], G, H),
        "proportional rows of F": (A, B, F[[0, 0, 2]] * [[1], [0.7], [1]], G, H),
        "two different slices": (A, B, F, G[:, alternating], H[:, alternating]),
    }[cause]


@pytest.mark.parametrize("decibels", [60, 40])
def test_a_fit_that_the_algebra_matched_needs_no_second_start(backend, decibels):
    truth = factors(0, (3, 3), SHAPE)
    model = tlp.paratuck2(backend(noisy(build(*truth), decibels)), 3)
    assert (model.report.replicated, model.report.starts) == (True, ("algebraic",))
    assert sines(truth[0], model.A) + sines(truth[1], model.B) < 1e-3


@pytest.mark.parametrize("decibels", [400, 60, 30])
@pytest.mark.parametrize(
    "cause",
    [
        "equal rows of G",
        "constant H",
        "blocks in F",
        "a zero in F",
        "proportional rows of F",
        "two different slices",
    ],
)
def test_one_start_is_no_evidence_where_factors_may_be_open(cause, decibels):
    for seed in range(2):
        tensor = noisy(build(*ambiguous(cause, seed)), decibels)
        with recorded_warnings():  # which differ with the cause, and with where the start ends
            report = tlp.paratuck2(tensor, 3, n_starts=1, n_iter_max=20).report
        assert report.replicated is None


def test_known_codes_are_evidence_only_at_full_rank():
    A, B, F, G, H = factors(0, (3, 3), (6, 30, 20), "complex")
    report = tlp.paratuck2(noisy(build(A, B, F, G, H), 20), fixed={"G": G, "H": H}).report
    assert (report.replicated, report.starts) == (True, ("regression",))
    G, H = G[:, :8], H[:, :8]
    report = tlp.paratuck2(noisy(build(A, B, F, G, H), 20), fixed={"G": G, "H": H}).report
    assert len(report.starts) > 1


def test_a_diagonal_core_with_known_codes_reaches_the_closed_form():
    rng, elements = np.random.default_rng(0), 24
    phases = np.fft.fft(np.eye(elements))
    A, B = rng.normal(size=(2, 4, elements, 2)) @ [1, 1j]
    known = {"F": np.eye(elements), "G": phases, "H": phases**0}
    tensor = noisy(build(A, B, *known.values()), 20)
    values = np.linalg.svdvals(np.einsum("ijk,nk->nij", tensor, phases.conj()))
    report = tlp.paratuck2(tensor, fixed=known).report
    least = np.linalg.norm(values[:, 1:]) / np.linalg.norm(values)
    assert report.relative_error == pytest.approx(least, rel=1e-6)


def test_an_exact_fit_among_worse_ones_does_not_warn():
    rng = np.random.default_rng(0)
    A, B, F, _, _ = factors(0, (5, 6), (8, 10, 200), "gaussian")
    inner = np.tanh(B.T @ rng.normal(size=(10, 200)) / 3)
    G, H = 1 - np.tanh(F @ inner / 2) ** 2, 1 - inner**2
    model = tlp.paratuck2(build(A, B, F, G, H), (5, 6))
    assert sines(A, model.A) + sines(B, model.B) < 1e-12
    assert model.report.replicated is not False


def test_a_resampled_start_repeats_a_fit_that_leaves_only_noise():
    rng = np.random.default_rng(0)
    A, C = rng.uniform(0.3, 1.5, (20, 6)), rng.normal(size=(60, 6))
    slices = noisy([np.linalg.qr(rng.normal(size=(50, 6)))[0] * a @ C.T for a in A], 15)
    model = tlp.parafac2(slices, 6)
    assert (model.report.replicated, model.report.starts) == (True, ("rotation", "resampled"))
    assert sines(C, cases.shared(model)) < 0.01


@pytest.mark.slow
def test_perturbed_starts_leave_local_minima():
    winners = []
    for seed in range(6):
        truth = factors(seed, (4, 4), (10, 10, 10), "gaussian")
        tensor = noisy(build(*truth), 40)
        with recorded_warnings():  # a fit that was found only once is not replicated
            report = tlp.paratuck2(tensor, 4).report
        assert report.relative_error < 1.01 * tlp.paratuck2(tensor, init=truth).report.errors[-1]
        winners.append(report.start)
    assert "perturbed" in winners


def test_a_perturbed_start_is_no_evidence_for_its_relatives():
    first, second = (Run(Start("random", None), None) for _ in range(2))
    child, sibling = (Run(Start("perturbed", None), None, parent=first) for _ in range(2))
    grandchild = Run(child.start, None, parent=child)
    assert not any(map(grandchild.is_independent_of, [first, child, sibling, grandchild]))
    assert grandchild.is_independent_of(second)
