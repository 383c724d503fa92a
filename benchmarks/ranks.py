"""Time against rank, beside one run of what a user would take instead."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from tensorly.decomposition import parafac2

import tensorly_paratuck as tlp

from . import lbfgs, problems
from .harness import table, timed, traced
from .speed import ours

COLUMNS = (
    *("Data", "Rank", "Default, s", "One start, s", "Peer, s", "Times faster", "With one start"),
    *("Our error", "With one start", "Peer's error"),
)


def tensorly(slices, rank, seed, **options):
    model, seconds = timed(lambda: parafac2(slices, rank, random_state=seed, **options))
    return seconds, tlp.metrics.relative_error(slices, model)


def scipy_lbfgs(tensor, rank, seed, **options):
    return timed(lambda: lbfgs.descend(tensor, rank, seed, **options))[::-1]


def _cases(settings):
    """Each with its name, ranks, data by seed and rank, our solver, and the peer."""
    sweeps, steps = ({"n_iter_max": 2}, {"iterations": 5}) if settings.quick else ({}, {})
    default, descent = (
        functools.partial(tensorly, **sweeps),
        functools.partial(scipy_lbfgs, **steps),
    )
    short = functools.partial(tensorly, init="svd", n_iter_max=100)
    if folder := settings.data:
        yield "cells", (5, 10, 20, 30), lambda *_: problems.cells(folder), tlp.parafac2, short
        yield "gcms", (5, 6, 7, 8), lambda *_: problems.gcms(folder), tlp.parafac2, short
        yield (
            "enron",
            (8, 16),
            lambda *_: problems.enron(folder),
            tlp.dedicom,
            functools.partial(descent, tied=True),
        )
    yield "covid", (3, 5), lambda *_: problems.covid(), tlp.paratuck2, descent
    yield (
        "network",
        (8, 20),
        lambda *_: problems.network(0, 12, 100, 64, 200).to_tensor(),
        tlp.paratuck2,
        descent,
    )
    yield "wide", (5, 10, 20, 40), problems.wide, tlp.parafac2, default
    yield (
        "wide, positive",
        (5, 10, 20, 40),
        functools.partial(problems.wide, positive=True),
        tlp.parafac2,
        default,
    )


def run(settings):
    row, cases = table("Over the rank: medians over the seeds", *COLUMNS), list(_cases(settings))
    figure, axes = plt.subplots(2, 4, figsize=(11, 5), layout="constrained", sharey=True)
    for ax, (name, ranks, make, solve, peer) in zip(axes.flat, cases, strict=False):
        ranks, medians = ranks[:1] if settings.quick else ranks, []
        for rank in ranks:
            runs = []
            for seed in settings.draws(3):
                data = make(seed, rank)
                call = functools.partial(solve, rank=rank, random_state=seed)
                default = ours(settings, call, data)
                single = ours(settings, functools.partial(call, n_starts=1), data)
                runs.append([default, single, peer(data, rank, seed)])
            seconds, errors = np.array(runs).T
            medians.append(np.median(seconds, axis=1))
            ratios = np.median(seconds[2] / seconds[:2], axis=1)
            row(name, rank, *medians[-1], *ratios, *(f"{e:.5f}" for e in np.median(errors, axis=1)))
        ax.semilogy(
            ranks,
            medians,
            "o-",
            label=["default", "one start", "TensorLy" if solve is tlp.parafac2 else "L-BFGS-B"],
        )
        ax.set(title=name, xlabel="rank", xticks=ranks)
        ax.legend(fontsize="small")
    for ax in axes.flat[len(cases) :]:
        ax.remove()
    figure.supylabel("seconds")
    settings.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(settings.output / "ranks.png", dpi=80)
    if settings.data:
        call = functools.partial(tlp.parafac2, problems.cells(settings.data), 100)
        (model, seconds), peak = traced(lambda: timed(call))
        table("cells at rank 100", "Seconds", "Peak MB", "Error")(
            seconds, peak, model.report.relative_error
        )
