"""Each constraint and penalty, on each model."""

import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorly_paratuck as tlp
from tensorly_paratuck.constraints import (
    NonNegative,
    Orthogonal,
    Penalty,
    Projection,
    Smooth,
    Sparse,
    Unimodal,
)

from .. import cases
from ..cases import MODELS

# Few starts keep these tests quick. They check the factors, whatever the verdict.
pytestmark = pytest.mark.filterwarnings("ignore:The fit was not replicated")
SHARED = {"paratuck2": "A", "dedicom": "A", "parafac2": "C"}
PER_SLICE = {"paratuck2": "G", "dedicom": "G", "parafac2": "A"}
ROWS, SLICES = 18, 24


def bumps(width=9.0, rows=ROWS):
    """Three smooth peaks, which a small width keeps apart."""
    peaks = np.exp(-((np.c_[:rows] - rows * np.array([0.2, 0.5, 0.8])) ** 2) / width)
    return peaks * (peaks > 0.05)


def planted(name, shared, weights=None, decibels=25, seed=0):
    """A noisy tensor around a shared factor, and the exact one."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 1, (SLICES, 3)) if weights is None else weights
    F = rng.uniform(0.5, 1, (3, 3)) + np.eye(3)
    if name == "parafac2":
        bases = np.linalg.qr(rng.normal(size=(SLICES, 8, 3)))[0]
        exact = bases @ F * weights[:, None] @ shared.T
    elif name == "dedicom":
        exact = cases.build(shared, shared, F, weights.T, weights.T)
    else:
        B, H = rng.normal(size=(8, 3)), rng.uniform(0.1, 1, (3, SLICES))
        exact = cases.build(shared, B, F, weights.T, H)
    return cases.noisy(exact, decibels, seed + 1), exact


def fit(name, data, **options):
    return getattr(tlp, name)(data, 3, **{"random_state": 0, "n_starts": 6} | options)


def error(name, tensor, model):
    return cases.error(cases.as_slices(name, tensor), model)


def noise(tensor, exact):
    return np.linalg.norm(tensor - exact) / np.linalg.norm(tensor)


def is_unimodal(vector):
    peak, steps = np.argmax(vector), np.diff(vector) / abs(vector).max()
    return (steps[:peak] > -1e-9).all() and (steps[peak:] < 1e-9).all()


def is_orthogonal(M):
    M = M / np.linalg.norm(M, axis=0)
    return np.allclose(M.T @ M, np.eye(M.shape[1]), atol=1e-9)


def roughness(M):
    return (np.diff(M / np.linalg.norm(M, axis=0), 2, axis=0) ** 2).sum()


def clipped(M):
    return tl.clip(M, 0, None)


CONSTRAINTS = {
    "non-negative": (NonNegative(), bumps(), lambda M: M.min() >= 0),
    "unimodal": (Unimodal(), bumps(), lambda M: all(map(is_unimodal, M.T))),
    "peaks": ([Unimodal(), NonNegative()], bumps(), lambda M: M.min() >= 0 and is_unimodal(M.T[0])),
    "orthogonal": (Orthogonal(), bumps(2), is_orthogonal),
    "clusters": ([Orthogonal(), NonNegative()], bumps(2), lambda M: (M > 1e-9).sum(1).max() == 1),
    "own": (Projection(lambda M: M * (M > 0)), bumps(), lambda M: M.min() >= 0),
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize("name", MODELS)
def test_a_constraint_holds_and_fits_as_well_as_the_truth(backend, name, kind):
    terms, truth, holds = CONSTRAINTS[kind]
    tensor, exact = planted(name, truth)
    model = fit(name, backend(tensor), constraints={SHARED[name]: terms})
    assert holds(cases.shared(model))
    assert error(name, tensor, model) == pytest.approx(model.report.relative_error)
    assert model.report.relative_error < noise(tensor, exact)
    assert cases.sines(truth, cases.shared(model)) < 0.02


@pytest.mark.parametrize("name", MODELS)
def test_sparse_means_exact_zeros_at_any_scale(backend, name):
    truth = bumps(2)
    tensor, _ = planted(name, truth)
    options = {"constraints": {SHARED[name]: Sparse(0.1)}}
    small, large = (cases.shared(fit(name, backend(s * tensor), **options)) for s in (1, 1024))
    assert (small[truth == 0] == 0).mean() > 1 / 3
    assert cases.sines(truth, small) < 0.02
    assert np.allclose(small, large, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is degenerate")  # as the plain one may be
@pytest.mark.parametrize("name", MODELS)
def test_smoothness_across_the_slices_removes_noise(backend, name):
    weights = 0.2 + bumps(40, SLICES)
    tensor, exact = planted(name, bumps(), weights, decibels=5)
    terms = {PER_SLICE[name]: Smooth(3)}
    plain, smooth = (fit(name, backend(tensor), constraints=own) for own in (None, terms))
    found = [cases.named(model)[PER_SLICE[name]] for model in (plain, smooth)]
    before, after = (roughness(M if name == "parafac2" else M.T) for M in found)
    assert after < before / 5
    assert error(name, exact, smooth) < error(name, exact, plain)


def test_terms_across_ragged_slices_follow_the_order_of_the_input():
    rng = np.random.default_rng(0)
    A, C = 0.1 + bumps(40, SLICES), bumps()
    slices = [np.linalg.qr(rng.normal(size=(rng.choice([5, 90]), 3)))[0] * a @ C.T for a in A]
    model = fit("parafac2", cases.noisy(slices, 20), constraints={"A": Unimodal()})
    assert all(map(is_unimodal, model.factors[0].T))
    assert cases.sines(A, model.factors[0]) < 0.02


@pytest.mark.parametrize("name", MODELS)
def test_chosen_components_keep_their_places(name):
    truth = np.c_[bumps()[:, 0], np.cos(np.arange(ROWS)), bumps()[:, 2]]
    terms = [NonNegative(components=[0, 2]), Unimodal(components=[0, 2])]
    model = fit(name, planted(name, truth)[0], constraints={SHARED[name]: terms}, n_starts=None)
    found = cases.shared(model)
    assert found[:, [0, 2]].min() >= 0
    assert all(map(is_unimodal, found.T[[0, 2]]))
    assert cases.sines(truth[:, 1:2], found[:, 1:2]) < 0.01


def test_unimodal_profiles_beside_a_free_baseline():
    slices, (_, _, C) = cases.peaks(decibels=30, rank=2)
    spectrum = np.random.default_rng(0).random((20, 1))
    wave = np.cos(np.c_[:40] / 2)
    slices = [X + (0.1 + 0.03 * k) * wave @ spectrum.T for k, X in enumerate(slices)]
    terms = [NonNegative(components=[0, 1]), Unimodal(components=[0, 1])]
    model = fit("parafac2", slices, constraints={"profiles": terms}, nn_modes=[0, 2])
    assert all(is_unimodal(N[:, r]) for N in model.profiles for r in (0, 1))
    assert cases.sines(C, model.factors[2][:, :2]) < 0.02
    assert cases.sines(spectrum, model.factors[2][:, 2:]) < 0.02


def test_a_projection_sees_the_factor_as_the_result_holds_it():
    weights = np.random.default_rng(0).uniform(0.1, 1, (SLICES, 3)).clip(None, 0.7)
    tensor, exact = planted("dedicom", bumps(), weights)

    def capped(G):
        assert G.shape == (3, SLICES)
        return G.clip(0, 0.7)

    model = fit("dedicom", tensor, constraints={"G": Projection(capped)})
    assert 0 <= model.G.min() <= model.G.max() <= 0.7
    assert model.report.relative_error < noise(tensor, exact)


@pytest.mark.parametrize("name", MODELS)
def test_sparse_data_gives_the_same_fit(name):
    tensor, _ = planted(name, bumps(2))
    slices = [X * (abs(X) > 0.02) for X in cases.as_slices(name, tensor)]
    options = {"constraints": {SHARED[name]: [Sparse(0.05), NonNegative()]}}
    dense = fit(name, slices, **options)
    sparse = fit(name, list(map(scipy.sparse.csr_array, slices)), **options)
    assert np.allclose(cases.shared(sparse), cases.shared(dense), atol=5e-3)


@pytest.mark.parametrize("name", MODELS)
def test_terms_travel_with_the_result(name, tmp_path):
    tensor, _ = planted(name, bumps())
    terms = {SHARED[name]: [Smooth(0.1), Unimodal(components=[1])], PER_SLICE[name]: NonNegative()}
    model = fit(name, tensor, constraints=terms)
    tlp.save(model, tmp_path / "model.npz")
    for copy in (tlp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert copy.report.options["constraints"] == model.report.options["constraints"]
        again = getattr(tlp, name)(tensor, 3, init=copy, **copy.report.options)
        assert np.allclose(cases.shared(again), cases.shared(model), atol=5e-3)

    new, _ = planted(name, bumps(), np.random.default_rng(1).normal(size=(SLICES, 3)))
    assert cases.named(tlp.project(model, new))[PER_SLICE[name]].min() == 0


def test_a_saved_projection_must_be_passed_again(tmp_path):
    tensor, _ = planted("parafac2", bumps())
    tlp.save(fit("parafac2", tensor, constraints={"C": Projection(clipped)}), tmp_path / "m.npz")
    model = tlp.load(tmp_path / "m.npz")
    with pytest.raises(ValueError, match="Pass it again"):
        tlp.parafac2(tensor, 3, init=model, **model.report.options)


def test_a_new_penalty_is_one_class():
    @dataclass(frozen=True)
    class Flat(Penalty):
        def value(self, vectors, present):
            return self.strength * (vectors - vectors.mean(-2, keepdims=True)) ** 2

        def gradient(self, vectors, present):
            return self.strength * (vectors - vectors.mean(-2, keepdims=True))

    tensor, _ = planted("parafac2", bumps())
    A = fit("parafac2", tensor, constraints={"A": Flat(100)}).factors[0]
    assert (A.std(0) < 0.02 * A.mean(0)).all()


@pytest.mark.slow
def test_a_pattern_of_zeros_in_f_is_recovered(backend):
    pattern = np.array([[1, 0, 1], [1, 1, 1], [1, 1, 0]])
    A, B, F, G, H = cases.factors(0, (3, 3), (7, 6, 40))
    tensor = cases.build(A, B, F * pattern, G, H)
    model = fit("paratuck2", backend(tensor), fixed={"F": backend(np.where(pattern, np.nan, 0))})
    assert ((np.asarray(model.F) != 0) == pattern).all()
    assert cases.sines(A, model.A) + cases.sines(B, model.B) < 1e-10


def test_one_row_of_pilots_sets_the_scales(eager_backend):
    A, B, F, G, H = cases.factors(0, (3, 2), (4, 20, 12), "complex")
    pilots = np.where(np.c_[:20] == 0, B, np.nan)
    known = {name: eager_backend(M) for name, M in {"B": pilots, "G": G, "H": H}.items()}
    model = tlp.paratuck2(eager_backend(cases.build(A, B, F, G, H)), (3, 2), fixed=known)
    assert (np.asarray(model.B)[0] == B[0]).all()
    assert np.allclose(model.B, B)


def test_known_amounts_calibrate_the_others():
    A = np.random.default_rng(0).uniform(1, 10, (SLICES, 3))
    tensor, _ = planted("parafac2", bumps(), A, decibels=40)
    known = np.where(np.c_[:SLICES] < 6, A, np.nan)
    model = fit("parafac2", tensor, fixed={"A": known}, nn_modes=[0, 2])
    assert (model.factors[0][:6] == A[:6]).all()
    assert np.allclose(model.factors[0], A, atol=0.2)


def test_cp_written_as_paratuck2_is_unique():
    A, B, _, G, _ = cases.factors(0, (3, 3))
    known = {"F": np.eye(3), "H": np.ones_like(G)}
    tensor = cases.noisy(cases.build(A, B, known["F"], G, known["H"]), 30)
    assert tlp.diagnose(tensor, fit("paratuck2", tensor, fixed=known)).unique is not False


REFUSED = [
    ({"constraints": {"Z": NonNegative()}}, "'Z'"),
    ({"constraints": {"A": NonNegative(components=[3])}}, "component"),
    ({"constraints": {"F": Unimodal()}}, "F"),
    ({"constraints": {"A": "unimodal"}}, "term"),
    (
        {"constraints": {"A": NonNegative()}, "fixed": {"A": np.tile([-1, np.nan, 1], (ROWS, 1))}},
        "A",
    ),
    ({"constraints": {"A": Orthogonal()}, "fixed": {"A": bumps()}}, "A"),
    ({"constraints": {"A": Projection(lambda M: M[1:])}}, "shape"),
]


@pytest.mark.parametrize(("options", "cause"), REFUSED)
def test_bad_terms_are_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit("paratuck2", planted("paratuck2", bumps())[0], **options)


def outcome(name, kind, penalty, masked, weighted, robust, center, seed):
    """Whether a fit is feasible and as good as the truth, and whether it warned."""
    terms, truth, holds = CONSTRAINTS[kind]
    tensor, exact = planted(name, truth, decibels=20, seed=seed)
    center = center and name == "parafac2"  # the only model that has the option
    if center:  # each row beside its negative, so that the true means are known
        exact = 3 + np.concatenate([exact, -exact], axis=1)
        tensor = 3 + cases.noisy(exact - 3, 20, seed)
    rng = np.random.default_rng(seed)
    mask = rng.random(tensor.shape) > 0.1 * masked
    sigma = rng.uniform(1, 1 + weighted, tensor.shape)
    options = {"mask": mask} if masked else {}
    options |= {"sigma": sigma} if weighted else {}
    options |= {"center": True} if center else {}
    constraints = {SHARED[name]: [*np.ravel(terms), *penalty]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(name, tensor, constraints=constraints, robust=robust, **options)

    def loss(estimate):
        return (((tensor - estimate) * mask / sigma) ** 2).sum()

    # The noise leaves the truth above the optimum by more than such weak penalties can add.
    close = loss(model.to_tensor() + (model.means if center else 0)) <= loss(exact)
    return bool(holds(cases.shared(model)) and close), bool(caught)


def test_nearly_all_fits_are_as_good_as_the_truth_and_the_others_warn():
    outcomes = []

    @settings(max_examples=20)
    @given(
        name=st.sampled_from(MODELS),
        kind=st.sampled_from(list(CONSTRAINTS)),
        penalty=st.sampled_from([[], [Smooth(1e-3)], [Sparse(1e-3)]]),
        masked=st.booleans(),
        weighted=st.booleans(),
        robust=st.booleans(),
        center=st.booleans(),
        seed=st.integers(0, 99),
    )
    def check(**draw):
        good, warned = outcome(**draw)
        assert good or warned
        outcomes.append(good)

    check()
    assert np.mean(outcomes) >= 0.9
