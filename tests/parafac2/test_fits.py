"""Whole fits of PARAFAC2."""

import math
import tracemalloc

import numpy as np
import pytest

import tensorly_paratuck as tlp

from ..cases import ALGEBRAIC, error, noisy, parafac2_slices, sines

SLICES, (A, B, C) = parafac2_slices()


NOISY = noisy(SLICES, 35)


def test_exact_data_on_every_backend(backend):
    model = tlp.parafac2(backend(SLICES), 3, **ALGEBRAIC)
    assert backend.owns([model.weights, *model.factors, *model.projections])
    assert error(SLICES, model) < 1e-11
    assert backend.owns([model.to_tensor(), model.to_vec(), model.to_unfolded(1)])
    assert float(model.norm()) == pytest.approx(np.linalg.norm(SLICES))
    assert sines(C, model.factors[2]) + sines(A, model.factors[0]) < 1e-18
    assert np.asarray(model.factors[0]).min() > 0
    for ours, reference in zip(
        model.factors, tlp.parafac2(np.array(SLICES), 3).factors, strict=True
    ):
        np.testing.assert_allclose(ours, reference, atol=1e-8)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("rank", [1, 2, 4, 6])
def test_exact_at_the_slice_bound(rank, signed):
    slices, _ = parafac2_slices(1, rank, (10,) * math.comb(rank + 3, 4), signed=signed)
    assert error(slices, tlp.parafac2(slices, rank, **ALGEBRAIC)) < 1e-7


@pytest.mark.parametrize("signed", [False, True])
def test_exact_below_the_slice_bound(signed):
    slices, _ = parafac2_slices(rank=4, heights=(10,) * 12, signed=signed)
    assert error(slices, tlp.parafac2(slices, 4)) < 1e-10
    with pytest.raises(ValueError, match="at least 35 slices"):
        tlp.parafac2(slices, 4, init="algebraic")


@pytest.mark.parametrize("modes", [None, [2]])
def test_many_columns_are_compressed_and_then_released(eager_backend, modes):
    slices, (A, B, C) = parafac2_slices(columns=300)
    slices = noisy(slices, 15)
    optimum = tlp.parafac2(
        slices, 3, init=(None, [A, B, C], None), nn_modes=modes
    ).report.relative_error
    assert error(slices, tlp.parafac2(eager_backend(slices), 3, nn_modes=modes)) < optimum * (
        1 + 1e-6
    )


def test_weights_are_positive_when_signs_do_not_matter():
    rng = np.random.default_rng(0)
    slices = [np.linalg.qr(rng.normal(size=(12, 3)))[0] * a @ C.T for a in A]
    signs = rng.choice([-1, 1], A.shape)
    for init in ["auto", (None, [A * signs, np.eye(3), C], None)]:
        model = tlp.parafac2(slices, 3, init=init)
        assert model.factors[0].min() > 0
        assert error(slices, model) < 1e-10


def test_one_large_slice_does_not_set_the_signs_of_the_others():
    rng = np.random.default_rng(0)
    weights = np.vstack([[-100.0, 30.0, 30.0], A[1:]])
    B = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
    slices = [np.linalg.qr(rng.normal(size=(12, 3)))[0] @ B * a @ C.T for a in weights]
    model = tlp.parafac2(slices, 3, init=(None, [weights, B, C], None))
    assert model.factors[0][1:].min() > 0
    assert error(slices, model) < 1e-10


def test_a_slice_with_fewer_rows_than_the_rank(eager_backend):
    slices, _ = parafac2_slices(heights=(1, 2, 3, *[12] * 13))
    model = tlp.parafac2(eager_backend(slices), 3)
    assert error(slices, model) < 1e-8
    short = np.asarray(model.projections[1])
    np.testing.assert_allclose(short @ short.T, np.eye(2), atol=1e-10)


def test_an_all_zero_slice(eager_backend):
    slices = [np.zeros((10, 9)), *SLICES]
    model = tlp.parafac2(eager_backend(slices), 3)
    assert error(slices, model) < 1e-10
    P = np.asarray(model.projections[0])
    np.testing.assert_allclose(P.T @ P, np.eye(3), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, [0, 2]])
@pytest.mark.parametrize("seed", range(6))
def test_the_svd_start_fits_collinear_exact_data(seed, modes):
    rng = np.random.default_rng(seed)
    B, C = rng.random((3, 3)), rng.random((25, 3))
    slices = [np.linalg.qr(rng.normal(size=(14, 3)))[0] @ B * a @ C.T for a in rng.random((9, 3))]
    model = tlp.parafac2(slices, 3, init="svd", nn_modes=modes)
    assert error(slices, model) < 1e-7
    assert set(model.report.starts) == {"svd"}


def test_the_method_without_iteration_comes_near_the_optimum():
    exact, (_, _, C) = parafac2_slices(heights=(30,) * 20, columns=25)
    direct, refined = (tlp.parafac2(noisy(exact, 50), 3, **options) for options in (ALGEBRAIC, {}))
    assert sines(C, direct.factors[2]) < 3 * sines(C, refined.factors[2])


def test_one_long_slice_is_not_the_size_of_all():
    slices, _ = parafac2_slices(heights=(20_000, *[20] * 60))
    tracemalloc.start()
    model = tlp.parafac2(slices, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(slices, model) < 1e-10
    assert peak < 15 * slices[0].nbytes  # padding would take 61 times


def test_integer_counts(eager_backend):
    counts = [np.rint(1000 * X).astype("int16") for X in SLICES]
    model = tlp.parafac2(eager_backend(counts), 3)
    assert eager_backend.owns(model.factors)
    assert error(counts, model) < 2e-3


def test_single_precision(eager_backend):
    slices = [X.astype("float32") for X in SLICES]
    model = tlp.parafac2(eager_backend(slices), 3)
    assert eager_backend.owns([model.weights, *model.factors, *model.projections], "float32")
    assert model.report.relative_error == pytest.approx(error(slices, model), rel=0.02)
    assert model.report.relative_error < 1e-6


def test_the_callback_sees_whole_decompositions():
    seen = []
    tlp.parafac2(NOISY, 3, callback=lambda model, e: seen.append((error(NOISY, model), e)))
    np.testing.assert_allclose(*zip(*seen, strict=True))


@pytest.mark.parametrize(
    ("slices", "options", "message"),
    [
        ([*SLICES[:4], SLICES[4][:, 1:]], {}, "Slice 4 .* number of columns"),
        ([SLICES[0], np.nan * SLICES[1][:3]], {}, "NaN hides all of slice 1"),
        (SLICES, {"rank": 10}, "exceeds the 9 columns"),
        (SLICES, {"nn_modes": [3]}, "nn_modes"),
        (SLICES, {"nn_modes": True}, "nn_modes"),
        (SLICES, {"nn_modes": [False]}, "nn_modes"),
        (SLICES, {"mask": [np.ones((12, 9))] * 15}, "mask must have"),
        (SLICES, {"mask": [np.full((12, 9), k != 2) for k in range(16)]}, "slice 2"),
    ],
)
def test_refusals(slices, options, message):
    with pytest.raises(ValueError, match=message):
        tlp.parafac2(slices, **{"rank": 3} | options)
