"""Labels come back from a file as they went in."""

import datetime
import decimal
import fractions
import json
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import tensorly_paratuck as tlp
from tensorly_paratuck._formats.labels import Labels, decoded, encoded

PARIS = zoneinfo.ZoneInfo("Europe/Paris")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-03-27", periods=4, tz=PARIS),
        pd.date_range("2020-03-27 00:00:00.000000001+05:30", periods=4),
        pd.DatetimeIndex(["2020", None, "2021", "2022"]),
        pd.to_timedelta([-1, 0, 10**15 + 1, None]),
        pd.period_range("0900", periods=4, freq="Y"),
        pd.period_range("2020", periods=4, freq="W"),
        pd.interval_range(pd.Timestamp("2020"), periods=4, closed="left"),
        pd.MultiIndex.from_product([[0, 1], [True, False]], names=["dose", "treated"]),
        pd.Index(["a", pd.NA, None, np.nan], name=("x", 1)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_survives_a_file(index, tmp_path):
    model = tlp.random_paratuck2((4, 3, 2), 2, random_state=0)
    model.labels = Labels({"rows": index.tolist()}, {"rows": index.name or tuple(index.names)})
    tlp.save(model, tmp_path / "model")
    loaded = tlp.load(tmp_path / "model")
    assert loaded.labels == model.labels
    found = loaded.to_frames()["A"].index
    assert found.equals(index)
    assert (type(found), found.dtype) == (type(index), index.dtype)
    assert loaded.labels.names == model.labels.names


@pytest.mark.parametrize(
    "label",
    [
        datetime.datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=PARIS),
        datetime.datetime(2020, 1, 1),
        datetime.date(900, 1, 1),
        datetime.time(1, 2),
        datetime.timedelta(-1, 2, 3),
        np.datetime64("2020-02"),
        np.timedelta64(3, "15m"),
        pd.Timestamp("0900-01-01").as_unit("s"),
        decimal.Decimal("0.10"),
        fractions.Fraction(1, 3),
        uuid.UUID(int=5),
        (1 + 2j, b"\xff", (True, None, 2**70, np.inf)),
        pd.NA,
    ],
    ids=repr,
)
def test_a_label_keeps_its_type_and_value(label):
    assert repr(decoded(json.loads(json.dumps(encoded(label))))) == repr(label)


def test_numpy_scalars_become_pythons():
    assert json.dumps(encoded([np.True_, np.int8(1), np.float32(0.5)])) == "[true, 1, 0.5]"


@pytest.mark.parametrize(
    ("stored", "label"),
    [
        ({"Timestamp": "2020-01-01T01:00:00+01:00"}, pd.Timestamp("2020", tz="UTC")),
        ({"Timedelta": "P1DT0H0M0S"}, pd.Timedelta(days=1)),
        ({"Period": ["900", "Y-DEC"]}, pd.Period("0900", "Y")),
        ({"Period": ["2020Q2", "Q-DEC"]}, pd.Period("2020-05", "Q")),
        ({"datetime": "2020-01-01T00:00:00"}, datetime.datetime(2020, 1, 1)),
    ],
)
def test_the_labels_of_format_version_2_still_decode(stored, label):
    assert decoded(stored) == label
