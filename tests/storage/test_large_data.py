"""Data that is read in pieces gives what the same data gives in memory."""

import threading

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from dask.distributed import Client, LocalCluster, get_worker

import tensorly_paratuck as tlp
from tensorly_paratuck._storage import pieces, sparse, streamed

from .. import cases
from ..cases import build, error, factors, noisy, parafac2_slices, peak_bytes

SHAPE = (30, 30, 25)
STORES = ["memmap", "fortran", "h5py", "zarr", "dask", "sparse", "list"]


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE", 4000)
    monkeypatch.setattr(sparse, "BATCH_ROWS", 300)


@pytest.fixture
def store(tmp_path):
    """Puts an array, or each matrix of a list, in a kind of storage."""

    def put(kind, data, axis=2):
        if isinstance(data, list):
            return [put({"list": "h5py"}.get(kind, kind), matrix) for matrix in data]
        if kind in ("sparse", "list") and data.ndim == 3:
            return put(kind, list(np.moveaxis(data, axis, 0)))
        name, chunks = f"array{next(count)}", tuple(min(size, 13) for size in data.shape)
        if kind in ("memmap", "fortran"):
            np.save(tmp_path / f"{name}.npy", np.asarray(data, order="CF"[kind == "fortran"]))
            return np.load(tmp_path / f"{name}.npy", mmap_mode="r")
        if kind == "h5py":
            return file.create_dataset(name, data=data, chunks=chunks)
        if kind == "zarr":
            return zarr.create_array(tmp_path / name, data=data, chunks=chunks)
        return da.from_array(data, chunks) if kind == "dask" else scipy.sparse.csr_array(data)

    count = iter(range(10**6))
    with h5py.File(tmp_path / "arrays.h5", "w") as file:
        yield put


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORES)
@pytest.mark.parametrize("kind", ["paratuck2", "symmetric", "directed"])
def test_noisy_data_matches_the_fit_in_memory(store, storage, kind):
    tensor = noisy(build(*factors(rank=(3, 3), shape=SHAPE, kind=kind)), 12).astype("float32")
    tensor = tensor + tensor.swapaxes(0, 1) if kind == "symmetric" else tensor
    model, reference = cases.solve(kind, store(storage, tensor)), cases.solve(kind, tensor)
    assert model.A.dtype == np.float32
    assert model.report.relative_error == pytest.approx(error(tensor, model))
    assert model.report.relative_error == pytest.approx(reference.report.relative_error, rel=1e-5)
    assert (model.F == model.F.T).all() == (kind == "symmetric")


@pytest.mark.parametrize("storage", ["memmap", "dask", "sparse"])
def test_exact_complex_data_and_its_analysis(store, storage):
    truth = factors(shape=SHAPE, family="complex")
    tensor = 1e50 * build(*truth)
    stored = store(storage, tensor)
    model = tlp.paratuck2(stored, **cases.ALGEBRAIC)
    assert error(tensor, model) < 1e-10
    assert tlp.diagnose(stored, model).unique
    assert error(tensor, tlp.project(model, stored)) < 1e-7
    assert error(tensor, tlp.paratuck2(stored, fixed={"A": truth[0]})) < 1e-7
    assert tlp.paratuck2(stored, init=model).report.n_iter == 0


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("storage", ["memmap", "zarr", "dask", "sparse"])
@pytest.mark.parametrize("heights", [(20,) * 16, (2, 40, 15, 30) * 3], ids=["array", "ragged"])
def test_parafac2_matches_the_fit_in_memory(store, storage, heights, wide, monkeypatch):
    monkeypatch.setattr(streamed, "CROSS_PRODUCTS", 0 if wide else 10**6)
    slices = noisy(parafac2_slices(heights=heights, columns=30)[0], 30)
    stored = store(storage, np.array(slices) if len(set(heights)) == 1 else slices, axis=0)
    model, reference = tlp.parafac2(stored, 3), tlp.parafac2(slices, 3)
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert model.report.relative_error == pytest.approx(tlp.metrics.relative_error(stored, model))
    assert model.report.relative_error == pytest.approx(reference.report.relative_error, rel=1e-4)


class Counted:
    """An array on disk that notes the size of every read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, index):
        self.reads.append(self.array[index].size)
        return self.array[index]


def test_passes_are_few_shared_and_shown(capsys):
    data = Counted(noisy(build(*factors(shape=SHAPE)), 20))
    tlp.paratuck2(data, (3, 2), n_starts=12, verbose=True)
    passes = sum(data.reads) // data.array.size
    assert max(data.reads) <= pieces.PIECE
    assert passes <= 10
    assert f"passes={passes}," in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize("solver", [tlp.paratuck2, tlp.parafac2])
def test_nan_is_found_in_the_first_pass(store, solver):
    tensor = build(*factors(shape=(30, 30, 30)))
    tensor[29, 0, 29] = np.nan
    data = Counted(tensor)
    for stored in (data, store("dask", tensor), store("sparse", tensor)):
        with pytest.raises(ValueError, match=r"NaN or infinity in slice 29, column (0|29)"):
            solver(stored, 2)
    assert sum(data.reads) <= tensor.size
    with pytest.raises(ValueError, match="all zero"):
        solver(store("dask", np.zeros(SHAPE)), 2)


def test_unsupported_options_are_refused_before_any_read():
    data = Counted(build(*factors(shape=SHAPE)))
    with pytest.raises(ValueError, match="mask is not supported for on-disk"):
        tlp.paratuck2(data, 2, mask=np.ones(SHAPE))
    with pytest.raises(ValueError, match="non_negative on A or B is not supported"):
        tlp.dedicom(data, 2, non_negative=True)
    for options in [{"robust": True}, {"sigma": np.arange(1.0, 26)}, {"profiles": "unimodal"}]:
        with pytest.raises(ValueError, match=f"{next(iter(options))}.* not supported for on-disk"):
            tlp.parafac2(data, 2, **options)
    assert not data.reads


@pytest.mark.slow
@pytest.mark.parametrize("storage", ["memmap", "dask", "sparse"])
@pytest.mark.parametrize("name", cases.MODELS)
def test_ridge_and_sigma_per_slice_match_the_fit_in_memory(store, storage, name):
    solver, tensor, _ = cases.planted(name)
    slices = noisy(cases.as_slices(name, tensor), 25)
    options = {"ridge": 1e-3, "sigma": list(np.linspace(1, 4, len(slices)))}
    stored = store(storage, slices)
    model, reference = solver(stored, **options), solver(slices, **options)
    assert model.report.relative_error == pytest.approx(error(slices, model))
    assert tlp.metrics.factor_match_score(model, reference) > 0.999
    copies, sigma = (stored, slices), options["sigma"]
    found, expected = (tlp.residuals(data, model, sigma=sigma) for data in copies)
    np.testing.assert_allclose(found.columns, expected.columns, rtol=1e-6)
    np.testing.assert_allclose(found.rows, expected.rows, rtol=1e-6)
    found, expected = (tlp.standard_errors(data, model, sigma=sigma) for data in copies)
    np.testing.assert_allclose(found["A"], expected["A"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("storage", ["memmap", "dask", "sparse"])
def test_centring_matches_centred_data(store, storage, wide, monkeypatch):
    monkeypatch.setattr(streamed, "CROSS_PRODUCTS", 0 if wide else 10**6)
    slices = noisy(parafac2_slices(heights=(2, 40, 15, 30) * 3, columns=30)[0], 30)
    means = np.concatenate(slices).mean(0) + 3
    stored = store(storage, [X + 3 for X in slices])
    model, reference = (
        tlp.parafac2(stored, 3, center=True),
        tlp.parafac2([X + 3 - means for X in slices], 3),
    )
    np.testing.assert_allclose(model.means, means)
    assert model.report.relative_error == pytest.approx(reference.report.relative_error, rel=1e-4)
    assert model.report.relative_error == pytest.approx(tlp.metrics.relative_error(stored, model))


@pytest.mark.slow
@pytest.mark.parametrize("dask", [False, True])
@pytest.mark.parametrize("chunks", [(24, 1000, 4), (24, 1000, 40), (1, 1000, 40), (24, 25, 40)])
def test_no_chunking_makes_parafac2_read_the_data_whole(tmp_path, monkeypatch, chunks, dask):
    monkeypatch.setattr(pieces, "PIECE", 40_000)
    tensor = np.array(noisy(parafac2_slices(rank=2, heights=(1000,) * 24, columns=40)[0], 30))
    with h5py.File(tmp_path / "data.h5", "w") as file:
        stored = file.create_dataset("X", data=tensor, chunks=chunks)
        stored = da.from_array(stored, chunks) if dask else stored
        model, peak = peak_bytes(lambda: tlp.parafac2(stored, 2))
    assert model.report.relative_error == pytest.approx(
        tlp.parafac2(tensor, 2).report.relative_error
    )
    assert peak < 0.6 * tensor.nbytes


def test_a_lazily_opened_xarray_is_read_in_pieces_and_not_cached(tmp_path):
    tensor = build(*factors(shape=SHAPE))
    xr.DataArray(tensor, {"day": 2 * np.arange(25)}, ["a", "b", "day"]).to_netcdf(
        tmp_path / "x.nc", engine="scipy"
    )
    with xr.open_dataarray(tmp_path / "x.nc", engine="scipy") as lazy:
        model = tlp.paratuck2(lazy, (3, 2))
        assert tlp.metrics.relative_error(lazy.transpose("day", "a", "b")[::-1], model) < 1e-10
        assert not lazy.variable._in_memory
    assert error(tensor, model) < 1e-10


def test_a_copy_of_a_memory_map_is_an_ordinary_array(store):
    tensor = build(*factors())
    copy = store("memmap", tensor).copy()
    assert error(tensor, tlp.paratuck2(copy, (3, 2), mask=abs(copy) < 9)) < 1e-8


def test_sparse_slices_far_too_large_to_be_dense():
    A, _, F, G, _ = cases.square("directed", family="positive", slices=8)
    nodes = np.random.default_rng(0).choice(10**5, 7, replace=False)
    rows, columns = (index.ravel() for index in np.meshgrid(nodes, nodes, indexing="ij"))
    blocks = np.moveaxis(build(A, A, F, G, G), 2, 0)
    slices = [scipy.sparse.coo_matrix((X.ravel(), (rows, columns)), (10**5, 10**5)) for X in blocks]
    assert cases.sines(A, tlp.dedicom(slices, 3).A[nodes]) < 1e-10


def test_sparse_slices_with_non_negative_factors(store):
    tensor = build(*factors(rank=(2, 2), shape=SHAPE, family="positive", kind="directed"))
    model = tlp.dedicom(store("sparse", tensor), 2, non_negative=True)
    assert min(factor.min() for factor in model) >= 0
    assert error(tensor, model) < 1e-6


def on_a_worker(block):
    get_worker()  # raises anywhere else
    return block


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_gives_the_same_result_when_a_worker_closes(monkeypatch):
    tensor, slices = noisy(build(*factors(shape=SHAPE)), 20), noisy(parafac2_slices()[0], 30)
    chunked = da.from_array(tensor, (15, 30, 5)).map_blocks(on_a_worker, meta=tensor[:0, :0, :0])
    settings = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=2, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        calm = tlp.paratuck2(chunked, (3, 2))
        ragged_model = tlp.parafac2([da.from_array(X, (5, 4)) for X in slices], 3)
        victim = next(iter(client.nthreads()))
        closing = threading.Thread(target=client.retire_workers, args=([victim], True))
        accumulate, passes = pieces.Pieces.accumulate, []

        def disturbed(*arguments):
            passes.append(None)
            if len(passes) == 2:
                closing.start()
            return accumulate(*arguments)

        monkeypatch.setattr(pieces.Pieces, "accumulate", disturbed)
        shaken = tlp.paratuck2(chunked, (3, 2))
        closing.join()
        assert victim not in client.nthreads()
    for ours, theirs in zip(shaken, calm, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert error(tensor, calm) == pytest.approx(tlp.paratuck2(tensor, (3, 2)).report.relative_error)
    assert error(slices, ragged_model) == pytest.approx(
        tlp.parafac2(slices, 3).report.relative_error
    )
