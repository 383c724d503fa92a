"""PARAFAC2's gradient and Gauss-Newton step, against finite differences."""

import numpy as np
import pytest
import scipy.linalg

from tensorly_paratuck import _backend as xp
from tensorly_paratuck._fitting.constraints import Constraints
from tensorly_paratuck._parafac2 import objective as parafac2
from tensorly_paratuck._parafac2 import profiles
from tensorly_paratuck._storage.batches import Dense

from .. import cases
from ..differences import assert_gradient, jacobian


def test_the_step(eager_backend):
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
        step, predicted = problem.gauss_newton(point, eager_backend(np.array([1e-10])))
        after = problem.evaluate(problem.moved(point.factors, step))
    fall = np.linalg.norm(expected) ** 2
    assert float(predicted[0]) == pytest.approx(fall, rel=1e-3, abs=0)
    assert float(point.cost[0] - after.cost[0]) == pytest.approx(fall, rel=1e-3, abs=0)


@pytest.mark.parametrize("case", ["precise", "quick", "weighted", "penalised"])
def test_the_gradient(case):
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
