"""The public steps of the paper's two algorithms."""

import collections
import itertools
from math import comb

import numpy as np
import pytest
import tensorly as tl
from tensorly.tenalg import khatri_rao, multi_mode_dot

import tensorly_paratuck as tlp
from tensorly_paratuck import lifting

from .. import cases
from ..cases import ALGEBRAIC, build, factors, sines

CORE = build(*factors(shape=(3, 2, 24)))
PHI = np.einsum("ik,jk->ijk", *[CORE.reshape(6, 24)] * 2).reshape(36, 24)
DTYPES = {"gaussian": "float64", "complex": "complex128"}


@pytest.mark.slow
@pytest.mark.parametrize("family", DTYPES)
@pytest.mark.parametrize("rank", [(2, 3), (4, 3)])
def test_algorithm_1_recovers_planted_factors(backend, rank, family):
    truth = factors(0, rank, (7, 6, 70), family)
    found = lifting.algorithm_1(backend(build(*truth)), rank)
    assert backend.owns(found, DTYPES[family])
    model = tlp.ParaTuck2Tensor(found)
    assert cases.error(build(*truth), model) < 1e-10
    assert tlp.metrics.factor_match_score(tlp.ParaTuck2Tensor(truth), model) > 1 - 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("family", DTYPES)
def test_algorithm_2_recovers_planted_factors(backend, family):
    truth = cases.square("symmetric", family=family, slices=20)
    found = lifting.algorithm_2(backend(build(*truth)), 3)
    assert backend.owns(found, DTYPES[family])
    assert cases.error(build(*truth), tlp.DedicomTensor(found)) < 1e-10
    assert sines(truth[0], found[0]) < 1e-20
    np.testing.assert_allclose(found[1], found[1].T, atol=1e-8)


def test_each_step_gives_what_the_paper_says():
    A, B, *_ = truth = factors(shape=(3, 2, 24), family="complex")
    core = build(*truth)
    phi = lifting.lift(core)
    np.testing.assert_allclose(phi[:, 5], np.kron(core[..., 5].ravel(), core[..., 5].ravel()))
    values = lifting.singular_values(phi)
    np.testing.assert_allclose(values, np.linalg.svd(phi)[1][:21], atol=1e-9)
    assert (values > 1e-12 * values[0]).sum() == comb(4, 2) * comb(3, 2)

    kernel = lifting.symmetric_kernel(phi, 3)
    rows = kernel.reshape(3, 36)
    np.testing.assert_allclose(kernel, kernel.mT)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(rows @ phi, 0, atol=1e-9)

    P_A, P_B = lifting.rearrange(kernel, (3, 2))
    assert (P_A.shape, P_B.shape) == ((9, 12), (4, 27))
    for P, factor in [(P_A, A), (P_B, B)]:
        np.testing.assert_allclose(khatri_rao([factor, factor]).T @ P, 0, atol=1e-9)
        found = lifting.cpd(lifting.symmetric_kernel(P, len(factor)))
        assert sines(factor, found) < 1e-20
        np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1)


@pytest.mark.parametrize("order", [2, 3])
def test_the_kernel_of_columns_that_are_not_symmetric(order):
    matrix = np.random.default_rng(0).normal(size=(3**order, 4))
    kernel = lifting.symmetric_kernel(matrix, comb(order + 2, order) - 4, order)
    np.testing.assert_allclose(kernel.reshape(len(kernel), -1) @ matrix, 0, atol=1e-12)
    for axes in itertools.permutations(range(1, order + 1)):
        np.testing.assert_allclose(kernel.transpose(0, *axes), kernel)


def test_compression_is_orthonormal_and_exact():
    tensor = build(*factors(family="complex"))
    core, (U, V) = lifting.compress(tensor, (3, 2))
    np.testing.assert_allclose(U.conj().T @ U, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(multi_mode_dot(core, [U, V]), tensor, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_scale_of_the_data_does_not_matter(scale):
    found = lifting.algorithm_1(scale * CORE, (3, 2))
    np.testing.assert_allclose(build(*found) / scale, CORE, atol=1e-9)
    assert tlp.metrics.relative_error(scale * CORE, found) < 1e-10
    truth = cases.square("symmetric", slices=20)
    found = lifting.algorithm_2(scale * build(*truth), 3)
    assert tlp.metrics.factor_match_score(found, (truth[0], scale * truth[2], truth[3])) > 1 - 1e-9


def flat(result):
    return [M for part in result for M in flat(part)] if isinstance(result, tuple) else [result]


def steps(seed, family="paper", decibels=400):
    """Each public function with its first argument, as the two algorithms reach it."""
    tensor = cases.noisy(build(*factors(seed, family=family)), decibels)
    square = cases.noisy(build(*cases.square("symmetric", seed, family, slices=20)), decibels)
    core, square_core = (
        lifting.compress(tensor, (3, 2))[0],
        lifting.compress_symmetric(square, 3)[0],
    )
    kernel = lifting.symmetric_kernel(lifting.lift(core), 3)
    square_kernel = lifting.doubly_symmetric_kernel(lifting.lift(square_core), 6)
    F, G, H = cases.square("paratuck2", seed, family)[2:]
    return {
        "algorithm_1": (tensor, (3, 2)),
        "algorithm_2": (square, 3),
        "compress": (tensor, (3, 2)),
        "compress_symmetric": (square, 3),
        "lift": (core,),
        "symmetric_kernel": (lifting.lift(core), 3),
        "doubly_symmetric_kernel": (lifting.lift(square_core), 6),
        "singular_values": (lifting.lift(core[..., :10]),),
        "rearrange": (kernel, (3, 2)),
        "rearrange_symmetric": (square_kernel,),
        "cpd": (lifting.symmetric_kernel(lifting.rearrange(kernel, (3, 2))[0], 3), 2),
        "split": (build(np.eye(3), np.eye(3), F, G, H),),
        "split_symmetric": (build(np.eye(3), np.eye(3), F + F.T, G, G),),
    }


@pytest.mark.parametrize("family", ["paper", "complex"])
def test_a_batch_gives_what_its_members_give(eager_backend, family):
    members = [steps(seed, family) for seed in range(6)]
    for name in lifting.__all__:
        function, (first, *rest) = getattr(lifting, name), members[0][name]
        arrays = [member[name][0] * 10.0**n for n, member in enumerate(members)]
        found = function(eager_backend(np.reshape(arrays, (2, 3, *first.shape))), *rest)
        for n, array in enumerate(arrays):
            for ours, own in zip(
                flat(found), flat(function(eager_backend(array), *rest)), strict=True
            ):
                size = float(abs(own).max())
                np.testing.assert_allclose(ours[divmod(n, 3)], own, atol=1e-7 * size, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "decibels"), [("paper", 400), ("complex", 400), ("paper", 30)])
def test_two_derivatives_match_finite_differences(family, decibels):
    torch = pytest.importorskip("torch")
    for name, (first, *rest) in steps(0, family, decibels).items():
        torch.manual_seed(0)
        start = torch.tensor(np.array([first, 2 * first]))
        direction = torch.randn_like(start) * start.std()

        def slopes(step, name=name, line=(start, direction), rest=rest):
            t = torch.tensor(step, dtype=torch.float64, requires_grad=True)
            results = flat(getattr(lifting, name)(line[0] + t * line[1], *rest))
            value = sum(((M + 1 + 1j).abs() ** 3).mean().log() for M in results)
            (slope,) = torch.autograd.grad(value, t, create_graph=True)
            return np.array([value.item(), slope.item(), torch.autograd.grad(slope, t)[0].item()])

        differences = (slopes(1e-8) - slopes(-1e-8))[:2] / 2e-8
        np.testing.assert_allclose(slopes(0.0)[1:], differences, 1e-3, 1e-4, err_msg=name)


def test_equal_singular_values_leave_the_gradient_of_the_rebuilt_tensor_right():
    torch = pytest.importorskip("torch")
    whitened = np.linalg.svd(CORE.reshape(3, -1), full_matrices=False)[2].reshape(CORE.shape)
    direction = np.einsum("ir,rjk->ijk", np.arange(9.0).reshape(3, 3), whitened)  # moves A alone
    tensor = torch.tensor(whitened, requires_grad=True)
    (tlp.paratuck2_to_tensor(lifting.algorithm_1(tensor, (3, 2))) ** 3).sum().backward()
    assert np.vdot(tensor.grad.numpy(), direction) == pytest.approx(
        np.vdot(3 * whitened**2, direction)
    )


@pytest.mark.parametrize(("given", "returned"), [("int32", "float64"), ("float32", "float32")])
def test_dtypes(eager_backend, given, returned):
    tensor = build(*cases.paper_example())
    found = lifting.algorithm_1(eager_backend(tensor.astype(given)), rank=2)
    assert eager_backend.owns(found, returned)
    assert cases.error(tensor, tlp.ParaTuck2Tensor(found)) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lifting.compress(CORE[0], 2), "must be I×J×K"),
        (lambda: lifting.compress(CORE, (3, 3)), "rank 3 is more than"),
        (lambda: lifting.compress(CORE, (3, 0)), "positive integer"),
        (lambda: lifting.compress(CORE * np.nan, 2), "NaN"),
        (lambda: lifting.compress_symmetric(CORE, 2), "must be I×I×K"),
        (lambda: lifting.algorithm_1(CORE, (3, 1)), "no 2×2 minor"),
        (lambda: lifting.algorithm_1(CORE[..., :17], (3, 2)), "at least 18 columns"),
        (lambda: lifting.lift(np.array([CORE, 1e-25 * CORE], "float32")), "underflow float32"),
        (lambda: lifting.lift(np.array([CORE] * 9), memory_limit=1e4), "9×36×24 entries"),
        (lambda: lifting.cpd(np.ones((5, 3, 3, 3))), "For a batch, pass the order"),
        (lambda: lifting.lift(CORE[..., :0]), "not empty"),
        (lambda: lifting.lift(np.broadcast_to(1.0, (40, 40, 10**6))), "Φ is too large"),
        (lambda: lifting.lift(CORE, memory_limit=1000), "memory_limit"),
        (lambda: lifting.symmetric_kernel(PHI[1:], 3), "number of rows"),
        (lambda: lifting.symmetric_kernel(PHI, 22), "span only 21"),
        (lambda: lifting.symmetric_kernel(PHI, 0), "positive integer"),
        (lambda: lifting.symmetric_kernel(PHI, 3, order=4), "2 or 3"),
        (lambda: lifting.symmetric_kernel(np.ones((400**2, 1)), 80199), "too large"),
        (lambda: lifting.doubly_symmetric_kernel(PHI, 1), "number of rows"),
        (lambda: lifting.rearrange(np.ones((3, 6, 6)), (2, 2)), "must be M×4×4"),
        (lambda: lifting.rearrange_symmetric(np.ones((3, 6, 6))), "size of the kernel's"),
        (lambda: lifting.cpd(np.ones((2, 3, 3))), "must be n×n×n or"),
        (lambda: lifting.split_symmetric(CORE), "must be R×R×K"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("core", [CORE.tolist(), np.ma.array(CORE), CORE.astype("float16")])
def test_other_kinds_of_input_are_refused(core):
    with pytest.raises(TypeError, match="Convert it"):
        lifting.lift(core)


def count_calls(monkeypatch, module, names):
    calls = collections.Counter()

    def counted(name, function):
        def call(*args, **kwargs):
            calls[name] += 1
            return function(*args, **kwargs)

        return call

    for name in names:
        monkeypatch.setitem(vars(module), name, counted(name, getattr(module, name)))
    return calls


@pytest.mark.parametrize("options", [{}, ALGEBRAIC], ids=["default", "algebraic"])
@pytest.mark.parametrize("decibels", [400, 50])
def test_a_fit_reaches_tensorlys_operations(monkeypatch, eager_backend, decibels, options):
    tensor = eager_backend(cases.noisy(build(*cases.square("paratuck2", slices=60)), decibels))
    calls = count_calls(monkeypatch, tl, ["svd", "eigh", "kron"])
    tlp.paratuck2(tensor, 3, **options)
    assert calls.keys() == {"svd", "eigh", "kron"}


@pytest.mark.parametrize(
    ("kind", "rearrange"), [("paratuck2", "rearrange"), ("symmetric", "rearrange_symmetric")]
)
def test_the_solvers_and_diagnose_call_the_public_steps(monkeypatch, kind, rearrange):
    tensor = build(*cases.square(kind, slices=60))
    calls = count_calls(monkeypatch, lifting, lifting.__all__)
    model = cases.solve(kind, tensor)
    assert calls.keys() >= {"lift", "symmetric_kernel", rearrange, "cpd"}
    calls.clear()
    assert tlp.diagnose(tensor, model).unique
    assert calls.keys() >= {"lift", "symmetric_kernel", rearrange, "singular_values"}
