"""Decompositions in versioned ``.npz`` files. The format is described in docs/saving.md."""

import contextlib
import io
import json
import math
import os
import types
import typing
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .. import constraints
from .._backend import Array
from .labels import AXES, Labels, decoded, encoded
from .report import FromInit, Report
from .tensors import DedicomTensor, FittedParafac2Tensor, Model, ParaTuck2Tensor, check_model

FORMAT = "tensorly-paratuck"
VERSION = 5
ZIP_MAGIC = b"PK\x03\x04"
PROFILES = ("profiles", "flexible_profiles")  # PARAFAC2 has at most one of these
DTYPES = {
    "bfloat16",
    *(kind.__name__ for kind in np.sctypeDict.values() if np.dtype(kind).kind in "biufc"),
}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a decomposition, its report and its labels to an ``.npz`` file, without pickle.

    The file gets exactly the name given. It appears whole or not at all, so a failed write
    leaves an earlier file of that name as it was.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    path : str or path
    """
    kind, arrays = _arrays(check_model(model))
    report = getattr(model, "report", None)
    labels = getattr(model, "labels", None)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": kind,
        "dtypes": {name: xp.dtype_name(array) for name, array in arrays.items()},
        "report": report and vars(report) | {"options": _options_as_json(report.options)},
        "labels": None if labels is None else _labels_as_json(labels),
        "mode_shape": getattr(model, "_mode_shape", None),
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
        with _damage_reported(path):
            archive = zipfile.ZipFile(file)
            text = _header_text(archive)
        header = _header(text, path)
        with _damage_reported(path):
            arrays = {
                name: _entry(archive, name, dtype) for name, dtype in header["dtypes"].items()
            }
            if len(archive.namelist()) != len(arrays) + 1:
                raise ValueError("The header does not list every entry.")
    with xp.using(backend or tl.get_backend()), _damage_reported(path):
        like = xp.prototype(tl.get_backend(), "float32")
        widened = {"bfloat16": "float32"} if tl.get_backend() == "numpy" else {}
        dtypes = {name: widened.get(to, to) for name, to in header["dtypes"].items()}
        return _model(
            header, {name: xp.asarray(arrays[name], like, to) for name, to in dtypes.items()}
        )


def _foreign(path: object) -> ValueError:
    return ValueError(f"{path} is a foreign file, not a decomposition saved by tensorly_paratuck.")


@contextlib.contextmanager
def _damage_reported(path: object) -> Iterator[None]:
    """Damaged bytes make zipfile, NumPy and json raise nearly any exception."""
    try:
        yield
    except MemoryError:  # sizes are checked first, so the memory is truly short
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated or damaged. Copy or save it again.") from error


def _header_text(archive: zipfile.ZipFile) -> str:
    if "header.npy" not in archive.namelist():
        archive.testzip()  # a damaged name must not pass for a foreign file
        return ""
    return str(_array(archive, "header"))


def _header(text: str, path: object) -> dict[str, Any]:
    try:
        header = json.loads(text)
        ours = header["format"] == FORMAT
        version = header["version"]
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise _foreign(path) from error
    if not ours or type(version) is not int or version < 1:
        raise _foreign(path)
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version {VERSION} "
            "that this release reads. Upgrade tensorly-paratuck."
        )
    return header


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray | None:
    """An entry, once its bytes have passed their checksum and match its declared shape."""
    data = io.BytesIO(archive.read(f"{name}.npy"))
    npy = np.lib.format
    read_header = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
    shape, _, dtype = read_header[npy.read_magic(data)](data)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize != len(data.getbuffer()) - data.tell():
        raise ValueError(f"The size of {name} is not the declared one.")
    data.seek(0)
    return npy.read_array(data, allow_pickle=False)


def _entry(archive: zipfile.ZipFile, name: str, dtype: str) -> np.ndarray:
    array = _array(archive, name)
    if (
        array is None
        or dtype not in DTYPES
        or xp.dtype_name(array) != dtype.replace("bfloat16", "float32")
    ):
        raise ValueError(f"The dtype of {name} is not the declared one.")
    return array


def _labels_as_json(labels: Labels) -> dict[str, Any]:
    names = getattr(labels, "names", {})
    return {
        axis: {"ticks": encoded(labels.get(axis)), "name": encoded(names.get(axis))}
        for axis in AXES
    }


def _options_as_json(options: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(options)
    if "fixed" in options:
        found["fixed"] = {name: marker.free for name, marker in options["fixed"].items()}
    if "constraints" in options:
        listed = options["constraints"].items()
        found["constraints"] = {name: list(map(_term_as_json, terms)) for name, terms in listed}
    return found


def _term_as_json(term: Any) -> dict[str, Any]:
    """The user's own code is not saved, so such a term becomes a Projection without a function."""
    kind = type(term).__name__
    if kind == "Projection" or getattr(constraints, kind, None) is not type(term):
        return {"term": "Projection", "components": term.components, "function": None}
    return {"term": kind} | {name: value for name, value in vars(term).items() if name[0] != "_"}


def _options(stored: dict[str, Any]) -> dict[str, Any]:
    def term(term: str, **fields: Any) -> Any:
        return {name: getattr(constraints, name) for name in constraints.__all__}[term](**fields)

    if "fixed" in stored:
        stored["fixed"] = {name: FromInit(tuple(free)) for name, free in stored["fixed"].items()}
    if "constraints" in stored:
        listed = stored["constraints"].items()
        stored["constraints"] = {name: [term(**own) for own in terms] for name, terms in listed}
    return stored


def _arrays(model: Model) -> tuple[str, dict[str, Array]]:
    if not isinstance(model, Parafac2Tensor):
        return "dedicom" if isinstance(model, DedicomTensor) else "paratuck2", model._named()
    arrays = {"weights": model.weights, **dict(zip("ABC", model.factors, strict=True))}
    arrays |= {f"P{k}": P for k, P in enumerate(model.projections)}
    for name in PROFILES:
        arrays |= {f"{name}{k}": N for k, N in enumerate(getattr(model, f"_{name}", None) or [])}
    means = getattr(model, "means", None)
    return "parafac2", arrays if means is None else arrays | {"means": means}


def _model(header: dict[str, Any], arrays: dict[str, Array]) -> Model:
    model: Any
    if header["model"] == "parafac2":
        model = _parafac2(arrays, header["mode_shape"] if header["version"] > 4 else None)
        sizes = {"columns": len(model.factors[2]), "slices": len(model.shape)}
        sizes["rows"] = sizes["slices"]
    else:
        kind: Any = {"dedicom": DedicomTensor, "paratuck2": ParaTuck2Tensor}[header["model"]]
        model = kind([arrays.pop(name) for name in kind._axes])
        sizes = dict(zip(AXES, model.shape, strict=True))
    if arrays:
        raise ValueError(f"The model has no {next(iter(arrays))}.")
    model.report = None if header["report"] is None else _report(header["report"])
    if header["version"] > 1 and header["labels"] is not None:  # version 1 had none
        model.labels = _labels(header["labels"], sizes)
    return model


def _labels(stored: dict[str, Any], sizes: dict[str, int]) -> Labels:
    names = {axis: decoded(stored[axis]["name"]) for axis in AXES}
    labels = Labels({axis: decoded(stored[axis]["ticks"]) for axis in AXES}, names)
    if any(not isinstance(own, list) or len(own) != sizes[axis] for axis, own in labels.items()):
        raise ValueError("The labels do not match the factors.")
    return labels


def _parafac2(arrays: dict[str, Array], mode_shape: Any) -> FittedParafac2Tensor:
    weights, A, B, C = (arrays.pop(name) for name in ("weights", "A", "B", "C"))
    K, R = A.shape
    projections = [arrays.pop(f"P{k}") for k in range(K)]
    model = FittedParafac2Tensor(weights, [A, B, C], projections, None)
    expected = [
        (weights, (R,)),
        (B, (R, R)),
        (C, (len(C), R)),
        *((P, (len(P), R)) for P in projections),
    ]
    for name in [name for name in PROFILES if f"{name}0" in arrays]:
        profiles = [arrays.pop(f"{name}{k}") for k in range(K)]
        setattr(model, f"_{name}", profiles)
        expected += [(N, tuple(P.shape)) for N, P in zip(profiles, projections, strict=True)]
    if mode_shape is not None:
        model._mode_shape = constraints.Separable(mode_shape).shape
        expected.append((C, (math.prod(mode_shape), R)))
    if "means" in arrays:
        model.means = arrays.pop("means")
        expected.append((model.means, (len(C),)))
    if not K * R or any(tuple(array.shape) != shape or 0 in shape for array, shape in expected):
        raise ValueError("The factors' shapes do not agree.")
    return model


def _report(fields: dict[str, Any]) -> Report:
    """The fields that an earlier version lacks keep their defaults."""
    fields = {n: tuple(v) if isinstance(v, list) else v for n, v in fields.items()}
    fields["options"] = _options(fields.get("options", {}))
    report = Report(**fields)
    for name, annotation in typing.get_type_hints(Report).items():
        if not _has_type(getattr(report, name), annotation):
            raise ValueError(f"The report's {name} has the wrong type.")
    return report


def _has_type(value: Any, annotation: Any) -> bool:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(_has_type(value, option) for option in arguments)
    if origin is tuple:
        return isinstance(value, tuple) and all(_has_type(item, arguments[0]) for item in value)
    if origin is Mapping:
        return isinstance(value, dict)
    return isinstance(value, float | int if annotation is float else annotation)
