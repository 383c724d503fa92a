"""ParaTuck-2's gradient and Gauss-Newton step, against finite differences."""

import numpy as np
import pytest

from tensorly_paratuck import _backend as xp
from tensorly_paratuck._paratuck2.factors import Factors, Structure
from tensorly_paratuck._paratuck2.objective import Objective
from tensorly_paratuck._storage.in_memory import InMemory

from .. import cases
from ..differences import assert_gradient, jacobian


def flat(parts):
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", ["paratuck2", "shared", "directed"])
def test_the_step(eager_backend, kind, family):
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
        step, predicted = problem.gauss_newton(point, eager_backend(np.array([1e-9])))
    change = J @ flat(getattr(step, name) for name in free)
    assert np.linalg.norm(change - expected) < 1e-3 * np.linalg.norm(expected)
    assert float(predicted[0]) == pytest.approx(np.linalg.norm(expected) ** 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("precise", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", cases.KINDS)
def test_the_gradient(kind, family, precise):
    rng, (A, B, F, G, H) = np.random.default_rng(0), cases.square(kind, family=family, slices=6)
    data = InMemory.of(cases.build(*cases.square(kind, 1, family, slices=6)).T.copy())
    data = data.reweighted([rng.random((6, 7, 7))]) if precise else data
    ties = {"tied_weights": kind != "paratuck2", "tied_modes": kind in ("symmetric", "directed")}
    objective = Objective(
        data, (3, 3), Structure(**ties, symmetric=kind == "symmetric"), precise, 0.3
    )
    assert_gradient(objective, Factors(*(M[None] for M in (A, B, F, G.T, H.T))), rng)
