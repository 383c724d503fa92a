"""Every container of matrices is a list of slices."""

import collections
import datetime

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sparse
import torch
import xarray as xr

import tensorly_paratuck as tlp
from tensorly_paratuck._input.reading import opened
from tensorly_paratuck._input.stack import LAST, RAGGED, SQUARE

from ..cases import MODELS, as_slices, error, planted
from .samples import SLICES, TABLES, arrays, assert_slices, read


def cells(slices, shape):
    array = np.empty(len(slices), object)
    array[:] = slices
    return array.reshape(shape)


def long_table(slices):
    return pd.concat(
        [pd.DataFrame(X).rename(columns=str).assign(run=k) for k, X in enumerate(slices)]
    )


CONTAINERS = {
    "deque": collections.deque,
    "generator": lambda slices: (X for X in slices),
    "dict": lambda slices: dict(enumerate(slices)),
    "values": lambda slices: dict(enumerate(slices)).values(),
    "items": lambda slices: dict(enumerate(slices)).items(),
    "lists in a dict": lambda slices: {k: X.tolist() for k, X in enumerate(slices)},
    "Series": lambda slices: pd.Series(cells(slices, -1)),
    "cell row": lambda slices: cells(slices, (1, -1)),
    "cell column": lambda slices: cells(slices, (-1, 1)),
    "groupby": lambda slices: long_table(slices).groupby("run"),
    "groupby Series": lambda slices: (table := long_table(slices)).groupby(table["run"]),
    "groupby array": lambda slices: (
        (table := long_table(slices)).drop(columns="run").groupby(table["run"].to_numpy())
    ),
    "groupby level": lambda slices: pd.concat(
        map(pd.DataFrame, slices), keys=range(len(slices))
    ).groupby(level=0),
    "polars groups": lambda slices: pl.DataFrame(long_table(slices).to_dict("list")).group_by(
        "run", maintain_order=True
    ),
    "DOK": lambda slices: list(map(scipy.sparse.dok_array, slices)),
    "pydata": lambda slices: list(map(sparse.COO, slices)),
    "AnnData": lambda slices: list(map(anndata.AnnData, slices)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_of_matrices_is_a_list_of_slices(container):
    slices, wrap = as_slices("dedicom", planted("dedicom")[1])[:12], CONTAINERS[container]
    for layout in (LAST, SQUARE, RAGGED):
        assert_slices(read(wrap(slices), layout), slices)
    assert tlp.estimate_rank(wrap(slices)) == (3, 3)


@pytest.mark.parametrize("name", MODELS)
def test_every_function_reads_a_generator_once(name):
    solver, tensor, _ = planted(name)
    slices = as_slices(name, tensor)
    model = solver(iter(slices))
    assert error(slices, model) < 1e-7
    assert tlp.metrics.relative_error(iter(slices), model) < 1e-7
    assert error(slices, tlp.project(model, iter(slices))) < 1e-6


@pytest.mark.parametrize("wrap", [sparse.COO, sparse.GCXS, scipy.sparse.coo_array])
@pytest.mark.parametrize("name", MODELS)
def test_three_way_sparse_arrays(name, wrap):
    solver, tensor, _ = planted(name)
    assert error(as_slices(name, tensor), solver(wrap(tensor))) < 1e-7


def test_repeated_boolean_entries_stay_true():
    places = np.repeat(np.nonzero(np.ones((3, 3))), [1, 2, 3] * 3, axis=1)
    links = scipy.sparse.coo_array((np.ones(18, bool), tuple(places)), shape=(5, 5))
    for solver in (tlp.dedicom, tlp.parafac2):
        assert error([1.0 * links.toarray()] * 4, solver([links] * 4, 1)) < 1e-7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.assign(site="north"), "Slice 2 .* column 'site'"),
        (lambda table: table.assign(b=pd.Timestamp(0)), "Slice 2 .* column 'b'"),
        (lambda table: table.assign(b=pd.Categorical([1] * 25)), "column 'b'"),
        (
            lambda table: pl.DataFrame(table.to_dict("list")).with_columns(
                b=datetime.date(2020, 1, 1)
            ),
            "column 'b'",
        ),
        (lambda table: table.assign(c=np.inf), r"infinity in slice 2, column 2 \('c'\)"),
    ],
)
def test_a_refusal_names_the_slice_and_the_column(spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tlp.parafac2([*TABLES[:2], spoil(TABLES[2]), *TABLES[3:]], 3)


def test_a_refusal_names_a_slice_by_its_key():
    with pytest.raises(ValueError, match=r"Slice 1 \('b'\) has shape \(12, 8\)"):
        tlp.parafac2({"a": SLICES[0], "b": SLICES[1][:, 1:]}, 2)
    with pytest.raises(ValueError, match="pass by="):
        tlp.parafac2(TABLES[0].assign(run="a"), 2)


@pytest.mark.parametrize("form", ["to_sparse_coo", "to_sparse_csr"])
@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
def test_sparse_pytorch_matrices_pass_unchanged(form):
    parts = [getattr(torch.tensor(X), form)() for X in SLICES]
    with opened(parts, RAGGED) as stack:
        assert all(ours is theirs for ours, theirs in zip(stack.parts, parts, strict=True))
        assert (stack.backend, stack.storage, stack.work) == ("pytorch", "sparse", stack.entries)
        assert (stack.like.layout, stack.like.dtype) == (torch.strided, torch.float64)


def test_short_integers_give_double_precision_with_or_without_a_null():
    whole = pl.DataFrame({"a": [1, 2], "b": [3, 4]}).cast(pl.Int16)
    holed = pl.DataFrame({"a": [1, None], "b": [3, 4]}).cast(pl.Int16)
    nullable = pd.DataFrame({"a": [1, None], "b": [3, 4]}, dtype="Int16")
    assert {read([table] * 2).dtype for table in (whole, holed, nullable)} == {"float64"}
    assert read([holed.cast(pl.Float32)] * 2).dtype == "float32"


def test_named_dimensions_turn_slices_in_memory_and_on_disk(tmp_path):
    cube = np.array(SLICES[::3])
    xr.DataArray(cube, dims=["run", "row", "column"]).to_netcdf(tmp_path / "x.nc", engine="scipy")
    with xr.open_dataarray(tmp_path / "x.nc", engine="scipy") as lazy:
        for source in (lazy, lazy.compute()):
            assert_slices(read([X.T if k % 2 else X for k, X in enumerate(source)]), cube)


def test_the_sparse_matrix_of_a_backed_file_is_a_slice(tmp_path):
    anndata.AnnData(scipy.sparse.csr_matrix(SLICES[0])).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    stack = read([backed, backed.X])
    backed.file.close()
    assert stack.storage == "sparse"
    np.testing.assert_array_equal(arrays(stack), [SLICES[0]] * 2)
