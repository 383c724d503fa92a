"""Large sparse studies: a single-cell atlas of tall slices, and health records of short ones."""

import contextlib
import importlib.util
import io
from functools import partial

import numpy as np
import scipy.sparse

import tensorly_paratuck as tlp

from . import problems, sparse_als
from .harness import table, timed, traced


def run(settings):
    slices = problems.atlas(100, *((6, 200, 300, 5) if settings.quick else ()))
    if settings.backend == "pytorch":
        _atlas_on_device(settings, slices)
    _atlas(settings, slices)
    _rank_choice(settings, slices)
    _visits(settings)


def _atlas(settings, slices):
    size = sum(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes for X in slices) / 1e6
    row = table(
        f"atlas, centred: {size:.0f} MB of sparse data",
        *("Rank", "Default, s", "One start, s", "Passes", "Bare passes, s"),
        *("Peer, s", "Our error", "Peer's error", "Peak MB"),
    )
    for rank in (5,) if settings.quick else (20, 50):
        fit = partial(tlp.parafac2, slices, rank, center=True)
        with contextlib.redirect_stderr(io.StringIO()) as bar:
            _, peak = traced(partial(fit, verbose=True))
        passes = int(bar.getvalue().rpartition("passes=")[2].partition(",")[0])
        default = timed(fit).seconds
        model, single = timed(partial(fit, n_starts=1))
        bare = passes * timed(partial(_bare_pass, slices, rank)).seconds
        error, seconds = _peer(slices, rank)
        errors = f"{model.report.relative_error:.5f}", f"{error:.5f}"
        row(rank, default, single, passes, bare, seconds, *errors, peak)


def _atlas_on_device(settings, slices):
    row = table(
        f"atlas, centred, with device={settings.device!r}; the times include the upload",
        *("Rank", "On the device, s", "On NumPy, s", "Error on the device", "Error on NumPy"),
    )
    for rank in (5,) if settings.quick else (20, 50, 100):
        fit = partial(tlp.parafac2, slices, rank, center=True)
        fit(device=settings.device, n_starts=1, n_iter_max=1)  # which loads the kernels
        runs = timed(partial(fit, device=settings.device)), timed(fit)
        errors = (f"{run.result.report.relative_error:.5f}" for run in runs)
        row(rank, *(run.seconds for run in runs), *errors)


def _bare_pass(slices, rank):
    """X_kᵀ X_k times 2R columns, by dense products in single precision, and nothing else."""
    basis = np.ones((slices[0].shape[1], 2 * rank), "float32")
    for X in slices:
        block = X.toarray()
        block.T @ (block @ basis)


def _peer(slices, rank):
    """The error and time of meyer-lab's ``parafac2`` with its compression, if it is installed."""
    if importlib.util.find_spec("parafac2") is None:
        return np.nan, np.nan
    import anndata
    from parafac2.parafac2 import parafac2_nd

    rows = scipy.sparse.vstack(slices, "csr")
    samples = np.repeat(range(len(slices)), [X.shape[0] for X in slices])
    study = anndata.AnnData(rows)
    study.obs["condition_unique_idxs"] = samples
    study.var["means"] = rows.mean(0, dtype=float)
    with contextlib.redirect_stderr(io.StringIO()):
        found, seconds = timed(lambda: parafac2_nd(study, rank, random_state=0, compress=True))
    return np.sqrt(1 - found[1]), seconds


def _rank_choice(settings, slices):
    ranks = range(2, 6, 3) if settings.quick else range(10, 61, 10)
    row = table("compare_ranks on atlas", "Ranks", "Best", "Seconds", "Over one fit at the highest")
    found, seconds = timed(lambda: tlp.compare_ranks(slices, ranks, tlp.parafac2, center=True))
    one = timed(lambda: tlp.parafac2(slices, ranks[-1], center=True)).seconds
    row(list(ranks), found.best, seconds, seconds / one)


def _visits(settings):
    row = table(
        "visits, at rank 15 with A and C non-negative",
        *("Patients", "Default, s", "One start, s", "Peer, s"),
        *("Our error", "Peer's error", "Our SSS", "Peer's SSS", "Peak MB"),
    )
    for patients in (20,) if settings.quick else (2000, 20000):
        slices, truth = problems.visits(100, patients)
        limit = {"n_iter_max": 2} if settings.quick else {}
        fit = partial(tlp.parafac2, slices, 15, nn_modes=[0, 2], **limit)
        peak = traced(fit)[1]
        model, default = timed(fit)
        single = timed(partial(fit, n_starts=1)).seconds
        (error, C), seconds = timed(partial(sparse_als.fit, slices, 15, 100))
        errors = f"{model.report.relative_error:.4f}", f"{error:.4f}"
        sines = [tlp.metrics.sum_squared_sines(truth, M) for M in (model.factors[2], C)]
        row(patients, default, single, seconds, *errors, *sines, peak)
