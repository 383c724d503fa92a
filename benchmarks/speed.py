"""This package beside its peers, in one process and on the same data. Peers run on NumPy."""

import functools
import itertools

import numpy as np
from tensorly.decomposition import parafac2

import tensorly_paratuck as tlp

from . import als, problems
from .harness import table, timed, traced

COLUMNS = "Data", "Solver", "Seconds", "Peak MB", "Relative error", "Time over ours"


def run(settings):
    row = table("PARAFAC2", *COLUMNS)
    for decibels in (None, 40):
        draws = [problems.demo(seed, decibels)[0] for seed in settings.draws(3)]
        name = "demo, exact" if decibels is None else f"demo, {decibels} dB"
        _parafac2(settings, row, name, draws, 3)
    real = [] if settings.quick else [("bike", problems.bike(), 4)]
    if settings.data:
        real += [("etch", problems.etch(settings.data), rank) for rank in (2, 3)]
        real += [("gcms", problems.gcms(settings.data), rank) for rank in (2, 3, 4)]
    for name, slices, rank in real:
        _parafac2(settings, row, f"{name}, rank {rank}", [slices], rank)


def ours(settings, solve, data):
    call = functools.partial(solve, settings.put(data))
    model, seconds = timed(call)
    if seconds < 0.5 or settings.backend == "jax":  # whose first call also compiles
        model, seconds = timed(call, 5 if seconds < 0.1 else 1)
    return seconds, model.report.relative_error


def _rows(row, name, results, peaks):
    """One row per solver, of medians over the draws of (seconds, error)."""
    base = np.array(results["ours"])[:, 0]
    for solver, found in results.items():
        seconds, errors = np.array(found).T
        ratio = f"{np.median(seconds / base):.0f}"
        row(name, solver, np.median(seconds), peaks[solver], f"{np.median(errors):.6g}", ratio)


def _parafac2(settings, row, name, draws, rank):
    limit = {"n_iter_max": 10} if settings.quick else {}
    solve = functools.partial(tlp.parafac2, rank=rank)
    results = {"ours": [], "TensorLy, one run": [], "TensorLy, best of all": []}
    seeds = range(len(settings.draws(10)))
    for slices in draws:
        results["ours"].append(ours(settings, solve, slices))
        calls = [functools.partial(parafac2, slices, rank, random_state=s, **limit) for s in seeds]
        runs = [(t, tlp.metrics.relative_error(slices, model)) for model, t in map(timed, calls)]
        seconds, errors = np.array(runs).T
        results["TensorLy, one run"].append((np.median(seconds), np.median(errors)))
        results["TensorLy, best of all"].append((seconds.sum(), errors.min()))
    # TensorLy's memory is steady after a few iterations.
    theirs = traced(lambda: parafac2(draws[0], rank, n_iter_max=20, random_state=0))[1]
    peaks = [settings.peak(functools.partial(solve, settings.put(draws[0]))), theirs, theirs]
    _rows(row, name, results, dict(zip(results, peaks, strict=True)))


def against_als(settings):
    title = "10×10×100 at rank 4 and 40 dB; ALS runs until within 0.1% of our error"
    row = table(title, "Model", "Family", "Our seconds", "ALS seconds", "ALS arrives", "Ratio")
    for kind, family in itertools.product(("paratuck2", "directed"), ("paper", "gaussian")):
        solve, runs = functools.partial(problems.solver(kind), rank=(4, 4)), []
        for seed in settings.draws(15):
            tensor, _ = problems.planted(seed, decibels=40, family=family, kind=kind)
            seconds, error = ours(settings, solve, tensor)
            target, patience = 1.001 * error, 0.1 if settings.quick else 3
            reached, theirs = timed(
                functools.partial(als.reach, tensor, (4, 4), target, patience, kind == "directed")
            )
            runs.append((seconds, theirs, reached <= target))
        seconds, theirs, arrived = np.array(runs).T
        share = f"{arrived.sum():.0f} of {len(runs)}"
        row(kind, family, np.median(seconds), np.median(theirs), share, np.median(theirs / seconds))
