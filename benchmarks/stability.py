"""Whether ``stability`` tells determined components from arbitrary ones, and what it costs."""

from functools import partial

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed

WRONG, GOOD = 0.9, 0.98  # cosines with the truth


def _half_determined(seed, rows):
    """PARAFAC2 at rank 6 and 10 dB. Three components have equal weights, so they can mix."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.2, 1.8, (24, 4))[:, [0, 1, 2, 3, 3, 3]]
    C = rng.standard_normal((40, 6))
    slices = rng.standard_normal((24, rows, 6)) * A[:, None] @ C.T
    truth = tlp.FittedParafac2Tensor(np.ones(6), [A, np.eye(6), C], [np.eye(rows, 6)] * 24, None)
    return list(problems.with_noise(slices, 10, rng)), truth


def _equal_rows(seed, kind):
    """ParaTuck-2 or DEDICOM at 10×10×60, rank 4 and 20 dB, with two equal rows of G."""
    _, truth = problems.planted(seed, shape=(10, 10, 60), family="gaussian", kind=kind)
    truth.G = truth.G[[0, 0, 2, 3]]
    return problems.with_noise(truth.to_tensor(), 20, np.random.default_rng([seed, 1])), truth


def _cosines(model, truth):
    """For each factor, the cosine between each of the model's components and the truth."""
    ours, theirs = model.to_frames(), tlp.align(truth, model).to_frames()
    products = {name: (M * theirs[name]).sum() for name, M in ours.items()}
    lengths = {name: np.sqrt((M**2).sum() * (theirs[name] ** 2).sum()) for name, M in ours.items()}
    return {name: abs(products[name] / lengths[name]).to_numpy() for name in ours}


def _rates(settings):
    row = table(
        f"Components called reliable. Wrong is a cosine under {WRONG}, and good is over {GOOD}",
        *("Data", "Factor", "Components", "Wrong", "Called reliable", "Wrong among those"),
        *("Good", "Good and called reliable"),
    )
    halves = partial(_half_determined, rows=300)
    cases = [
        ("DEDICOM, two equal rows of G", partial(_equal_rows, kind="directed"), tlp.dedicom),
        ("ParaTuck-2, two equal rows of G", partial(_equal_rows, kind="paratuck2"), tlp.paratuck2),
        ("PARAFAC2, half determined", halves, tlp.parafac2),
        ("The same with A ≥ 0", halves, partial(tlp.parafac2, nn_modes=[0])),
    ]
    for title, make, solve in cases[:1] if settings.quick else cases:
        found = {}
        for seed in settings.draws(20):
            data, truth = make(seed)
            model = solve(settings.put(data), truth.rank)
            result = tlp.stability(settings.put(data), model, 2 if settings.quick else 20)
            cosines = _cosines(model, truth)
            for name, reliable in result.reliable.items():
                found.setdefault(name, []).append([cosines[name], reliable])
        for name, draws in found.items():
            cosines, reliable = np.hstack(draws)
            called, wrong, good = reliable > 0, cosines < WRONG, cosines > GOOD
            counts = wrong, called, wrong & called, good, good & called
            row(title, name, len(cosines), *(marks.sum() for marks in counts))


def _cost(settings):
    row = table(
        "Twenty resamples beside one default fit: medians over the seeds",
        *("Data", "Rank", "Fit, s", "Stability, s", "In fits", "Reliable components"),
    )
    cells, enron = problems.cells(settings.data), problems.enron(settings.data)
    for title, data, rank, solve in [
        ("cells", cells, 10, tlp.parafac2),
        ("cells, A ≥ 0, ridge 0.1", cells, 10, partial(tlp.parafac2, nn_modes=[0], ridge=0.1)),
        ("enron", enron, 8, tlp.dedicom),
        ("enron, non-negative", enron, 8, partial(tlp.dedicom, non_negative=True)),
    ]:
        data, runs = settings.put(data), []
        for seed in settings.draws(3):
            model, fitting = timed(partial(solve, data, rank, random_state=seed))
            result, seconds = timed(partial(tlp.stability, data, model, random_state=seed))
            runs.append([fitting, seconds, seconds / fitting, result.n_reliable])
        row(title, rank, *np.median(runs, axis=0))


def run(settings):
    _rates(settings)
    if settings.data and not settings.quick:
        _cost(settings)
