"""Many tensors at once: the same answers as one by one, and no member spoils another."""

import pickle

import numpy as np
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._batch import starts

from .. import cases

RANK = (3, 2)


def planted(count=6, shape=(6, 5, 24), rank=RANK, kind=float, shared="", seed=0):
    """Exact tensors and their stacked factors. Those named in ``shared`` are the same for all."""
    rng, (I, J, K), (R, S) = np.random.default_rng(seed), shape, rank
    truth = {}
    for name, size in zip("ABFGH", [(I, R), (J, S), (R, S), (R, K), (S, K)], strict=True):
        M = rng.standard_normal((count, *size, 2)) @ [1, 1j if kind is complex else 0]
        M = M + np.sign(M) if name == "F" else M
        truth[name] = M[[0] * count] if name in shared else M
    return rebuilt(truth), truth


def rebuilt(factors):
    parts = factors if isinstance(factors, dict) else vars(factors)
    return np.einsum("nir,njs,nrs,nrk,nsk->nijk", *(np.asarray(parts[name]) for name in "ABFGH"))


def errors(tensors, result):
    return np.array([*map(np.linalg.norm, tensors - rebuilt(result))]) / [
        *map(np.linalg.norm, tensors)
    ]


def noisy(tensors, decibels):
    return np.array([cases.noisy(X, decibels, seed) for seed, X in enumerate(tensors)])


@pytest.mark.parametrize("kind", [float, complex])
def test_exact_tensors_give_their_factors(eager_backend, kind):
    tensors, truth = planted(kind=kind)
    result = tlp.paratuck2_batch(eager_backend(list(tensors)), RANK)
    assert eager_backend.owns(result[0], tensors.dtype)
    assert errors(tensors, result).max() < 1e-9
    assert result.converged.all()
    assert not result.doubtful.any()
    for n, model in enumerate(result):
        assert cases.sines(truth["A"][n], np.asarray(model.A)) < 1e-10


@pytest.mark.parametrize("known", ["", "GH"])
def test_each_member_is_what_a_single_fit_returns(known):
    tensors, truth = planted(3, shared=known)
    tensors = noisy(tensors, 40) * np.reshape([1e-100, 1, 1e100], (3, 1, 1, 1))
    fixed = {name: truth[name][0] for name in known}
    result = tlp.paratuck2_batch(tensors, RANK, fixed, tol=1e-12)
    assert result.relative_error == pytest.approx(errors(tensors, result))
    for tensor, model in zip(tensors, result, strict=True):
        single = tlp.paratuck2(tensor, RANK, fixed=fixed, tol=1e-12)
        for ours, theirs in zip(model, single, strict=True):
            assert abs(ours - theirs).max() < 1e-3 * abs(theirs).max()
        assert model.report.options == single.report.options
        assert model.report.fixed == single.report.fixed
        assert model.report.replicated is None
        assert model.report.errors[-1] == min(model.report.start_errors)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("known", ["GH", "FGH", "AGH"])
def test_codes_and_pilots_give_the_symbols_themselves(eager_backend, known, shared):
    tensors, truth = planted(4, (2, 12, 10), kind=complex, shared=known * shared)
    pilots = np.where(np.arange(12)[:, None] < 1, truth["B"], np.nan)
    fixed = {name: truth[name][0] if shared else truth[name] for name in known} | {"B": pilots}
    given = {name: eager_backend(M) for name, M in fixed.items()}
    result = tlp.paratuck2_batch(eager_backend(tensors), RANK, given)
    assert errors(tensors, result).max() < 1e-7
    assert np.asarray(result.B) == pytest.approx(truth["B"], abs=1e-5)
    for name in known:
        assert (np.asarray(getattr(result, name)) == truth[name]).all()


@pytest.mark.parametrize("known", ["A", "F", "G", "AB"])
def test_other_known_factors(known):
    tensors, truth = planted(3)
    result = tlp.paratuck2_batch(tensors, RANK, {name: truth[name] for name in known})
    assert errors(tensors, result).max() < 1e-7


def test_shared_weights_and_non_negative():
    _, truth = planted(3, rank=(2, 2))
    tensors = rebuilt({name: abs(M) for name, M in (truth | {"H": truth["G"]}).items()})
    result = tlp.paratuck2_batch(tensors, 2, shared_weights=True, non_negative=True)
    assert errors(tensors, result).max() < 1e-6
    assert (result.G == result.H).all()
    assert min(M.min() for M in result[1]) >= 0


def test_bad_members_are_flagged_and_spoil_nothing(eager_backend):
    tensors = planted()[0].astype("float32")
    tensors[0], tensors[2, 0, 0, 0], tensors[3, 1, 1, 1] = 0, np.nan, np.inf
    with pytest.warns(tlp.ConvergenceWarning, match="3 of 6 fits") as caught:
        result = tlp.paratuck2_batch(eager_backend(tensors), RANK)
    bad = np.isin(range(6), [0, 2, 3])
    assert len(caught) == 1
    assert eager_backend.owns(result[1], "float32")
    assert (result.doubtful == bad).all()
    assert (result.converged == ~bad).all()
    assert np.isnan(result.relative_error[bad]).all()
    assert result.relative_error[~bad].max() < 1e-6
    assert result[2].report.stop_reason == "failed"
    assert np.isnan(np.asarray(result[2].A)).all()


def test_a_batch_without_any_usable_member():
    with pytest.warns(tlp.ConvergenceWarning, match="2 of 2 fits"):
        assert tlp.paratuck2_batch(np.zeros((2, 4, 4, 9)), 2).doubtful.all()


def test_a_failed_factorisation_costs_only_its_member(monkeypatch):
    def failing(members, kind, slices, *arguments):
        if (slices[:, 0, 0, 0] == 0).any():
            raise np.linalg.LinAlgError
        return start(members, kind, slices, *arguments)

    start, tensors = starts.start, planted(5)[0]
    tensors[3, 0, 0, 0] = 0
    monkeypatch.setattr(starts, "start", failing)
    with pytest.warns(tlp.ConvergenceWarning, match="failed numerically: 1"):
        result = tlp.paratuck2_batch(tensors, RANK)
    assert np.flatnonzero(~(result.relative_error < 1e-9)).tolist() == [3]


def test_a_member_that_is_left_behind_gets_further_starts(monkeypatch):
    def spoiled(members, kind, slices, known, first):
        factors = start(members, kind, slices, known, first)
        if first:  # a component of zeros never comes back
            factors.A[2, :, 0] = factors.F[2, 0] = 0
        return factors

    start, (tensors, truth) = starts.start, planted(shared="GH")
    monkeypatch.setattr(starts, "start", spoiled)
    fixed = {name: truth[name][0] for name in "GH"}
    result = tlp.paratuck2_batch(tensors, RANK, fixed)
    assert result.relative_error.max() < 1e-7
    assert [len(model.report.starts) > 1 for model in result] == [n == 2 for n in range(6)]
    with pytest.warns(tlp.ConvergenceWarning, match="local minimum: 1"):
        assert tlp.paratuck2_batch(tensors, RANK, fixed, n_starts=1).doubtful[2]


def test_a_noisier_member_is_cleared_by_a_second_start():
    tensors, truth = planted(shared="GH")
    tensors = np.concatenate([noisy(tensors[:5], 40), noisy(tensors[5:], 15)])
    result = tlp.paratuck2_batch(tensors, RANK, {name: truth[name][0] for name in "GH"})
    assert len(result[5].report.starts) > 1
    assert not result.doubtful.any()


def test_a_lone_member_is_judged_by_its_own_noise():
    tensors = noisy(planted(1, shape=(8, 7, 15))[0], 40)  # too few slices for the algebraic start
    with pytest.warns(tlp.ConvergenceWarning, match="not converged.*local minimum: 1"):
        tlp.paratuck2_batch(tensors, RANK, n_starts=1, n_iter_max=0)


def test_too_few_slices_are_reported():
    with pytest.warns(tlp.UniquenessWarning, match="2 slices are too few"):
        tlp.paratuck2_batch(planted(1, shape=(4, 4, 2), rank=(2, 2))[0], 2)


def test_a_large_batch_is_cut_to_the_memory_limit(capsys):
    tensors, truth = planted(60, (4, 30, 16), shared="GH")
    fixed, results = {name: truth[name][0] for name in "GH"}, []

    def fit(**options):
        results.append(tlp.paratuck2_batch(tensors, RANK, fixed, **options))

    fit(memory_limit=1.5e6, verbose=True)
    assert "tensors=60/60" in capsys.readouterr().err
    assert cases.peak_bytes(lambda: fit(memory_limit=1.5e6))[1] < 1.5e6 < cases.peak_bytes(fit)[1]
    assert np.abs(results[0].B - results[2].B).max() < 1e-6


def test_device_and_the_uses_of_a_member(tmp_path):
    pytest.importorskip("torch")
    tensors, truth = planted(2, shared="GH")
    tensors, fixed = noisy(tensors, 30), {name: truth[name][0] for name in "GH"}
    result = pickle.loads(pickle.dumps(tlp.paratuck2_batch(tensors, RANK, fixed, device="cpu")))
    assert isinstance(result.A, np.ndarray)
    tlp.save(result[-1], tmp_path / "model.npz")
    model = tlp.load(tmp_path / "model.npz")
    again = tlp.paratuck2(tensors[1], init=model, **model.report.options)
    assert again.report.relative_error == pytest.approx(result.relative_error[1])


def test_the_operations_hardly_grow_with_the_batch():
    torch = pytest.importorskip("torch")

    class Counter(torch.overrides.TorchFunctionMode):
        calls = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **(kwargs or {}))

    tensors, truth = planted(400, shared="GH")
    tensors, fixed = torch.tensor(noisy(tensors, 20)), {name: truth[name][0] for name in "GH"}
    with Counter() as few:
        tlp.paratuck2_batch(tensors[:40], RANK, fixed)
    with Counter() as many:
        tlp.paratuck2_batch(tensors, RANK, fixed)
    assert many.calls < 3 * few.calls


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_a_second_batch_compiles_next_to_nothing(backend, caplog):
    jax = pytest.importorskip("jax")
    tensors, truth = planted(18, (3, 6, 8), (2, 2), shared="GH")
    tensors, fixed = noisy(tensors, 20).astype("float32"), {n: truth[n][0] for n in "GH"}
    first, second = backend(np.split(tensors, 2))
    result = tlp.paratuck2_batch(first, 2, fixed, n_starts=1)
    assert isinstance(result.A, jax.Array)
    assert result.A.dtype == "float32"
    assert result.relative_error == pytest.approx(errors(tensors[:9], result), rel=1e-4)
    with jax.log_compiles():
        tlp.paratuck2_batch(second, 2, fixed, n_starts=1)
    assert caplog.text.count("Compiling") < 5  # the first batch compiles over a hundred


ONES = np.ones((2, 4, 4, 9))


@pytest.mark.parametrize(
    ("tensors", "options", "error", "message"),
    [
        (ONES[0], {}, ValueError, "N×I×J×K"),
        ([], {}, ValueError, "N×I×J×K"),
        ([ONES[0], ONES[0, 1:]], {}, ValueError, "one batch for each shape"),
        (ONES, {"mask": ONES}, TypeError, "mask: a batch is one dense array"),
        (ONES, {"ridge": 0.1}, TypeError, "ridge: .*Loop over paratuck2"),
        (ONES, {"tolerance": 1}, TypeError, "no such option"),
        (ONES, {"fixed": {"A": np.ones((3, 4, 2))}}, ValueError, "or 2 matrices"),
        (ONES, {"fixed": {"A": np.ones((2, 5, 2))}}, ValueError, r"call for \(4, 2\)"),
        (ONES, {"fixed": {"F": [np.eye(2), [[1, np.nan], [1, 1]]]}}, ValueError, "same places"),
        (ONES, {"fixed": {"F": 1j * np.eye(2)}}, TypeError, "the data is real"),
        (ONES, {"fixed": {"Z": np.eye(2)}}, ValueError, "the factors are"),
        (
            ONES,
            {"fixed": {"F": [np.eye(2), -1e-6 * np.eye(2)]}, "non_negative": "F"},
            ValueError,
            "negative entries",
        ),
        (np.ones((1, 90, 90, 90)), {"memory_limit": 1}, ValueError, "raise memory_limit"),
    ],
)
def test_refusals(tensors, options, error, message):
    with pytest.raises(error, match=message):
        tlp.paratuck2_batch(tensors, 2, **options)
