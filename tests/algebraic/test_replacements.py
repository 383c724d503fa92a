"""On exact data, each of the solvers' replacements agrees with the step that it replaces."""

import numpy as np
import pytest
import scipy.linalg

import tensorly_paratuck as tlp
from tensorly_paratuck import lifting
from tensorly_paratuck._algebraic import replacements
from tensorly_paratuck._algebraic.conditioning import whiten_modes

from ..cases import ALGEBRAIC, build, factors, sines

RANK = (3, 3)
DIMENSION = 9  # of the kernel of Φ


@pytest.fixture(params=["gaussian", "complex"])
def family(request):
    return request.param


# Φ has 45 distinct rows, so these have fewer columns, more, and more than one group of them.
@pytest.fixture(params=[40, 60, 4000])
def core(request, family):
    return build(*factors(0, RANK, (*RANK, request.param), family))


def vectors(core):
    return core.reshape(9, -1).T


def plain_kernel(core):
    return lifting.symmetric_kernel(lifting.lift(core), DIMENSION)


def assert_spans(found, kernel, dimension):
    """The forms found are that many independent members of the kernel."""
    found, kernel = (forms.reshape(len(forms), -1).T for forms in (found, kernel))
    angles = scipy.linalg.subspace_angles(found, kernel)
    assert len(angles) == dimension
    assert angles.max() < 1e-7


def test_thin_lift(core):
    phi = lifting.lift(core)
    thin = replacements.thin_lift(vectors(core))
    assert thin.shape[1] <= 90
    gram = phi @ phi.conj().T
    np.testing.assert_allclose(thin @ thin.conj().T, gram, atol=1e-12 * abs(gram).max())


def test_whitened_kernel(core):
    found = replacements.whitened_kernel(vectors(core), DIMENSION)
    assert_spans(found, plain_kernel(core), DIMENSION)


def test_sampled_kernel(core):
    assert_spans(replacements.sampled_kernel(vectors(core), 4), plain_kernel(core), 4)


def test_taubin_kernel(core):
    white = whiten_modes(np.moveaxis(core, 2, 0))
    white_core = np.moveaxis(white.core, 0, 2)
    to_noise = np.kron(white.left, white.right).T
    found = replacements.taubin_kernel(vectors(white_core), DIMENSION, to_noise)
    assert_spans(found, plain_kernel(white_core), DIMENSION)


def test_hooi_kernels(core):
    unfoldings = lifting.rearrange(plain_kernel(core), RANK)
    for found, P in zip(replacements.hooi_kernels(*unfoldings, RANK), unfoldings, strict=True):
        assert_spans(found, lifting.symmetric_kernel(P, 3), 3)


def test_whiten_modes(core):
    white = whiten_modes(np.moveaxis(core, 2, 0))
    A, B, *_ = lifting.algorithm_1(core, RANK)
    white_A, white_B, *_ = lifting.algorithm_1(np.moveaxis(white.core, 0, 2), RANK)
    assert sines(A, white.left @ white_A) + sines(B, white.right @ white_B) < 1e-18


def test_subspace_iteration_and_all_the_replacements_together(family):
    tensor = build(*factors(0, RANK, (30, 25, 50), family))
    printed = tlp.ParaTuck2Tensor(lifting.algorithm_1(tensor, RANK))
    solved = tlp.paratuck2(tensor, RANK, **ALGEBRAIC)
    assert sines(printed.A, solved.A) + sines(printed.B, solved.B) < 1e-18
    assert tlp.metrics.factor_match_score(printed, solved) > 1 - 1e-10
