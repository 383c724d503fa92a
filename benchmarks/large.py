"""Data that is read in pieces: one case for each kind of input. These run on NumPy."""

import contextlib
import functools
import io
import re
import tempfile
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import scipy.sparse
import zarr
from dask.distributed import Client, LocalCluster
from tensorly.decomposition import parafac2

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed, traced


def run(settings):
    columns = "Input", "Seconds", "Passes", "Peak MB", "Relative error", "SSS of the shared factor"
    row = table("Data in pieces, at rank 3", *columns)
    with tempfile.TemporaryDirectory() as folder:
        _on_disk(row, Path(folder), (40, 40, 60) if settings.quick else (400, 400, 1500))
    _sparse(row, 2000 if settings.quick else 20_000)
    _tall(row, settings.quick)
    _chunkings(settings)
    if settings.data:
        _centring(settings)


def _measure(row, name, solve, data, truth):
    """Returns the seconds. Memory is traced in a second run, since tracing costs time."""
    with contextlib.redirect_stderr(io.StringIO()) as bar:
        model, seconds = timed(lambda: solve(data, 3, verbose=True))
    passes = re.findall(r"passes=(\d+)", bar.getvalue()) or ["none"]
    sines = tlp.metrics.sum_squared_sines(
        truth, getattr(model, "factors", model)[2 * (solve is tlp.parafac2)]
    )
    error = f"{model.report.relative_error:.7g}"
    row(name, seconds, passes[-1], traced(lambda: solve(data, 3))[1], error, sines)
    return seconds


def _on_disk(row, folder, shape):
    (I, J, K), rng = shape, np.random.default_rng(100)
    truth = tlp.random_paratuck2(shape, 3, random_state=rng)
    first = np.memmap(folder / "first", "float32", "w+", shape=(K, I, J))
    noise = 0.1 * truth.norm() / np.sqrt(first.size)
    for k in range(K):
        first[k] = truth.to_slice(k) + noise * rng.standard_normal((I, J), "float32")
    last = np.memmap(folder / "last", "float32", "w+", shape=shape)
    last[:] = first = first.transpose(1, 2, 0)
    measure = functools.partial(_measure, row, solve=tlp.paratuck2, truth=truth.A)
    measure(f"memory map, {I}×{J}×{K}, slices first", data=first)
    measure("memory map, slices last", data=last)
    with h5py.File(folder / "tensor.h5", "w") as file:
        measure("h5py", data=file.create_dataset("tensor", data=last))
    stored = zarr.create_array(folder / "zarr", data=last, chunks=(100, 100, 100), compressors=None)
    measure("Zarr", data=stored)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        measure("Dask, two workers", data=da.from_zarr(stored, chunks=(200, 200, 100)))


def _sparse(row, nodes, slices=30, members=100):
    """Three communities that exchange messages, under as many messages between random nodes."""
    rng = np.random.default_rng(100)
    A = np.zeros((nodes, 3))
    A[rng.choice(nodes, 3 * members, replace=False), np.arange(3 * members) % 3] = rng.uniform(
        0.5, 1.5, 3 * members
    )
    F, planted, data = rng.uniform(0.5, 1.5, (3, 3)), scipy.sparse.csr_array(A), []
    for weights in rng.uniform(0.2, 1.5, (slices, 3)):
        signal = planted @ scipy.sparse.csr_array(weights[:, None] * F * weights) @ planted.T
        data.append(
            signal + scipy.sparse.random_array(signal.shape, density=signal.nnz / nodes**2, rng=rng)
        )
    _measure(row, f"sparse, {slices} of {nodes}×{nodes}, DEDICOM", tlp.dedicom, data, A)


def _tall(row, quick):
    rng, (count, height) = np.random.default_rng(100), (20, 100) if quick else (200, 5000)
    B, C, slices = rng.random((3, 3)) + np.eye(3), rng.random((100, 3)), []
    for rows in rng.multinomial(count * height, rng.dirichlet([20] * count)):
        X = np.linalg.qr(rng.standard_normal((rows, 3)))[0] @ B * rng.uniform(0.2, 1, 3) @ C.T
        slices.append(X + 0.1 * X.std() * rng.standard_normal(X.shape))
    seconds = _measure(
        row, f"{count * height} rows in {count} slices, PARAFAC2", tlp.parafac2, slices, C
    )
    limit = 3 if quick else 200
    (model, errors), theirs = timed(
        lambda: parafac2(slices, 3, limit, random_state=0, return_errors=True)
    )
    bound = "at least " if len(errors) >= limit else ""
    name = (
        f"the same by TensorLy, {len(errors)} iterations: {bound}{theirs / seconds:.0f} times ours"
    )
    error, sines = (
        tlp.metrics.relative_error(slices, model),
        tlp.metrics.sum_squared_sines(C, model.factors[2]),
    )
    row(name, theirs, "", "", f"{error:.7g}", sines)


def _chunkings(settings):
    shape = (20, 120, 80) if settings.quick else (200, 1200, 80)
    row = table(f"PARAFAC2 on {shape} in h5py", "Chunks", "Through", "Seconds", "Peak MB")
    tensor = np.array(problems.demo(100, 40, shape=shape)[0])
    for chunks in [(1, *shape[1:]), (*shape[:2], 1), (shape[0], 1, 80), shape]:
        with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "x.h5"), "w") as file:
            stored = file.create_dataset("tensor", data=tensor, chunks=chunks)
            for name, data in [("h5py", stored), ("Dask", da.from_array(stored, chunks))][
                : 1 if settings.quick else 2
            ]:
                call = functools.partial(tlp.parafac2, data, 3)
                row(chunks, name, timed(call).seconds, traced(call)[1])


def _centring(settings):
    row = table("cells at rank 10", "Input", "Seconds", "Peak MB", "Relative error")
    for name, centred in [("dense, centred beforehand", True), ("sparse, center=True", False)]:
        data = problems.cells(settings.data, centred)
        call = functools.partial(tlp.parafac2, data, 10, center=not centred)
        model, seconds = timed(call)
        row(name, seconds, traced(call)[1], f"{model.report.relative_error:.5f}")
