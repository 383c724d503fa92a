"""One long table, split by a key."""

import anndata
import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

import tensorly_paratuck as tlp

from ..cases import MODELS, as_slices, error, named, noisy, planted
from .samples import COLUMNS, SLICES, assert_slices, read

KEYS = [f"s{k:02}" for k in range(len(SLICES))]
SORTED = np.repeat(KEYS, list(map(len, SLICES)))
# The slices' rows take turns, with the last slice first, and each slice keeps its own order.
TURNS = np.lexsort((-np.arange(len(SORTED)), np.concatenate([range(len(X)) for X in SLICES])))
X, RUN = np.vstack(SLICES)[TURNS], SORTED[TURNS]
NUMBER = np.unique(RUN, return_inverse=True)[1]
TABLE = pd.DataFrame(X, columns=COLUMNS).assign(run=RUN)
POLARS = pl.DataFrame(TABLE.to_dict("list"))


def annotated(matrix, run=RUN):
    obs = pd.DataFrame({"run": pd.Categorical(run)}, [f"cell{i}" for i in range(len(run))])
    return anndata.AnnData(matrix, obs, pd.DataFrame(index=COLUMNS))


FORMS = {
    "name": (TABLE, "run"),
    "list of one name": (TABLE, ["run"]),
    "level": (TABLE.set_index("run", append=True), "run"),
    "its own column": (TABLE, TABLE["run"]),
    "reversed Series": (TABLE[COLUMNS], TABLE["run"][::-1]),
    "array": (TABLE[COLUMNS], RUN),
    "list": (TABLE[COLUMNS], RUN.tolist()),
    "polars": (POLARS, "run"),
    "polars Series": (POLARS, POLARS["run"]),
    "polars Categorical": (POLARS.cast({"run": pl.Categorical}), "run"),
    "AnnData": (annotated(X), "run"),
    "view": (annotated(np.vstack([X, X]), [*RUN, *["other"] * len(X)])[: len(X)], "run"),
    "CSR": (annotated(scipy.sparse.csr_matrix(X)), "run"),
    "CSR view": (annotated(scipy.sparse.csr_matrix(X[::-1]), RUN[::-1])[::-1], "run"),
    "CSC view": (annotated(scipy.sparse.csc_matrix(X[::-1]), RUN[::-1])[::-1], "run"),
    "Dask": (annotated(dask.array.from_array(X, chunks=50)), "run"),
    "xarray": (xr.DataArray(X, {"run": ("i", RUN), "j": COLUMNS}, ["i", "j"]), "run"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_split_in_the_order_of_its_sorted_keys(form):
    table, by = FORMS[form]
    stack = read(table, by=by)
    assert_slices(stack, SLICES)
    assert (stack.labels.slices, stack.labels.columns) == (KEYS, COLUMNS)
    assert (stack.storage == "sparse") == form.startswith("CS")


def test_a_matrix_of_any_backend_is_split(backend):
    stack = read(backend(X[:24]), by=backend(NUMBER[:24]))
    assert backend.owns(stack.parts)
    assert_slices(stack, [part[:2] for part in SLICES])


def test_a_numeric_key_is_not_data():
    table = TABLE.assign(run=NUMBER)
    for by in ("run", table["run"], NUMBER):
        assert_slices(read(table, by=by), SLICES)
    with pytest.warns(UserWarning, match="fitted as data: 'a', .*'run'"):
        read(table, by=table["run"] // 2)
    assert_slices(read(table.set_axis(np.arange(10), axis=1), by=np.int64(9)), SLICES)


def test_a_missing_label_is_a_column_like_any_other():
    table = TABLE.rename(columns={"a": pd.NA})
    assert_slices(read(table, by="run", mask=table.notna()), SLICES)
    assert_slices(read(table.groupby("run")), SLICES)


def test_a_fit_leaves_shared_sparse_entries_as_they_were():
    whole = scipy.sparse.csr_array(np.vstack(SLICES))
    twice = np.repeat(whole.data / 2, 2), np.repeat(whole.indices, 2), 2 * whole.indptr
    matrix = scipy.sparse.csr_array(twice, copy=True)
    model = tlp.parafac2(matrix, 3, by=SORTED, center=True, n_starts=1, tol=1e-3)
    np.testing.assert_allclose(model.means, whole.mean(0))
    for now, before in zip((matrix.data, matrix.indices, matrix.indptr), twice, strict=True):
        np.testing.assert_array_equal(now, before)


def test_categories_keep_their_order_and_unused_ones_are_skipped():
    categories = ["none", *KEYS[::-1]]
    for table in (
        TABLE.assign(run=pd.Categorical(RUN, categories)),
        POLARS.cast({"run": pl.Enum(categories)}),
    ):
        stack = read(table, by="run")
        assert stack.labels.slices == KEYS[::-1]
        assert_slices(stack, SLICES[::-1])


def test_several_columns_make_one_key():
    table = TABLE[COLUMNS].assign(site=NUMBER // 4, day=NUMBER % 4)
    stack = read(table, by=["site", "day"])
    assert_slices(stack, SLICES)
    assert (stack.labels.slices[6], stack.labels.names["slices"]) == ((1, 2), ("site", "day"))


def test_the_slices_of_a_sorted_table_share_its_memory():
    dense = np.vstack(SLICES)
    assert all(np.shares_memory(part, dense) for part in read(dense, by=SORTED).parts)
    table = annotated(scipy.sparse.csr_matrix(dense, dtype="float32"), SORTED)
    for part in read(table, by="run").parts:
        assert np.shares_memory(part.data, table.X.data)
        assert np.shares_memory(part.indices, table.X.indices)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_a_backed_file(form, tmp_path):
    annotated(form(X)).write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert read(backed, by="run").storage == ("on-disk" if form is np.array else "sparse")
    assert_slices(read(backed[~np.isin(RUN, KEYS[0])], by="run"), SLICES[1:])
    model = tlp.parafac2(backed, 3, by="run")
    backed.file.close()
    assert error(SLICES, model) == pytest.approx(error(SLICES, tlp.parafac2(SLICES, 3)), rel=1e-4)


def test_a_mask_and_sigma_may_have_the_shape_of_the_table():
    table, seen = TABLE.assign(run=NUMBER), [part > 0.2 for part in SLICES]
    with_key = table > 0.2
    for mask in (X > 0.2, with_key, with_key.to_numpy(), with_key.iloc[::-1, ::-1], seen):
        assert_slices(read(table, by="run", mask=mask).mask, seen)
    first = [np.broadcast_to(part[:, :1], part.shape) for part in SLICES]
    for sigma in (X[:, 0], X[:, :1], TABLE["a"][::-1]):
        assert_slices(read(table, by="run", sigma=sigma).sigma, first)
    levels = pd.Series(np.arange(1.0, 13), KEYS)
    for sigma in (levels[::-1], levels.to_numpy(), levels.tolist()):
        np.testing.assert_array_equal(read(TABLE, by="run", sigma=sigma).gains, 1 / levels)


@pytest.mark.parametrize(
    ("table", "options", "kind", "message"),
    [
        (TABLE, {"by": "Run"}, ValueError, "names 'Run', which the table lacks.*'run'"),
        (annotated(X), {"by": "a"}, ValueError, "names 'a'.*one of 'run'"),
        (TABLE, {"by": RUN[1:]}, ValueError, "each of the 188 rows"),
        (TABLE, {"by": RUN[1:].tolist()}, ValueError, "each of the 188 rows"),
        (POLARS, {"by": pl.col("run")}, TypeError, "must name a column"),
        (SLICES, {"by": "run"}, TypeError, "one table"),
        (TABLE[:0], {"by": "run"}, ValueError, "empty"),
        (TABLE.assign(site="north"), {"by": "run"}, TypeError, "column 'site'"),
        (TABLE.replace("s03", None), {"by": "run"}, ValueError, "missing keys"),
        (POLARS.with_columns(run=None), {"by": "run"}, ValueError, "missing keys"),
        (TABLE, {"by": "run", "mask": X[1:] > 0}, ValueError, "the table's 188 rows"),
        (TABLE, {"by": "run", "mask": X[:, 1:] > 0}, ValueError, "data's shape"),
    ],
)
def test_refusals(table, options, kind, message):
    with pytest.raises(kind, match=message):
        tlp.parafac2(table, 2, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best candidate")  # compare_ranks gets two iterations
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:The candidate that predicts best", "ignore:The estimated rank")
def test_every_function_takes_by(name):
    solver, tensor, _ = planted(name)
    slices = as_slices(name, noisy(tensor, 40))
    run = np.repeat(range(len(slices)), len(slices[0]))
    table = pd.DataFrame(np.vstack(slices)).assign(run=run)
    model = solver(slices)
    calls = [
        lambda data, **by: named(solver(data, **by))["A"],
        lambda data, **by: named(tlp.project(model, data, **by))["A"],
        lambda data, **by: tlp.residuals(data, model, **by).slices,
        lambda data, **by: tlp.standard_errors(data, model, **by)["A"],
        lambda data, **by: tlp.metrics.relative_error(data, model, **by),
        lambda data, **by: tlp.estimate_rank(data, **by),
        lambda data, **by: (
            tlp.compare_ranks(
                data, [1], solver=solver.func, n_starts=1, n_iter_max=2, **by
            ).held_out_errors
        ),
    ]
    if name == "parafac2":
        calls.append(lambda data, **by: tlp.metrics.core_consistency(data, model, **by))
    assert str(tlp.diagnose(table, model, by="run")) == str(tlp.diagnose(slices, model))
    for call in calls:
        assert call(table, by="run") == pytest.approx(call(slices), rel=1e-6, abs=1e-9)
