"""Files: the round trip, files from released versions, and bad files."""

import json
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import tensorly_paratuck as tlp

from . import cases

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


def test_models_without_a_report(tmp_path):
    theirs = tl.random.random_parafac2([(4, 3), (5, 3)], 2, random_state=0)
    for model in (theirs, tlp.ParaTuck2Tensor(cases.paper_example())):
        tlp.save(model, tmp_path / "model.npz")
        loaded = tlp.load(tmp_path / "model.npz")
        assert loaded.report is None
        np.testing.assert_array_equal(loaded.to_tensor(), model.to_tensor())


@pytest.mark.parametrize("name", ["paratuck2", "dedicom", "parafac2"])
def test_files_of_format_version_1_still_open(name):
    """Never write these files again: they stand for what users have saved."""
    A, B, F, G, H = cases.paper_example()
    data = {
        "paratuck2": cases.build(A, B, F, G, H),
        "dedicom": cases.build(A, A, F, G, G),
        "parafac2": [np.eye(2 + k % 3, 2) @ F * g @ A.T for k, g in enumerate(G.T + 6)],
    }[name]
    model = tlp.load(SAVED / f"{name}_v1.npz")
    assert cases.error(data, model) < 1e-10
    assert (model.report.converged, model.report.starts[0]) == (True, "algebraic")
    assert model.report.errors[-1] == model.report.relative_error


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
        tmp_path / "next.npz", header=json.dumps({"format": "tensorly-paratuck", "version": 2})
    )
    with pytest.raises(ValueError, match="version 2, which is newer"):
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
