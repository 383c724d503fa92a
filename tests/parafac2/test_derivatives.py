"""PARAFAC2's gradient and Gauss-Newton step, against finite differences."""

import numpy as np
import pytest
import scipy.linalg

from tensorly_paratuck import _backend as xp
from tensorly_paratuck._optimize.loss import Terms
from tensorly_paratuck._optimize.terms import Frame, Ridge
from tensorly_paratuck._parafac2 import objective as parafac2
from tensorly_paratuck._parafac2.structure import Structure
from tensorly_paratuck._storage.batches import Dense
from tensorly_paratuck.constraints import Smooth, Sparse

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
        problem = parafac2.Objective.of((Dense(eager_backend(slices)),), 3, Structure())
        point = problem.evaluate(parafac2.Factors(*eager_backend([M[None] for M in (A, B, C)])))
        step, predicted = problem.gauss_newton(point, eager_backend(np.array([1e-10])))
        after = problem.evaluate(Terms(Structure()).moved(point, step))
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
    pairs = [("C", Ridge(0.3)), ("C", Sparse(0.2)), ("A", Smooth(0.1))]
    pairs += [("P", Smooth(0.2))] if case == "penalised" else []
    structure = Structure(terms=tuple(pairs))
    shapes = {"A": (16, 1), "C": (9, 1), "P": (16, 12, 1)}
    frames = {name: Frame((np.ones(shape),)) for name, shape in shapes.items()}
    factors = parafac2.Factors(*(M[None] for M in parts), held)
    terms = Terms(structure, frames=frames, energy=7.0)
    objective = parafac2.Objective.of((data,), 3, structure, case != "quick", case == "penalised")
    assert_gradient(objective, terms, factors, rng)
