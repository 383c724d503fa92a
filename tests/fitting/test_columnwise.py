"""The step for constraints: it stays feasible, and never raises the loss."""

import numpy as np
import pytest
import scipy.optimize

import tensorly_paratuck as tlp
from tensorly_paratuck._optimize.isotonic import unimodal
from tensorly_paratuck._optimize.trees import each, leaves
from tensorly_paratuck._parafac2 import coupling
from tensorly_paratuck._parafac2 import objective as parafac2
from tensorly_paratuck._parafac2.structure import Structure as Parafac2Structure
from tensorly_paratuck._paratuck2.factors import Factors, Structure
from tensorly_paratuck._paratuck2.objective import Objective
from tensorly_paratuck._storage.batches import Dense
from tensorly_paratuck._storage.in_memory import InMemory
from tensorly_paratuck.constraints import NonNegative, Projection, Unimodal

from .. import cases
from ..cases import MODELS
from .test_terms import (
    CONSTRAINTS,
    PER_SLICE,
    SHARED,
    SLICES,
    bumps,
    fit,
    is_unimodal,
    noise,
    planted,
)

# Few starts keep these tests quick. They check the factors, whatever the verdict.
pytestmark = pytest.mark.filterwarnings("ignore:The fit was not replicated")


def assert_quadratics(objective, factors, rng):
    """Each quadratic of a sweep predicts the cost after a step in its factor."""
    names = []

    def check(factors, name, gram, gradient):
        M = getattr(factors, name)
        step = each(lambda part: 0.1 * rng.normal(size=part.shape), M)
        moved = factors._replace(**{name: each(np.add, M, step)})
        change = objective.evaluate(moved).cost - objective.evaluate(factors).cost
        expected = 0
        for S, H, g in zip(*map(leaves, (step, gram, gradient)), strict=True):
            rows = S.reshape(1, 1, -1) if name == "F" else S
            expected += np.vdot(rows, (H @ rows[..., None])[..., 0]).real - 2 * np.vdot(S, g).real
        assert change[0] == pytest.approx(expected), name
        names.append(name)
        return factors

    objective.sweep(factors, check)
    return "".join(names)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "complex"])
def test_the_quadratics_of_paratuck2(family, weighted):
    rng, (A, B, F, G, H) = np.random.default_rng(0), cases.factors(family=family)
    data = InMemory.of(np.moveaxis(cases.build(*cases.factors(1, family=family)), 2, 0))
    data = data.reweighted([rng.random((24, 7, 6))]) if weighted else data
    factors = Factors(*(M[None] for M in (A, B, F, G.T, H.T)))
    assert assert_quadratics(Objective(data, (3, 2), Structure()), factors, rng) == "ABFGH"


@pytest.mark.parametrize("weighted", [False, True])
def test_the_quadratics_of_coupled_profiles(weighted):
    rng, (_, parts) = np.random.default_rng(0), cases.parafac2_slices()
    data = Dense(rng.normal(size=(16, 12, 9)), rng.random((16, 12, 9)) if weighted else None)
    N = rng.normal(size=(1, 16, 12, 3))
    factors = parafac2.Factors(*(M[None] for M in parts), (np.linalg.qr(N)[0],), (N,))
    structure = Parafac2Structure(terms=(("B", NonNegative()), ("P", NonNegative())))
    plain = parafac2.Objective.of((data,), 3, structure, weighted, explicit=True)
    assert assert_quadratics(coupling.Coupled.around(plain, factors, 0.7), factors, rng) == "BANC"


def test_unimodal_vectors_are_the_weighted_regressions_around_their_peaks():
    rng = np.random.default_rng(0)
    vectors, weights = bumps() + 0.2 * rng.normal(size=(5, 18, 3)), rng.uniform(1, 9, (5, 18, 3))
    found = unimodal(vectors, weights, None, lowest=-np.inf)
    for y, w, line in zip(*(M.mT.reshape(15, 18) for M in (vectors, weights, found)), strict=True):
        end = y.argmax() + 1
        rising = scipy.optimize.isotonic_regression(y[:end], weights=w[:end]).x
        falling = scipy.optimize.isotonic_regression(y[end:], weights=w[end:], increasing=False).x
        assert is_unimodal(line)
        assert w @ (line - y) ** 2 <= w @ (np.r_[rising, falling] - y) ** 2 + 1e-9


@pytest.mark.parametrize("kind", ["peaks", "orthogonal", "clusters", "own"])
@pytest.mark.parametrize("name", MODELS)
def test_every_iterate_is_feasible_and_lower_than_the_last(name, kind):
    terms, truth, holds = CONSTRAINTS[kind]
    (tensor, _), errors = planted(name, truth), []

    def watch(model, error):
        assert holds(cases.shared(model))
        errors.append(error)

    report = fit(name, tensor, constraints={SHARED[name]: terms}, callback=watch).report
    assert len(errors) > 2
    assert np.diff(errors).max() < 1e-12
    assert np.diff(report.errors).max() < 1e-12


@pytest.mark.parametrize("name", MODELS)
def test_a_projection_may_join_the_components(name):
    weights = np.random.default_rng(0).dirichlet([1, 1, 1], SLICES)
    tensor, exact = planted(name, bumps(), weights)
    axis = 1 if name == "parafac2" else 0  # that of the components

    def summing_to_one(M):
        return M + (1 - M.sum(axis, keepdims=True)) / 3

    terms = {PER_SLICE[name]: Projection(summing_to_one)}
    model = fit(name, tensor, constraints=terms)
    assert np.allclose(cases.named(model)[PER_SLICE[name]].sum(axis), 1)
    assert model.report.relative_error < noise(tensor, exact)


@pytest.mark.parametrize("name", MODELS)
def test_a_peak_passes_through_its_known_entries(name):
    tensor, exact = planted(name, bumps())
    known = np.where(np.c_[:18] % 4 == 1, bumps(), np.nan)
    options = {"fixed": {SHARED[name]: known}, "constraints": {SHARED[name]: Unimodal()}}
    model = fit(name, tensor, **options)
    assert (cases.shared(model)[1::4] == known[1::4]).all()
    assert all(map(is_unimodal, cases.shared(model).T))
    assert model.report.relative_error < noise(tensor, exact)


def test_constraints_that_cannot_hold_together_are_named():
    tensor, _ = planted("parafac2", bumps())
    terms = [Projection(lambda M: M.clip(1, None)), Projection(lambda M: M.clip(None, 0.5))]
    with pytest.warns(tlp.ConvergenceWarning) as caught:
        report = tlp.parafac2(tensor, 3, constraints={"C": terms}, n_starts=1, n_iter_max=3).report
    assert (report.stop_reason, report.converged) == ("infeasible", False)
    assert any("all of its constraints" in str(w.message) for w in caught)
