"""A groupby: its key is never data, and its data is never taken for the key."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from .samples import assert_slices, read

SLICES = list(np.random.default_rng(0).random((4, 3, 5)))
X, RUN = np.vstack(SLICES), np.repeat(range(4), 3)
PANDAS = pd.DataFrame(X, columns=list("abcde")).assign(run=RUN)
POLARS = pl.DataFrame(PANDAS.to_dict("list"))
NUMBERED = PANDAS.set_axis(np.arange(6), axis=1)
NESTED = PANDAS.set_axis(pd.MultiIndex.from_product([["x", "y"], ["a", "b", "run"]]), axis=1)
DAYS = pd.Timestamp("2024") + pd.to_timedelta(24 * RUN + np.arange(12), "h")

SURE = {
    "name": lambda: PANDAS.groupby("run"),
    "not as index": lambda: PANDAS.groupby(["run"], as_index=False),
    "two names": lambda: PANDAS.assign(site="north").groupby(["site", "run"]),
    "selection": lambda: PANDAS.assign(other=1).groupby("run")[list("abcde")],
    "the column's values": lambda: PANDAS.groupby(RUN),
    "NumPy integer": lambda: NUMBERED.groupby(NUMBERED.columns[-1]),
    "float": lambda: NUMBERED.rename(columns=lambda name: name / 2).groupby(2.5),
    "tuple": lambda: NESTED.groupby(("y", "run")),
    "values that name columns": lambda: pd.DataFrame(X).groupby((2 * RUN).tolist()),
    "level": lambda: PANDAS.set_index("run", append=True).groupby("run"),
    "binned times": lambda: PANDAS.assign(run=DAYS).groupby(pd.Grouper(key="run", freq="D")),
    "unused category": lambda: pd.DataFrame(X).groupby(
        pd.Categorical(RUN, range(-1, 5)), observed=False
    ),
    "polars": lambda: POLARS.group_by("run"),
    "expression": lambda: POLARS.group_by(pl.col("run")),
    "alias": lambda: POLARS.group_by(batch="run"),
    "polars Series": lambda: POLARS.group_by(POLARS["run"]),
    "dynamic": lambda: POLARS.group_by_dynamic("run", every="1i"),
    "xarray": lambda: xr.DataArray(SLICES, {"run": range(4)}, ["run", "i", "j"]).groupby("run"),
}


@pytest.mark.parametrize("spelling", SURE)
def test_the_key_is_left_out_however_it_is_spelt(spelling):
    assert_slices(read(SURE[spelling]()), SLICES)


@pytest.mark.parametrize(
    "groups",
    [
        PANDAS.groupby(PANDAS["run"] // 2),
        PANDAS.groupby(10 * RUN),
        POLARS.group_by(half=pl.col("run") // 2),
        POLARS.group_by_dynamic("run", every="2i"),
    ],
)
def test_a_computed_key_warns_of_the_columns_that_were_fitted(groups):
    with pytest.warns(UserWarning, match="fitted as data: 'a', 'b', 'c', 'd', 'e', 'run'"):
        assert read(groups).shape[2] == 6


def test_a_column_that_equals_the_named_key_is_data():
    assert read(PANDAS.assign(dose=RUN).groupby("run")).labels.columns == [*"abcde", "dose"]


def test_polars_groups_are_sorted_unless_they_keep_their_order():
    table = POLARS.reverse().with_columns(pl.col("run").replace(1, None))
    assert read(table.group_by("run")).labels.slices == [0, 2, 3, None]
    assert read(table.group_by("run", maintain_order=True)).labels.slices == [3, 2, None, 0]
