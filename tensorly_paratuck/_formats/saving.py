"""Decompositions in versioned ``.npz`` files. The format is described in docs/saving.md."""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._backend import Array
from .report import Report
from .tensors import DedicomTensor, FittedParafac2Tensor, Model, ParaTuck2Tensor, check_model

FORMAT, VERSION = "tensorly-paratuck", 1
ZIP_MAGIC = b"PK\x03\x04"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a decomposition and its report to an ``.npz`` file, without pickle.

    The file gets exactly the name given. It appears whole or not at all, so a failed write
    leaves an earlier file of that name as it was.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    path : str or path
    """
    kind, arrays = _arrays(check_model(model))
    report = getattr(model, "report", None)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": kind,
        "dtypes": {name: xp.dtype_name(array) for name, array in arrays.items()},
        "report": report and dataclasses.asdict(report),
    }
    stored: dict[str, Any] = {name: xp.to_numpy(array) for name, array in arrays.items()}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.array(json.dumps(header)), **stored)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], backend: str | None = None) -> Model:
    """Read a decomposition that :func:`save` wrote, bit for bit.

    Parameters
    ----------
    path : str or path
    backend : {"numpy", "pytorch", "jax"}, optional
        Where the factors go. The default is the active backend.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is of another kind, or is from a newer release.
    """
    with open(path, "rb") as file:
        if not ZIP_MAGIC.startswith(file.read(len(ZIP_MAGIC))):
            raise _foreign(path)
        file.seek(0)
        try:
            header, arrays = _read(np.lib.npyio.NpzFile(file, allow_pickle=False), path)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError) as error:
            raise _damaged(path) from error
    with xp.using(backend or tl.get_backend()):
        like = xp.prototype(tl.get_backend(), "float32")
        try:
            widened = {"bfloat16": "float32"} if tl.get_backend() == "numpy" else {}
            dtypes = [(name, widened.get(to, to)) for name, to in header["dtypes"].items()]
            return _model(header, {name: xp.asarray(arrays[name], like, to) for name, to in dtypes})
        except (KeyError, TypeError, ValueError) as error:
            raise _damaged(path) from error


def _foreign(path: object) -> ValueError:
    return ValueError(f"{path} is a foreign file, not a decomposition saved by tensorly_paratuck.")


def _damaged(path: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged. Copy or save it again.")


def _read(archive: Any, path: object) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        header = json.loads(str(archive["header"]))
        ours, version = header["format"] == FORMAT, int(header["version"])
    except (KeyError, TypeError, ValueError) as error:
        raise _foreign(path) from error
    if not ours:
        raise _foreign(path)
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version {VERSION} "
            "that this release reads. Upgrade tensorly-paratuck."
        )
    try:
        return header, dict(archive)
    except ValueError as error:
        raise _damaged(path) from error


def _arrays(model: Model) -> tuple[str, dict[str, Array]]:
    if isinstance(model, Parafac2Tensor):
        projections = {f"P{k}": P for k, P in enumerate(model.projections)}
        factors = dict(zip("ABC", model.factors, strict=True))
        return "parafac2", {"weights": model.weights, **factors, **projections}
    kind, names = ("dedicom", "AFG") if isinstance(model, DedicomTensor) else ("paratuck2", "ABFGH")
    return kind, dict(zip(names, model, strict=True))


def _model(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    fields = header["report"] or {}
    fields |= {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    report = Report(**fields) if fields else None
    if header["model"] == "parafac2":
        projections = [arrays[f"P{k}"] for k in range(len(arrays["A"]))]
        factors = [arrays[name] for name in "ABC"]
        return FittedParafac2Tensor(arrays["weights"], factors, projections, report)
    kinds = {"dedicom": (DedicomTensor, "AFG"), "paratuck2": (ParaTuck2Tensor, "ABFGH")}
    kind, names = kinds[header["model"]]
    model = kind([arrays[name] for name in names])
    model.report = report
    return model
