"""Which components recur in fits to resampled data."""

import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._analysis.resampling import draw_halves
from tensorly_paratuck._input.stack import RAGGED, Stack
from tensorly_paratuck._warnings import recorded_warnings

from ..cases import MODELS, as_slices, build, factors, noisy, planted, square

module = sys.modules[tlp.stability.__module__]
NAMES = {"paratuck2": "ABGH", "dedicom": "AG", "parafac2": "CA"}


def samples(rank=2, shared=0, count=6, rows=120):
    """Tall PARAFAC2 slices and their C. The last ``shared`` components have equal weights."""
    rng = np.random.default_rng(0)
    C, A = rng.normal(size=(20, rank)), rng.uniform(0.2, 1.8, (count, rank))
    A[:, rank - shared :] = A[:, -1:]
    return noisy([rng.normal(size=(rows, rank)) * a @ C.T for a in A], 15), C


@pytest.fixture
def refits(monkeypatch):
    """The data and the options of every call of a solver by ``stability``."""
    calls = []
    for name, solver in list(module.SOLVERS.items()):

        def spy(data, solver=solver, **options):
            calls.append((data, options))
            return solver(data, **options)

        monkeypatch.setitem(module.SOLVERS, name, spy)
    return calls


@pytest.mark.parametrize("name", MODELS)
def test_a_determined_model_is_reliable(eager_backend, name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 50)
    found = tlp.stability(eager_backend(data), solver(data), 2)
    assert list(found.similarities) == list(NAMES[name])
    assert all(own.shape == (2, 3) and own.min() > 0.98 for own in found.similarities.values())
    assert found.n_reliable == found.n_components == (6 if name == "paratuck2" else 3)


def test_every_backend_can_resample(backend):
    slices = list(np.array(samples(rank=1, rows=20)[0]))
    model = tlp.parafac2(slices, 1, nn_modes=[0], n_starts=1)
    assert tlp.stability(backend(slices), model, 2, "rows").n_reliable == 1


def test_components_that_mix_freely_are_not_reliable():
    slices, C = samples(rank=5, shared=3, count=20, rows=200)
    model = tlp.parafac2(slices, 5, nn_modes=[0], n_starts=1, tol=1e-5)
    found = tlp.stability(slices, model, 10)
    determined = abs(model.factors[2].T @ (C / np.linalg.norm(C, axis=0)))[:, :2].max(1) > 0.98
    assert found.resample == "rows"
    assert determined.sum() == 2
    np.testing.assert_array_equal(found.reliable["C"], determined)


def test_weights_are_judged_apart_from_the_shared_factors():
    A, _, F, G, _ = parts = square("directed")
    wrong = G.copy()
    wrong[1] = np.sign(G[1]) * abs(G[1, ::-1])
    found = tlp.stability(noisy(build(*parts), 50), tlp.DedicomTensor((A, F, wrong)), 3)
    assert found.reliable["A"].all()
    assert found.reliable["G"].tolist() == [True, False, True]
    assert found.n_reliable == 2


def test_an_exact_fit_that_is_not_unique_is_announced():
    A, _, F, G, _ = square("directed")
    truth = tlp.DedicomTensor((A, F, G[[0, 0, 2]]))
    with recorded_warnings():
        model = tlp.dedicom(truth.to_tensor(), 3, init=truth)
    with pytest.warns(tlp.UniquenessWarning, match="The fit is exact, but other factors"):
        tlp.stability(truth.to_tensor(), model, 2)


def test_copies_of_a_component_are_not_reliable():
    slices, _ = samples(rank=1)
    with recorded_warnings():
        one = tlp.parafac2(slices, 1, nn_modes=[0])
    A, _, C = (M[:, [0, 0]] for M in one.factors)
    copies = tlp.FittedParafac2Tensor(np.ones(2), [A, np.eye(2), C], [np.eye(120, 2)] * 6, None)
    found = tlp.stability(slices, copies, 2, fixed={"A": A, "C": C})
    assert found.recurrence["C"].tolist() == [1, 1]
    assert found.duplicated["C"].all()
    assert not found.reliable["C"].any()
    assert "copies of others" in str(found)


def test_the_table():
    similarities = {"A": np.array([[1, 0.96]] * 4 + [[0.5, 0.9]]), "G": np.c_[[1] * 5, [0.94] * 5]}
    found = tlp.Stability(similarities)
    frame = found.to_frame()
    assert frame.loc["A", "recurrence"].tolist() == [0.8, 0.8]
    assert frame["reliable"].tolist() == [True, True, True, False]
    lines = str(found).splitlines()
    assert lines[0] == "1 of 2 components are reliable, in 5 resamples of the slices."
    assert lines[-1].split() == ["G", "1", "0.940", "0%", "no"]


def test_refits_follow_the_options_and_never_start_from_the_model(refits):
    *_, G, H = parts = factors(family="positive")
    tensor = noisy(build(*parts), 50)
    options = {"ridge": 1e-6, "non_negative": ["A"], "fixed": {"G": G, "H": H}}
    model = tlp.paratuck2(tensor, (3, 2), n_starts=1, **options)
    assert tlp.stability(tensor, model, 2, tol=1e-7).n_reliable == 5
    assert {own["init"] for _, own in refits} == {"random", "auto"}
    for data, own in refits:
        assert (own["ridge"], own["non_negative"], own["tol"]) == (1e-6, ["A"], 1e-7)
        chosen = [tensor[0, 0].tolist().index(X[0, 0]) for X in data.parts]
        assert chosen == sorted(set(chosen))
        np.testing.assert_array_equal(own["fixed"]["H"], H[:, chosen])


@pytest.mark.parametrize("option", ["mask", "sigma"])
@pytest.mark.parametrize("resample", ["slices", "rows"])
def test_a_mask_and_sigma_are_resampled_with_the_data(resample, option):
    slices = np.array(samples(count=10)[0])
    rng = np.random.default_rng(1)
    spoilt = rng.random(slices.shape) < 0.05
    data = list(slices + 100 * spoilt * rng.normal(size=slices.shape))
    given = {option: list(~spoilt if option == "mask" else 1 + 1e4 * spoilt)}
    model = tlp.parafac2(data, 2, nn_modes=[0], n_starts=1, **given)
    assert tlp.stability(data, model, 2, resample, **given).n_reliable == 2
    with pytest.warns(UserWarning, match=f"The fit had a {option}"):
        assert tlp.stability(data, model, 2, resample).n_reliable == 0


def test_halves_of_the_rows_are_complementary_and_evenly_spread():
    stack = Stack([np.ones((n, 2)) for n in (10, 1)], None, "numpy", "float64", layout=RAGGED)
    first, second = draw_halves(stack, "rows", 2, np.random.default_rng(0))
    assert sorted([*first.rows[0], *second.rows[0]]) == list(range(10))
    assert (first.rows[0] // 2).tolist() == list(range(5))
    assert first.rows[1].tolist() == second.rows[1].tolist() == [0]


def test_labels_tables_and_layers(capsys):
    slices, _ = samples()
    genes = [f"gene {j}" for j in range(20)]
    obs = pd.DataFrame({"sample": np.repeat(list("abcdef"), 120)}, map(str, range(720)))
    X = np.concatenate(slices)
    model = tlp.parafac2(
        anndata.AnnData(X, obs, pd.DataFrame(index=genes)), 2, nn_modes=[0], by="sample"
    )
    expected = tlp.stability(slices, model, 2)
    assert capsys.readouterr().err == ""
    wider = np.c_[X[:, ::-1], X[:, 0]]
    var = pd.DataFrame({"kept": [True] * 20 + [False]}, [*genes[::-1], "other"])
    study = anndata.AnnData(0 * wider, obs, var, layers={"log": wider})
    reading = {"by": "sample", "layer": "log", "mask_var": "kept"}
    found = tlp.stability(study, model, 2, verbose=True, **reading)
    assert "2/2" in capsys.readouterr().err
    np.testing.assert_allclose(found.similarities["C"], expected.similarities["C"], atol=1e-6)
    assert tlp.residuals(study, model, **reading).slices.max() < 0.5
    assert (
        tlp.compare_ranks(study, [1, 2], tlp.parafac2, n_resamples=2, nn_modes=[0], **reading).best
        == 2
    )
    assert tlp.estimate_rank(study, **reading)[1] == 2


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["sparse", "large sparse", "disk"])
@pytest.mark.parametrize("case", ["paratuck2", "dedicom", "slices", "rows"])
def test_stored_data_gives_what_dense_data_gives(case, storage, tmp_path, monkeypatch, refits):
    if case in MODELS:
        kind = "directed" if case == "dedicom" else case
        dense = noisy(build(*factors(rank=(2, 2), shape=(20, 20, 24), kind=kind)), 30)
        name, resample, options = case, "slices", {}
    else:
        dense = np.array(samples(count=10)[0]) + 1
        name, resample, options = "parafac2", case, {"center": True, "nn_modes": [0]}
    sigma = np.linspace(1, 2, len(as_slices(name, dense)))
    model = getattr(tlp, name)(dense, 2, sigma=sigma, n_starts=1, **options)
    expected = tlp.stability(dense, model, 2, resample, sigma=sigma)
    if storage == "large sparse":
        monkeypatch.setattr(module, "LARGE", 0)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        sparse = [scipy.sparse.csr_array(X) for X in as_slices(name, dense)]
        data = file.create_dataset("X", data=dense) if storage == "disk" else sparse
        found = tlp.stability(data, model, 2, resample, sigma=sigma)
    if storage != "sparse" and case != "slices":
        assert refits[-1][0].shape[2] < 20
    for factor, own in found.similarities.items():
        np.testing.assert_allclose(own, expected.similarities[factor], atol=0.01)


def test_halves_that_cannot_be_fitted():
    tensor = noisy(build(*factors()), 50)
    mask = np.ones(tensor.shape)
    mask[0, :, 1:] = 0
    model = tlp.ParaTuck2Tensor(factors())
    with pytest.warns(UserWarning, match="of 6 halves of the slices could not be fitted"):
        found = tlp.stability(tensor, model, 6, mask=mask, n_iter_max=1)
    assert (found.similarities["B"] == 0).all(1).any()
    with recorded_warnings():
        single = tlp.paratuck2(tensor[..., :1], 1)
    with pytest.raises(ValueError, match="There is only one slice"):
        tlp.stability(tensor[..., :1], single)


def test_bad_input(tmp_path):
    tensor = noisy(build(*factors(family="positive")), 50)
    model = tlp.paratuck2(tensor, (3, 2), non_negative=True, n_starts=1)
    np.save(tmp_path / "data.npy", tensor)
    for data, options, message in [
        (tensor, {"resample": "rows"}, "resample must be one of"),
        (tensor, {"n_resamples": 1}, "at least 2"),
        (tensor, {"n_starts": 0}, "n_starts must be a positive integer"),
        (tensor, {"init": model}, "never starts from"),
        (tensor[..., 1:], {}, "All must match"),
        (np.load(tmp_path / "data.npy", "r"), {}, "with non_negative is not supported"),
    ]:
        with pytest.raises(ValueError, match=message):
            tlp.stability(data, model, **options)
