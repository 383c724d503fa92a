"""Whether a default fit of real data says truly if its factors replicate."""

import itertools
from functools import partial

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed


def _cases(settings):
    covid = problems.covid()
    if settings.quick:
        yield "covid", covid[..., :30], tlp.paratuck2, 2
        return
    for rank in (3, 5):
        yield "covid", covid, tlp.paratuck2, rank
    if folder := settings.data:
        yield "trade", problems.trade(folder), tlp.dedicom, 3
        yield "kinships", problems.kinships(folder), tlp.dedicom, 5
        for rank in (4, 8, 16):
            yield "enron", problems.enron(folder), tlp.dedicom, rank
        yield "cells", problems.cells(folder), tlp.parafac2, 10
        yield "gcms", problems.gcms(folder), tlp.parafac2, 3
        steady = partial(tlp.parafac2, nn_modes=[0], ridge=1e-3)
        yield "etch, A ≥ 0, ridge", problems.etch(folder), steady, 3


def run(settings):
    row = table(
        "Default fits from several seeds: medians, but for the worst match and gain",
        *("Data", "Rank", "Error", "Starts", "Seconds", "Replicated", "Agreement"),
        *("Match between seeds", "Unlike pairs, both replicated", "Gain from init, %"),
    )
    for name, data, solve, rank in _cases(settings):
        fit = partial(solve, settings.put(data), rank)
        runs = [timed(partial(fit, random_state=seed)) for seed in settings.draws(5)]
        models = [model for model, _ in runs]
        reports = [model.report for model in models]
        pairs = [
            (tlp.metrics.factor_match_score(a, b), a.report.replicated and b.report.replicated)
            for a, b in itertools.combinations(models, 2)
        ]
        gains = [
            1 - fit(init=model).report.relative_error / model.report.relative_error
            for model in models
            if model.report.converged
        ]
        row(
            name,
            rank,
            f"{np.median([report.relative_error for report in reports]):.5f}",
            int(np.median([len(report.starts) for report in reports])),
            np.median([seconds for _, seconds in runs]),
            f"{sum(bool(report.replicated) for report in reports)} of {len(reports)}",
            f"{np.median([report.agreement or np.nan for report in reports]):.2f}",
            f"{min((match for match, _ in pairs), default=np.nan):.2f}",
            sum(match < 0.9 and bool(both) for match, both in pairs),
            f"{100 * max(gains, default=np.nan):.3f}",
        )
