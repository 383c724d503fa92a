"""The rule for labels, and how a mask and sigma follow the data."""

import datetime
import subprocess
import sys
import zoneinfo

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import tensorly_paratuck as tlp
from tensorly_paratuck._formats.labels import Labels
from tensorly_paratuck._input.stack import LAST, RAGGED, SQUARE

from .. import cases
from ..cases import as_slices, error
from .samples import COLUMNS, SLICES, TABLES, arrays, assert_slices, read

X = np.arange(1.0, 10).reshape(3, 3)
DAYS = pd.date_range("2024-01-01", periods=3)
FOLD = pd.date_range("2020-10-25", periods=3, freq="h", tz="UTC")  # Paris has 02:00 twice
PARIS = zoneinfo.ZoneInfo("Europe/Paris")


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
    windows = [pd.DataFrame(X, columns=range(k + 1, k + 10)) for k, X in enumerate(SLICES)]
    with pytest.warns(UserWarning, match="slice 1 match only in part: 10 has") as caught:
        stack = read(windows)
    assert (len(caught), caught[0].filename, stack.kept_labels) == (
        1,
        read.__code__.co_filename,
        None,
    )
    assert_slices(stack, SLICES)
    apart = [pd.DataFrame(X, columns=range(9 * k, 9 * k + 9)) for k, X in enumerate(SLICES)]
    assert_slices(read(apart), SLICES)
    repeated = [pd.DataFrame(X, columns=list("aacdefghi")) for X in SLICES]
    assert read(repeated).kept_labels.columns == list("aacdefghi")
    with pytest.raises(ValueError, match="'a' repeats"):
        tlp.parafac2([repeated[0].iloc[:, ::-1], *repeated[1:]], 3)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (FOLD, FOLD.tz_convert("Europe/Paris")),
        (FOLD, [time.astimezone(PARIS) for time in FOLD.to_pydatetime()]),
        (DAYS, DAYS.to_numpy().astype("M8[D]")),
        (DAYS, DAYS.date),
        (DAYS + pd.Timedelta(1), (DAYS + pd.Timedelta(1)).to_numpy()),
        (DAYS - DAYS[0], [datetime.timedelta(days) for days in range(3)]),
        ([1, 2, 5], np.array([1, 2, 5], "float32")),
        (["a", "b", pd.NA], ["a", "b", np.nan]),
        ([*DAYS[:2], pd.NaT], [*DAYS[:2], None]),
        ([(1, day) for day in DAYS], [(1.0, day) for day in DAYS.to_numpy()]),
        (pd.interval_range(0, 3), pd.interval_range(0, 3).astype(str)),  # as an old file has them
    ],
)
def test_equal_labels_of_another_type_or_zone_are_aligned(ours, theirs):
    slices = [X, 2 * X, 3 * X]
    data = list(zip(theirs, slices, strict=True))[::-1]
    assert_slices(read(data, wanted=Labels({"slices": list(ours)})), slices)


def test_labels_are_aligned_without_pandas():
    script = """
import datetime, sys
import numpy as np
from tensorly_paratuck._input.labels import order_of
from tensorly_paratuck._input.tables import grouping_of
days = [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 2), float("nan")]
others = [None, np.datetime64("2024-01-01T00"), np.datetime64("2024-01-02")]
assert order_of(days, others, "the slices") == [2, 0, 1]
assert grouping_of(np.ones((3, 2)), ["b", "a", "b"]).keys == ["a", "b"]
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_numbers_and_their_text_are_not_equal():
    with pytest.warns(UserWarning, match="numbers are not equal to their text"):
        stack = read([pd.DataFrame(X, columns=[5, 6, 7]), pd.DataFrame(X, columns=list("765"))])
    assert_slices(stack, [X, X])


@pytest.mark.parametrize("first", [X, pd.DataFrame(X), pd.DataFrame(X, columns=list("xyz"))])
def test_slices_are_aligned_with_one_another_whatever_the_first_has(first):
    table = pd.DataFrame(X, columns=list("abc"))
    assert_slices(read([first, table, table.iloc[:, ::-1]]), [X] * 3)


def test_integers_left_over_from_sorting_are_aligned_with_a_warning():
    first, leftover = pd.DataFrame(X), pd.DataFrame(X, index=[2, 0, 1])
    with pytest.warns(UserWarning, match="unnamed integers.*reset_index") as caught:
        assert_slices(read([first, leftover, leftover.copy()], LAST), [X, *[X[[1, 2, 0]]] * 2])
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="unnamed integers"):
        read(pd.concat([first, leftover]), LAST, by=list("aaabbb"))
    # Either cure ends the warning, and PARAFAC2's rows were never aligned.
    assert_slices(read([first, leftover.reset_index(drop=True)], LAST), [X, X])
    named = [table.rename_axis("sensor") for table in (first, leftover)]
    assert_slices(read(named, LAST), [X, X[[1, 2, 0]]])
    assert_slices(read([first, leftover]), [X, X])
    with pytest.warns(UserWarning, match="read by position, because the model has no labels"):
        assert_slices(read([leftover], LAST, wanted=Labels()), [X])


def test_the_default_names_of_anndata_only_count_positions():
    named = anndata.AnnData(X, var=pd.DataFrame(index=list("abc")))
    assert read([named] * 2, SQUARE).kept_labels == {"rows": list("abc"), "columns": list("abc")}
    assert read([anndata.AnnData(X)] * 2).kept_labels is None


def test_dedicom_warns_if_only_one_axis_can_be_aligned():
    table = pl.DataFrame(X, list("abc"))
    with pytest.warns(UserWarning, match="columns of slice 1 were aligned.*its rows have none"):
        assert_slices(read([table, table.select("c", "b", "a")], SQUARE), [X, X])


def test_dedicoms_rows_have_the_labels_of_its_columns_for_a_mask():
    mask = pd.DataFrame(X > 2, list("abc"), list("abc")).iloc[::-1, ::-1]
    assert_slices(read([pl.DataFrame(X, list("abc"))], SQUARE, mask=[mask]).mask, [X > 2])


LEVELS = pd.Series([1.0, 2, 4], pd.Index(list("uvw"), name="run"))
RUNS = {key: pd.DataFrame(X, list("rst"), list("abc")) for key in "uvw"}


@pytest.mark.parametrize("layout", [RAGGED, LAST])
@pytest.mark.parametrize("form", [pd.Series, pd.Series.to_xarray, pd.Series.to_dict])
def test_a_labelled_sigma_finds_its_axis(form, layout):
    gains = read(RUNS, sigma=form(LEVELS[::-1]), layout=layout).gains
    np.testing.assert_array_equal(gains, [1, 0.5, 0.25])
    by_column = LEVELS.set_axis(list("abc"))[::-1]
    assert_slices(read(RUNS, sigma=form(by_column), layout=layout).sigma, [[[1, 2, 4]] * 3] * 3)
    with pytest.warns(UserWarning, match="'W' has no counterpart"):
        assert read(RUNS, sigma=form(LEVELS.rename({"w": "W"})), layout=layout).gains is not None


def test_a_bare_sigma_for_all_slices_is_in_the_order_of_the_first():
    tables = [RUNS["u"].iloc[:, ::-1], RUNS["u"]]
    stack = read(tables, sigma=np.array([4.0, 2, 1]), wanted=Labels({"columns": list("abc")}))
    assert_slices(stack.sigma, [[[1, 2, 4]] * 3] * 2)


def test_bare_data_is_in_the_order_of_the_model_and_so_is_its_labelled_sigma():
    stack = read([X] * 3, sigma=LEVELS[::-1], wanted=Labels({"slices": list("uvw")}))
    np.testing.assert_array_equal(stack.gains, [1, 0.5, 0.25])


def test_a_bare_mask_follows_one_new_matrix():
    model, new = tlp.parafac2(TABLES, 3), TABLES[2].copy()
    new.loc[:9, "a"] = -999
    new = new[COLUMNS[::-1]]
    weights = tlp.project(model, new, mask=new.to_numpy() != -999).factors[0]
    np.testing.assert_allclose(weights[0], model.factors[0][2], rtol=0.05)


def test_a_three_way_array_takes_each_slices_own_order_of_rows():
    cube = xr.DataArray([X, X], {"row": list("rst")}, ["run", "row", "column"])
    stack = read(
        cube, mask=np.array([X > 3] * 2), wanted=Labels({"rows": [list("rst"), list("tsr")]})
    )
    assert_slices(stack, [X, X[::-1]])
    np.testing.assert_array_equal(arrays(stack.mask), [X > 3, X[::-1] > 3])
