"""The paper's applications: semi-blind receivers, and decoupling a network."""

import functools

import numpy as np

import tensorly_paratuck as tlp

from . import als, problems
from .harness import table, timed

# (antennas, symbols, blocks), the ranks, and the known factors
RECEIVERS = [
    ((2, 50, 8), (2, 2), "GH"),
    ((4, 50, 16), (4, 4), "GH"),
    ((2, 50, 16), (4, 2), "GH"),
    ((4, 20, 32), (10, 2), "GH"),
    ((4, 50, 10), (3, 4), "FGH"),
    ((2, 50, 12), (4, 4), "FGH"),
    ((4, 3, 16), (3, 4), "FGH"),
]


def run(settings):
    columns = (
        "Our ms",
        "ALS ms",
        "Our time over ALS",
        "Symbol errors at 20 dB: ours, ALS",
        "At 5 dB",
    )
    row = table("Receivers, over many frames; times at 20 dB", "Shape", "Rank", "Known", *columns)
    for case in RECEIVERS:
        clean, noisy = (
            np.array([_frame(seed, *case, level) for seed in settings.draws(50)])
            for level in (20, 5)
        )
        ours, theirs = 1000 * np.median(clean[:, :2], axis=0)
        errors = ("{:.0f}, {:.0f}".format(*runs[:, 2:].sum(0)) for runs in (clean, noisy))
        row(*case, ours, theirs, ours / theirs, *errors)
    row = table(
        "Exact Jacobians of a network with 20 inputs and 10 outputs",
        "Width",
        "Draws",
        "Recovered",
        "Median seconds",
    )
    width, points, runs = *((3, 60) if settings.quick else (8, 500)), []
    for seed in settings.draws(10):
        truth = problems.network(seed, 10, 20, width, points)
        model, seconds = timed(
            functools.partial(tlp.paratuck2, settings.put(truth.to_tensor()), width)
        )
        runs.append((tlp.metrics.factor_match_score(truth, model) > 0.9999, seconds))
    row(width, len(runs), sum(found for found, _ in runs), np.median([t for _, t in runs]))


def _frame(seed, shape, rank, known, decibels):
    received, codes, symbols = problems.frame(seed, shape, rank, known, decibels)
    model, ours = timed(lambda: tlp.paratuck2(received, rank, fixed=codes))
    B, theirs = timed(lambda: als.receive(received, codes, np.random.default_rng([seed, 1])))
    return ours, theirs, _mistakes(model.B, symbols), _mistakes(B, symbols)


def _mistakes(B, symbols):
    """After the best gain for each stream, which pilots would give."""
    return int((abs(np.angle(B * np.vecdot(B, symbols, axis=0) / symbols)) > np.pi / 4).sum())
