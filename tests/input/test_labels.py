"""Containers, labels and NaN."""

import collections
import datetime

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sklearn.base
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tensorly_paratuck as tlp

from .. import cases
from ..cases import MODELS, as_slices, error, noisy, parafac2_slices, planted

SLICES = noisy(parafac2_slices(heights=(10, 12, 25) * 4)[0], 35)
COLUMNS = list("abcdefghi")
TABLES = [pd.DataFrame(X, columns=COLUMNS) for X in SLICES]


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
@pytest.mark.parametrize("name", MODELS)
def test_any_container_of_matrices_is_a_list_of_slices(name, container):
    solver, tensor, _ = planted(name)
    slices, wrap = as_slices(name, tensor), CONTAINERS[container]
    model = solver(wrap(slices))
    assert error(slices, model) < 1e-7
    assert tlp.metrics.relative_error(wrap(slices), model) < 1e-7
    assert error(slices, tlp.project(model, wrap(slices))) < 1e-6
    assert tlp.estimate_rank(wrap(slices))[1] == 3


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


@given(
    st.sampled_from(MODELS),
    st.sampled_from(["pandas", "xarray", "AnnData", "cube"]),
    st.integers(0, 10**6),
)
def test_labelled_factors_owe_nothing_to_the_order_or_the_container(name, container, seed):
    (solver, tensor, _), rng = planted(name), np.random.default_rng(seed)
    dims = ["run", "from", "to"] if name == "parafac2" else ["from", "to", "run"]
    coords = {
        dim: [f"{'rn'[dim != 'run']}{i}" for i in range(size)]
        for dim, size in zip(dims, tensor.shape, strict=True)
    }
    cube = xr.DataArray(tensor, coords, dims)

    def shuffled(array):
        return array.isel({dim: rng.permutation(size) for dim, size in array.sizes.items()})

    def table(matrix, first):
        if container == "xarray":
            return matrix if first or rng.random() < 0.5 else matrix.T
        return matrix.to_pandas() if container == "pandas" else anndata.AnnData(matrix.to_pandas())

    data = shuffled(cube)
    if container != "cube":
        runs = enumerate(data["run"].values.tolist())
        data = {run: table(shuffled(cube.sel(run=run)), k == 0) for k, run in runs}
    model, expected = solver(data), solver(cube)
    for key, frame in expected.to_frames().items():
        np.testing.assert_allclose(model.to_frames()[key].loc[frame.index], frame, atol=1e-6)
    assert tlp.metrics.relative_error(shuffled(cube), model) < 1e-9
    assert tlp.metrics.relative_error(cube.transpose(*rng.permutation(dims)), expected) < 1e-9


def test_masks_sigma_and_given_factors_are_aligned():
    spiked = [table.copy() for table in TABLES]
    spiked[1].loc[3, "b"] = 50
    masks, levels = [table < 40 for table in spiked], pd.Series(np.arange(1.0, 10), COLUMNS)
    model = tlp.parafac2(spiked, 3, mask=masks, sigma=levels.to_numpy(), n_starts=1)
    turned = tlp.parafac2(
        spiked, 3, mask=[M.iloc[::-1, ::-1] for M in masks], sigma=levels[::-1], n_starts=1
    )
    assert turned.report == model.report
    model, backwards = tlp.parafac2(TABLES, 3), [table.iloc[:, ::-1] for table in TABLES]
    for again in [
        tlp.parafac2(TABLES, 3, fixed={"C": model.to_frames()["C"][::-1]}),
        tlp.parafac2(backwards, 3, init=model, n_iter_max=0),
        tlp.project(model, backwards),
        tlp.project(model, [pl.DataFrame(table.to_dict("list")) for table in backwards]),
    ]:
        assert again.report.relative_error == pytest.approx(model.report.relative_error, rel=1e-5)
        assert tlp.metrics.factor_match_score(model, again) > 0.999


def test_weights_from_to_frames_can_be_fixed_as_they_are():
    slices = as_slices("paratuck2", cases.build(*cases.factors()))
    data = {f"day {k}": X for k, X in enumerate(slices)}
    frames = tlp.paratuck2(data, (3, 2)).to_frames()
    assert list(frames["G"].index) == list(data)
    assert (
        error(slices, tlp.paratuck2(data, fixed={"G": frames["G"][::-1], "H": frames["H"].T}))
        < 1e-9
    )


def test_labels_that_overlap_in_part_warn_once_and_others_are_positions():
    plain = tlp.parafac2(SLICES, 3).report
    windows = [pd.DataFrame(X, columns=range(k + 1, k + 10)) for k, X in enumerate(SLICES)]
    with pytest.warns(UserWarning, match="slice 1 match only in part: 10 has") as caught:
        model = tlp.parafac2(windows, 3)
    assert (len(caught), model.report, model.labels) == (1, plain, None)
    apart = [pd.DataFrame(X, columns=range(9 * k, 9 * k + 9)) for k, X in enumerate(SLICES)]
    assert tlp.parafac2(apart, 3).report == plain
    repeated = [pd.DataFrame(X, columns=list("aacdefghi")) for X in SLICES]
    assert tlp.parafac2(repeated, 3).labels.columns == list("aacdefghi")
    with pytest.raises(ValueError, match="'a' repeats"):
        tlp.parafac2([repeated[0].iloc[:, ::-1], *repeated[1:]], 3)


@pytest.mark.parametrize("name", MODELS)
def test_nan_counts_as_missing(backend, name):
    solver, tensor, _ = planted(name)
    gaps = np.random.default_rng(0).random(tensor.shape) < 0.05
    model = solver(backend(np.where(gaps, np.nan, tensor)))
    assert error(as_slices(name, tensor), model) < 1e-6
    assert model.report.missing == gaps.mean()
    assert f"Missing entries: {100 * gaps.mean():.3g}%" in str(model.report)


def test_nullable_columns_and_masks_made_from_them():
    tables = [table.convert_dtypes() for table in TABLES]
    tables[2].iloc[1, 1] = pd.NA
    masks = [None, [np.isfinite(t) for t in tables], [t.notna() for t in tables]]
    reports = [tlp.parafac2(tables, 3, mask=mask, n_starts=1).report for mask in masks]
    assert reports[0] == reports[1] == reports[2]
    assert reports[0].missing == 1 / sum(X.size for X in SLICES)


def test_trailing_nan_rows_are_padding(backend):
    padded = np.array([np.vstack([X, np.full((25 - len(X), 9), np.nan)]) for X in SLICES])
    model, plain = (
        tlp.parafac2(backend(padded), 3, mask=np.isfinite(padded)),
        tlp.parafac2(SLICES, 3),
    )
    assert model.report.relative_error == pytest.approx(plain.report.relative_error)
    assert model.report.missing == 0
    for P, short in zip(model.projections, plain.projections, strict=True):
        np.testing.assert_allclose(P, np.vstack([short, np.zeros((25 - len(short), 3))]), atol=1e-4)
    assert tlp.metrics.relative_error(backend(padded), model) == pytest.approx(error(SLICES, plain))


def test_centring(backend):
    shifted = [X + np.arange(9) for X in SLICES]
    means = np.concatenate(shifted).mean(0)
    model = tlp.parafac2(backend(shifted), 3, center=True)
    np.testing.assert_allclose(model.means, means)
    assert model.report.relative_error == pytest.approx(error([X - means for X in shifted], model))
    new = tlp.project(model, backend(shifted[:3]))
    np.testing.assert_allclose(new.means, means)
    np.testing.assert_allclose(new.factors[0], model.factors[0][:3], atol=1e-3)


@pytest.mark.parametrize("kind", [tlp.ParaTuck2, tlp.Dedicom, tlp.Parafac2])
def test_estimators_follow_scikit_learn(kind):
    name = kind.__name__.lower()
    slices = as_slices(name, planted(name)[1])
    estimator = sklearn.base.clone(kind(2, ridge=0.5).set_params(rank=3, ridge=0.0))
    assert estimator.get_params()["rank"] == 3
    with pytest.raises(ValueError, match="not fitted"):
        estimator.transform(slices)
    with pytest.raises(ValueError, match="no option 'ranks'"):
        estimator.set_params(ranks=3)
    assert error(slices[-1:], estimator.fit(slices[:-1]).transform(slices[-1:])) < 1e-8
