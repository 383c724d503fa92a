"""The structured Gauss-Newton steps, against ones built from finite differences."""

import numpy as np
import pytest
import scipy.linalg

from tensorly_paratuck import _backend as xp
from tensorly_paratuck._fitting.constraints import Constraints
from tensorly_paratuck._fitting.trees import each, leaves
from tensorly_paratuck._parafac2 import objective as parafac2
from tensorly_paratuck._parafac2 import profiles
from tensorly_paratuck._paratuck2.factors import Factors, Structure
from tensorly_paratuck._paratuck2.objective import Objective
from tensorly_paratuck._storage.batches import Dense
from tensorly_paratuck._storage.in_memory import InMemory

from .. import cases


def jacobian(function, parts):
    """One column per entry of the parts, by central differences."""
    columns = []
    for at, part in enumerate(parts):
        for shift in 1e-6 * np.eye(part.size):
            up, down = (
                function(*parts[:at], part + sign * shift.reshape(part.shape), *parts[at + 1 :])
                for sign in (1, -1)
            )
            columns.append((up - down).ravel() / 2e-6)
    return np.array(columns).T


def flat(parts):
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", ["paratuck2", "shared", "directed"])
def test_paratuck2_step(eager_backend, kind, family):
    A, B, F, G, H = cases.square(kind, family=family, slices=6)
    tensor = cases.noisy(cases.build(A, B, F, G, H), 120)
    structure = Structure(tied_weights=kind != "paratuck2", tied_modes=kind == "directed")
    names = {"paratuck2": "ABFGH", "shared": "ABFGG", "directed": "AAFGG"}[kind]
    free = sorted(set(names))

    def model(*parts):
        A, B, F, G, H = (parts[free.index(name)] for name in names)
        return cases.build(A, B, F, G.T, H.T)

    start = Factors(A, B, F, G.T, H.T)
    J = jacobian(model, [getattr(start, name) for name in free])
    residual = (tensor - cases.build(A, B, F, G, H)).ravel()
    expected = J @ np.linalg.lstsq(J, residual, rcond=1e-7)[0]
    with xp.using(eager_backend.name):
        problem = Objective(
            InMemory.of(eager_backend(np.moveaxis(tensor, 2, 0))), (3, 3), structure
        )
        point = problem.evaluate(Factors(*eager_backend([M[None] for M in start])))
        step, promise = problem.gauss_newton(point, eager_backend(np.array([1e-9])))
    change = J @ flat(getattr(step, name) for name in free)
    assert np.linalg.norm(change - expected) < 1e-3 * np.linalg.norm(expected)
    assert float(promise[0]) == pytest.approx(np.linalg.norm(expected) ** 2, rel=1e-3, abs=0)


def test_parafac2_step(eager_backend):
    exact, (A, B, C) = cases.parafac2_slices(heights=(3,) * 6, columns=5)
    slices = np.array(cases.noisy(exact, 120))
    P = np.array([scipy.linalg.polar(X @ C * a @ B.T)[0] for X, a in zip(slices, A, strict=True)])

    def model(A, B, C, turns):
        return P @ scipy.linalg.expm(turns - turns.mT) @ B * A[:, None] @ C.T

    parts = [A, B, C, np.zeros((6, 3, 3))]
    J, residual = jacobian(model, parts), (slices - model(*parts)).ravel()
    expected = J @ np.linalg.lstsq(J, residual, rcond=1e-7)[0]
    with xp.using(eager_backend.name):
        problem = parafac2.Objective.of((Dense(eager_backend(slices)),), 3, Constraints())
        point = problem.evaluate(parafac2.Factors(*eager_backend([M[None] for M in (A, B, C)])))
        step, promise = problem.gauss_newton(point, eager_backend(np.array([1e-10])))
        after = problem.evaluate(problem.moved(point.factors, step))
    fall = np.linalg.norm(expected) ** 2
    assert float(promise[0]) == pytest.approx(fall, rel=1e-3, abs=0)
    assert float(point.cost[0] - after.cost[0]) == pytest.approx(fall, rel=1e-3, abs=0)


def assert_gradient(objective, factors, rng):
    """The slope along a random step is what the gradient says."""
    point = objective.evaluate(factors)
    step = each(lambda pull: pull * rng.normal(size=pull.shape), point.negative_gradient)
    up, down = (
        objective.evaluate(objective.moved(factors, each(lambda M, h=h: h * M, step))).cost[0]
        for h in (1e-7, -1e-7)
    )
    slope = sum(
        np.vdot(a, b).real
        for a, b in zip(leaves(point.negative_gradient), leaves(step), strict=True)
    )
    assert (down - up) / 4e-7 == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("precise", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", cases.KINDS)
def test_paratuck2_gradient(kind, family, precise):
    rng, (A, B, F, G, H) = np.random.default_rng(0), cases.square(kind, family=family, slices=6)
    data = InMemory.of(cases.build(*cases.square(kind, 1, family, slices=6)).T.copy())
    data = data.reweighted([rng.random((6, 7, 7))]) if precise else data
    ties = {"tied_weights": kind != "paratuck2", "tied_modes": kind in ("symmetric", "directed")}
    objective = Objective(
        data, (3, 3), Structure(**ties, symmetric=kind == "symmetric"), precise, 0.3
    )
    assert_gradient(objective, Factors(*(M[None] for M in (A, B, F, G.T, H.T))), rng)


@pytest.mark.parametrize("case", ["precise", "quick", "weighted", "penalised"])
def test_parafac2_gradient(case):
    rng, (_, parts) = np.random.default_rng(0), cases.parafac2_slices()
    data = Dense(
        rng.normal(size=(16, 12, 9)), rng.random((16, 12, 9)) if case == "weighted" else None
    )
    held = (
        () if case in ("precise", "quick") else (np.linalg.qr(rng.normal(size=(1, 16, 12, 3)))[0],)
    )
    objective = parafac2.Objective.of((data,), 3, Constraints(), case != "quick", 0.3)
    if case == "penalised":
        stiffness, shifts = (rng.random((1, 16, 1, 3)),), (0.1 * rng.normal(size=held[0].shape),)
        objective = profiles.Penalised(
            objective, (np.ones((16, 12, 1)),), 0.2, (None,), stiffness, shifts
        )
    assert_gradient(objective, parafac2.Factors(*(M[None] for M in parts), held), rng)
