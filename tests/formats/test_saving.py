"""Files: the round trip, files from released versions, and bad files."""

import dataclasses
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorly as tl

import tensorly_paratuck as tlp

from .. import cases

SAVED = Path(__file__).parent / "saved"


def arrays(model):
    ragged = hasattr(model, "projections")
    return [model.weights, *model.factors, *model.projections] if ragged else list(model)


def fitted(name):
    if name == "parafac2":
        return tlp.parafac2(cases.noisy(cases.parafac2_slices(heights=(8, 20) * 4)[0], 40), 3)
    if name == "dedicom":
        return tlp.dedicom(cases.build(*cases.square("directed")).astype("float32"), 3)
    return tlp.paratuck2(cases.build(*cases.factors(family="complex")), (3, 2))


@pytest.mark.parametrize("name", ["paratuck2", "dedicom", "parafac2"])
def test_the_round_trip_is_exact(backend, name, tmp_path):
    model = fitted(name)
    tlp.save(model, tmp_path / "model")
    tlp.save(tlp.load(tmp_path / "model", backend.name), str(tmp_path / "model"))
    with tl.backend_context(backend.name):
        loaded = tlp.load(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert (type(loaded), loaded.report, loaded.shape) == (type(model), model.report, model.shape)
    for ours, theirs in zip(arrays(loaded), arrays(model), strict=True):
        assert backend.owns([ours], theirs.dtype)
        assert np.asarray(ours).tobytes() == theirs.tobytes()


def test_every_field_of_a_report_survives(tmp_path):
    model = fitted("dedicom")
    model.report = dataclasses.replace(
        model.report,
        replicated=False,
        agreement=0.25,
        component_agreement=(1.0, 0.5, 0.125),
        discounted=0.01,
        options={"non_negative": ["A", "G"], "ridge": 1e-3, "robust": True},
    )
    tlp.save(model, tmp_path / "model")
    for copy in tlp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.report == model.report
        assert hash(copy.report) == hash(model.report)
    assert "Not replicated" in str(model.report)
    assert "agreement 0.25" in str(model.report)


def test_models_without_a_report(tmp_path):
    theirs = tl.random.random_parafac2([(4, 3), (5, 3)], 2, random_state=0)
    for model in (theirs, tlp.ParaTuck2Tensor(cases.paper_example())):
        tlp.save(model, tmp_path / "model.npz")
        loaded = tlp.load(tmp_path / "model.npz")
        assert loaded.report is None
        np.testing.assert_array_equal(loaded.to_tensor(), model.to_tensor())


def released_data(name):
    A, B, F, G, H = cases.paper_example()
    return {
        "paratuck2": cases.build(A, B, F, G, H),
        "dedicom": cases.build(A, A, F, G, G),
        "parafac2": [np.eye(2 + k % 3, 2) @ F * g @ A.T for k, g in enumerate(G.T + 6)],
    }[name]


@pytest.mark.parametrize("name", ["paratuck2", "dedicom", "parafac2"])
def test_files_of_format_version_1_still_open(name):
    """Never write these files again: they stand for what users have saved."""
    data, model = released_data(name), tlp.load(SAVED / f"{name}_v1.npz")
    assert (model.labels, model.report.missing, model.report.fixed) == (None, 0, ())
    assert cases.error(data, model) < 1e-10
    assert (model.report.converged, model.report.starts[0]) == (True, "algebraic")
    assert model.report.errors[-1] == model.report.relative_error


def test_a_file_of_format_version_5_still_opens():
    model = tlp.load(SAVED / "parafac2_v5.npz")
    assert [M.shape for M in model.mode_factors] == [(2, 2), (3, 2)]
    assert (model.report.options["coupling"], model.report.coupling_gap > 0) == (0.1, True)
    error = np.linalg.norm(model.to_tensor() - np.cos(np.arange(96.0) ** 2).reshape(4, 4, 2, 3))
    assert error**2 / (np.cos(np.arange(96.0) ** 2) ** 2).sum() == pytest.approx(
        model.report.relative_error**2
    )


def test_a_file_of_format_version_4_still_opens():
    model = tlp.load(SAVED / "paratuck2_v4.npz")
    terms = [tlp.constraints.Sparse(0.01), tlp.constraints.NonNegative(components=[0])]
    assert (model.report.stop_reason, model.report.degenerate) == ("n_iter_max", False)
    assert model.report.options["constraints"]["A"] == terms
    assert model.report.options["constraints"]["B"][0].function is None
    assert model.report.options["fixed"]["F"].free == (1,)


def test_a_file_of_format_version_2_still_opens():
    model = tlp.load(SAVED / "parafac2_v2.npz")
    assert model.labels.columns == ["low", ("mid", 2), 3.5]
    assert model.labels.slices == list(pd.date_range("2020-01-01", periods=4, tz="UTC"))
    assert model.labels.names == {"rows": "second"}
    np.testing.assert_allclose(model.means, [10, 20, 30], atol=1)
    assert min(N.min() for N in model.profiles) == 0
    assert model.report.missing == 1 / 72
    assert (model.report.options, model.report.replicated) == ({}, None)


def test_a_file_of_format_version_3_still_opens():
    model = tlp.load(SAVED / "parafac2_v3.npz")
    days = pd.date_range("2020-01-01", periods=10, tz="Europe/Oslo")
    assert model.labels.slices == list(days)
    assert str(model.labels.slices[0].tz) == "Europe/Oslo"
    options = model.report.options
    assert (options["nn_modes"], options["robust"], options["mask"]) == ([0], True, False)
    assert (model.report.replicated, model.report.discounted) == (True, 1 / 240)


@pytest.mark.parametrize("name", ["paratuck2", "dedicom", "parafac2"])
def test_pickles_of_the_first_release_still_load(name, tmp_path):
    stored, data = pickle.loads((SAVED / "results_v1.pickle").read_bytes()), released_data(name)
    estimator = stored[name]
    model = estimator.decomposition_
    assert cases.error(data, model) < 1e-10
    assert (model.report.options, model.report.replicated) == ({}, None)
    assert (model.labels, estimator.get_params()["ridge"]) == (None, 0)
    assert cases.error(data, estimator.transform(data)) < 1e-8
    assert model.to_frames()["A"].shape[1] == 2
    tlp.save(model, tmp_path / "model")
    assert tlp.load(tmp_path / "model").report == model.report
    assert stored["diagnosis"].unique is True
    assert "best" in str(stored["comparison"])
    assert stored["solver"] is tlp.parafac2


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2021-03-01", periods=7, freq="h", tz="Europe/Oslo"),
        pd.period_range("2021-01", periods=7, freq="M"),
        pd.MultiIndex.from_product([["é$"], range(7)], names=["site", "depth"]),
        pd.Index(np.linspace(400, 700, 7), name="nm"),
        pd.Index([day.date() for day in pd.date_range("2021-03-01", periods=7)]),
    ],
    ids=lambda index: type(index[0]).__name__,
)
def test_labels_survive(labels, tmp_path):
    tables = [pd.DataFrame(X, labels) for X in np.moveaxis(cases.build(*cases.factors()), 2, 0)]
    model = tlp.paratuck2(tables, (3, 2))
    tlp.save(model, tmp_path / "model")
    loaded = tlp.load(tmp_path / "model")
    assert loaded.labels == {"rows": list(labels)}
    assert loaded.to_frames()["A"].index.names == labels.names
    assert tlp.metrics.relative_error([table[::-1] for table in tables], loaded) < 1e-10


def rewritten(whole, change):
    """An archive with sound checksums, whose entries were changed by name."""
    with (
        zipfile.ZipFile(io.BytesIO(whole)) as source,
        zipfile.ZipFile(file := io.BytesIO(), "w") as target,
    ):
        for name, data in change({name: source.read(name) for name in source.namelist()}).items():
            target.writestr(name, data)
    return file.getvalue()


def entry(value):
    np.save(file := io.BytesIO(), value)
    return file.getvalue()


def damaged(whole, rng):
    for _ in range(60):
        yield whole[: rng.integers(len(whole))]
    for at in [*rng.integers(len(whole), size=300), *range(len(whole) - 250, len(whole))]:
        yield whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :]
    header = json.loads(str(np.load(io.BytesIO(whole))["header"]))
    for junk in ["shape", -1, 2.5, [], {"A": 1}, True, [None]]:
        edits = [header | {key: junk} for key in header]
        edits += [header | {"dtypes": header["dtypes"] | {"A": junk}}]
        edits += [header | {"report": header["report"] | {"starts": junk, "n_iter": "x"}}]
        for edit in edits:
            yield rewritten(whole, lambda e, edit=edit: e | {"header.npy": entry(json.dumps(edit))})
    huge = b"'shape': (9999999999999, "
    yield rewritten(
        whole,
        lambda e: e | {"A.npy": e["A.npy"].replace(b"'shape': (", huge).replace(b" " * 15, b"", 1)},
    )
    for name in header["dtypes"]:
        yield rewritten(whole, lambda e, name=name: e | {f"{name}.npy": entry(np.ones((3, 7)))})


@pytest.mark.parametrize("name", ["paratuck2_v1", "parafac2_v1", "parafac2_v2"])
def test_a_damaged_file_gives_the_same_model_or_a_value_error(name, tmp_path):
    original, path, refused = tlp.load(SAVED / f"{name}.npz"), tmp_path / "damaged.npz", 0
    for content in damaged((SAVED / f"{name}.npz").read_bytes(), np.random.default_rng(0)):
        path.write_bytes(content)
        try:
            model = tlp.load(path)
        except ValueError:
            refused += 1
            continue
        assert (model.report, model.labels) == (original.report, original.labels)
        for ours, theirs in zip(arrays(model), arrays(original), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    assert refused > 400


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_file(share, tmp_path):
    whole = (SAVED / "paratuck2_v1.npz").read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="is truncated"):
        tlp.load(tmp_path / "cut.npz")


def test_foreign_and_newer_files(tmp_path):
    (tmp_path / "text.npz").write_text("some notes")
    np.save(tmp_path / "array.npy", np.ones(3))
    np.savez(tmp_path / "other.npz", A=np.ones(3))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="is a foreign file"):
            tlp.load(path)
    np.savez(
        tmp_path / "next.npz", header=json.dumps({"format": "tensorly-paratuck", "version": 6})
    )
    with pytest.raises(ValueError, match="version 6, which is newer"):
        tlp.load(tmp_path / "next.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        tlp.save(fitted("dedicom"), tmp_path / "model.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
