"""Known entries and terms must help a start, and a fit must say when they do not suit the data."""

import itertools

import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._warnings import recorded_warnings
from tensorly_paratuck.constraints import NonNegative, Smooth, Sparse, Unimodal

from .. import cases
from ..cases import MODELS, build, factors, noisy, sines

NAMES = {"paratuck2": "ABFGH", "shared": "ABFG", "symmetric": "AFG", "directed": "AFG"}


def subsets(names):
    return [part for size in range(1, len(names)) for part in itertools.combinations(names, size)]


@pytest.mark.parametrize("rank", [2, 3])
@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", cases.KINDS)
def test_one_start_is_exact_with_any_true_factors(kind, family, rank):
    parts = cases.square(kind, seed=rank, family=family, rank=rank)
    tensor, truth = build(*parts), dict(zip("ABFGH", parts, strict=True))
    for names in subsets(NAMES[kind]):
        fixed = {name: truth[name] for name in names}
        model = cases.solve(kind, tensor, rank, fixed=fixed, n_starts=1)
        assert cases.error(tensor, model) < 1e-9, names


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("rank", [2, 4])
def test_one_start_of_parafac2_is_exact_with_any_true_factors(rank, signed):
    slices, truth = cases.parafac2_slices(rank, rank, (12,) * 60, signed=signed)
    for names in subsets("ABC"):
        fixed = {name: truth["ABC".index(name)] for name in names}
        assert cases.error(slices, tlp.parafac2(slices, rank, fixed=fixed, n_starts=1)) < 1e-9


@pytest.mark.parametrize("name", "FG")
def test_the_algebraic_start_is_placed_by_phases_alone(backend, name):
    parts = dict(zip("ABFGH", cases.square("paratuck2", family="complex"), strict=True))
    parts[name] = parts[name] / abs(parts[name])
    tensor, fixed = build(*parts.values()), {name: backend(parts[name])}
    model = tlp.paratuck2(backend(tensor), 3, fixed=fixed, **cases.ALGEBRAIC)
    assert cases.error(tensor, model) < 1e-8


@pytest.mark.parametrize("names", ["F", "FG", "AH"])
def test_a_batch_is_exact_with_true_factors(names):
    truths = [cases.square("paratuck2", seed, "gaussian") for seed in range(12)]
    fixed = {name: np.stack([parts["ABFGH".index(name)] for parts in truths]) for name in names}
    batch = tlp.paratuck2_batch([build(*parts) for parts in truths], 3, fixed, n_starts=1)
    assert batch.relative_error.max() < 1e-8


@pytest.mark.parametrize("waves", [False, True])
def test_the_slices_take_the_signs_that_make_their_weights_smooth(waves):
    A, B, F, _, H = factors(rank=(2, 2), shape=(8, 7, 30))
    angles = np.linspace(0, 5 if waves else 1, 30) + 0.3
    G = np.array([np.cos(angles), np.sin(angles)])
    tensor, terms = noisy(build(A, B, F, G, H), 40), {"G": Smooth(0.1)}
    best = tlp.paratuck2(tensor, 2, init=(A, B, F, G, H), constraints=terms).report
    report = tlp.paratuck2(tensor, 2, constraints=terms, n_starts=1).report
    assert report.errors[-2] < 1.01 * best.errors[-2]
    assert report.relative_error < 0.011


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("on_a", [NonNegative(), Smooth(1e-3)])
def test_terms_on_both_other_factors_leave_the_profiles_upright(on_a, seed):
    _, (A, profiles, _) = cases.peaks(seed, rank=2)
    C = np.random.default_rng(seed).normal(size=(8, 2))
    slices = noisy([N * a @ C.T for N, a in zip(profiles, A, strict=True)], 26)
    terms = {"A": on_a, "C": Sparse(0.01), "profiles": Unimodal()}
    assert tlp.parafac2(slices, 2, constraints=terms, n_starts=1).report.relative_error < 0.05


@pytest.mark.parametrize("name", MODELS)
def test_a_wrong_known_factor_warns_with_both_errors(name):
    solver, tensor, truth = cases.planted(name)
    data, fixed = noisy(tensor, 40), {"C" if name == "parafac2" else "A": truth[::-1]}
    with pytest.warns(tlp.ConvergenceWarning) as caught:
        report = solver(data, fixed=fixed, n_starts=1).report
    (message,) = (str(w.message) for w in caught if "far above" in str(w.message))
    assert f"error of {report.relative_error:.3g}" in message
    assert (
        f"above the {solver(data).report.relative_error:.3g} of a fit without its known" in message
    )


@pytest.mark.parametrize("kind", ["constraints", "known entries"])
def test_a_wrong_restriction_gets_further_starts_and_then_a_warning(kind):
    solver, tensor, A = cases.planted("dedicom")
    wrong = {"non_negative": ["A"]} if kind == "constraints" else {"fixed": {"A": A[::-1]}}
    with pytest.warns(tlp.ConvergenceWarning) as caught:
        report = solver(noisy(tensor, 40), **wrong).report
    assert any(f"of a fit without its {kind}" in str(w.message) for w in caught)
    assert "free" in report.starts


def calibration(standards):
    """Three analytes in two forms each, and what is known of them."""
    A, B, _, _, H = factors(rank=(3, 6), shape=(8, 20, 25), family="positive")
    F, G = np.kron(np.eye(3), [1, 1]), np.ones((3, 25))
    known = np.where(np.c_[:8] < standards, A, np.nan)
    return noisy(build(A, B, F, G, H), 40), {"A": known, "F": F, "G": G}, A


@pytest.mark.parametrize("standards", [1, 2])
def test_one_mixed_standard_leaves_the_order_open_and_two_do_not(standards):
    tensor, fixed, A = calibration(standards)
    with recorded_warnings() as messages:  # which also say that an analyte's two forms can mix
        model = tlp.paratuck2(tensor, (3, 6), fixed=fixed, non_negative=True)
    assert any("leave the order" in message for message in messages) == (standards == 1)
    assert standards == 1 or np.allclose(model.A, A, atol=0.03)


def test_one_standard_leaves_the_order_open_in_parafac2_and_in_a_batch():
    slices, (A, _, _) = cases.parafac2_slices()
    with pytest.warns(tlp.UniquenessWarning, match="of A leave the order"):
        tlp.parafac2(slices, 3, fixed={"A": np.where(np.c_[:16] == 0, A, np.nan)})
    parts = cases.square("paratuck2")
    with pytest.warns(tlp.UniquenessWarning, match="of B leave the order"):
        tlp.paratuck2_batch([build(*parts)], 3, {"B": np.where(np.c_[:7] == 0, parts[1], np.nan)})


@pytest.mark.parametrize("known", ["GH", "FGH"])
@pytest.mark.parametrize("off", "GH")
def test_a_row_of_zeros_in_the_codes_leaves_the_other_components(eager_backend, off, known):
    parts = dict(zip("ABFGH", factors(0, (3, 3), (4, 30, 16), "complex"), strict=True))
    parts[off][1] = 0
    tensor = eager_backend(noisy(build(*parts.values()), 40))
    fixed = {name: eager_backend(parts[name]) for name in known}
    lost, kept = "AB" if off == "G" else "BA"
    with pytest.warns(tlp.UniquenessWarning, match=f"do not determine {lost}"):
        models = tlp.paratuck2(tensor, fixed=fixed), tlp.paratuck2_batch(tensor[None], 3, fixed)[0]
    for model in models:
        assert sines(parts[kept], getattr(model, kept)) < 1e-3
        assert sines(parts[lost][:, ::2], np.asarray(getattr(model, lost))[:, ::2]) < 1e-3
