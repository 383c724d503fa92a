"""ParaTuck-2's gradient and Gauss-Newton step, against finite differences."""

import numpy as np
import pytest

from tensorly_paratuck import _backend as xp
from tensorly_paratuck._optimize.loss import Terms
from tensorly_paratuck._optimize.terms import Frame, Ridge
from tensorly_paratuck._paratuck2.factors import Factors, Structure
from tensorly_paratuck._paratuck2.objective import Objective
from tensorly_paratuck._storage.in_memory import InMemory
from tensorly_paratuck.constraints import Smooth, Sparse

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
    pairs = [("F", Ridge(0.3)), ("G", Smooth(0.2, components=[0, 2])), ("H", Smooth(0.1))]
    pairs += [("A", Sparse(0.4)), ("B", Sparse(0.4))] if family == "gaussian" else []
    if kind != "paratuck2":  # a term on a tied factor acts on both sides
        pairs[2] = ("H", pairs[1][1])
    structure = Structure(terms=tuple(pairs), **ties, symmetric=kind == "symmetric")
    factors = Factors(*(M[None] for M in (A, B, F, G.T, H.T)))
    frames = {name: Frame((np.ones((M.shape[1], 1)),)) for name, M in factors._asdict().items()}
    terms = Terms(structure, frames=frames, energy=7.0)
    assert_gradient(Objective(data, (3, 3), structure, precise), terms, factors, rng)
