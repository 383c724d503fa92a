"""How time and memory grow with the data, the rank and the backend."""

import dataclasses
import functools
import math

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed

ALGEBRAIC = {"init": "algebraic", "n_iter_max": 0}


def run(settings):
    _lifting(settings)
    _growth(settings)
    _doubling(settings)


def _lifting(settings):
    columns = (
        "Rank",
        "Slices",
        "Seconds",
        "Peak MB",
        "Relative error",
        "Time over Gram and Cholesky",
    )
    row = table("The algebraic method on exact data", *columns)
    for rank, slices in [(4, 100)] if settings.quick else [(4, 100), (8, 1555), (10, 3630)]:
        tensor = settings.put(problems.planted(100, (rank, rank), (10, 10, slices))[0])
        call = functools.partial(tlp.paratuck2, tensor, rank, **ALGEBRAIC)
        lifted = np.random.default_rng(0).standard_normal((math.comb(rank**2 + 1, 2), slices))

        def bare(lifted=lifted):
            gram = lifted @ lifted.T
            gram.flat[:: len(gram) + 1] += 1
            return np.linalg.cholesky(gram)

        call()
        (model, seconds), floor = timed(call, 5), timed(bare, 5).seconds
        error = model.report.relative_error
        row((rank, rank), slices, seconds, settings.peak(call), error, seconds / floor)


def _growth(settings):
    row = table(
        "Ten times the data, at 40 dB", "Solver", "From", "To", "Time ratio", "Memory ratio"
    )

    def paratuck2(seed, shape):
        return problems.planted(seed, shape=shape, decibels=40)[0], 4

    def parafac2(seed, shape):
        return problems.demo(seed, 40, shape=shape)[0], 3

    cases = [
        (paratuck2, (10, 10, 300), (10, 10, 3000)),
        (paratuck2, (10, 10, 3000), (10, 10, 30000)),
        (paratuck2, (100, 10, 300), (1000, 10, 300)),
        (paratuck2, (1000, 10, 300), (10000, 10, 300)),
        (parafac2, (100, 40, 30), (1000, 40, 30)),
        (parafac2, (20, 2000, 30), (20, 20000, 30)),
    ]
    for make, *shapes in cases[:1] if settings.quick else cases:
        solve, costs = getattr(tlp, make.__name__), []
        for seed in settings.draws(5):
            for shape in shapes:
                data, rank = make(seed, shape)
                call = functools.partial(solve, settings.put(data), rank)
                call()
                costs.append((timed(call).seconds, settings.peak(call)))
        ratios = np.median(np.array(costs[1::2]) / np.array(costs[::2]), axis=0)
        row(make.__name__, *("×".join(map(str, shape)) for shape in shapes), *ratios)


def _doubling(settings):
    row = table("From rank 16 to rank 32", "Solver", "Data", "Time ratio", "Memory ratio")
    jacobians = problems.network(100, 40, 100, 64, 100).to_tensor()
    cases = [(tlp.parafac2, "wide", functools.partial(problems.wide, 100))]
    cases += [(tlp.paratuck2, "network, 40×100×100", lambda _: jacobians)]
    if settings.data:
        cases += [(tlp.dedicom, "enron", lambda _: problems.enron(settings.data))]
    for solve, name, make in [] if settings.quick else cases:
        calls = [functools.partial(solve, settings.put(make(rank)), rank) for rank in (16, 32)]
        low, high = (np.array([timed(call).seconds, settings.peak(call)]) for call in calls)
        row(solve.__name__, name, *high / low)


def backends(settings):
    row = table(
        "Backends",
        "Problem",
        "Backend",
        "First call, seconds",
        "Later calls, seconds",
        "Time over NumPy",
    )
    small = [problems.planted(s, shape=(10, 10, 300), decibels=40)[0] for s in settings.draws(9)]
    cases = [("paratuck2, 10×10×300", tlp.paratuck2, small, 4)]
    if not settings.quick:
        cases.append(
            ("parafac2, wide", tlp.parafac2, [problems.wide(s, 20) for s in settings.draws(3)], 20)
        )
    for (name, solve, draws, rank), times in ((case, {}) for case in cases):
        for backend in ("numpy", "pytorch", "jax"):
            device = settings.device if backend == settings.backend else "cpu"
            try:
                inputs = dataclasses.replace(settings, backend=backend, device=device).put(draws)
            except ImportError:
                row(name, backend, "not installed", "", "")
                continue
            calls = [functools.partial(solve, data, rank) for data in inputs]
            first = timed(calls[0]).seconds
            times[backend] = np.array([timed(call, 5).seconds for call in calls])
            ratio = np.median(times[backend] / times["numpy"])
            row(name, backend, first, np.median(times[backend]), ratio)
