"""How often the solvers find the best fit, and the analysis the right rank."""

import functools
import itertools
import math

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table
from .problems import FAMILIES, planted, solver
from .scaling import ALGEBRAIC


def run(settings):
    _exact(settings)
    _optimum(settings)
    _ranks(settings)


def _exact(settings):
    columns = (
        "Model",
        "Family",
        "Rank",
        "Slices",
        "Draws",
        "Median error",
        "Worst error",
        "Over 1e-5",
    )
    row = table("The algebraic method on exact data", *columns)
    cases = [("paratuck2", family, (4, 4), 100, 1000) for family in (*FAMILIES, "complex")]
    cases += [
        ("paratuck2", "paper", *case, 20) for case in [((2, 6), 64), ((5, 3), 91), ((7, 6), 589)]
    ]
    cases += [("symmetric", "paper", (R, R), math.comb(R + 3, 4), 50) for R in (2, 6)]
    tied = [("directed", 2), ("directed", 10), ("shared", 3), ("shared", 10)]
    cases += [(kind, "paper", (R, R), math.comb(R + 1, 2), 50) for kind, R in tied]
    for kind, family, rank, K, draws in cases:
        tensors = (
            planted(s, rank, (10, 10, K), None, family, kind)[0] for s in settings.draws(draws)
        )
        errors = [
            solver(kind)(T, rank, **ALGEBRAIC).report.relative_error
            for T in map(settings.put, tensors)
        ]
        row(
            kind,
            family,
            rank,
            K,
            len(errors),
            np.median(errors),
            max(errors),
            sum(e > 1e-5 for e in errors),
        )


def _outcome(settings, case, family, seed):
    """Whether a default fit reaches the optimum, is called replicated, and has the true factors."""
    kind, rank, K, decibels = case
    tensor, truth = planted(seed, rank, (10, 10, K), decibels, family, kind)
    solve = functools.partial(solver(kind), settings.put(tensor), rank)
    model, optimum = solve(), solve(init=truth).report.relative_error
    reached = model.report.relative_error <= max(1.01 * optimum, 1e-9)
    fitted = type(model)([settings.fetch(M) for M in model])
    true = tlp.metrics.factor_match_score(truth, fitted) >= 0.9
    return reached, bool(model.report.replicated), true


def _optimum(settings):
    title = "Share of default fits within 1% of the error reached from the true factors"
    verdicts = "Misses called replicated", "Hits not replicated", "With the true factors"
    row = table(title, "Model", "Rank", "Slices", "Noise", *FAMILIES, *verdicts)
    sizes = [(100, 30), (30, None), (30, 40), (10, 40), (100, 10)]
    cases = [("paratuck2", rank, *size) for rank in [(4, 4), (3, 5)] for size in sizes]
    cases += [(kind, (4, 4), 20, 30) for kind in ("symmetric", "directed", "shared")]
    for case in cases[:1] if settings.quick else cases:
        outcomes = [
            [_outcome(settings, case, family, seed) for seed in settings.draws(40)]
            for family in FAMILIES
        ]
        reached, replicated, true = np.array(outcomes).T
        noise = "none" if case[3] is None else f"{case[3]} dB"
        doubted = reached & ~replicated
        wrong = (replicated & ~reached).sum(), doubted.sum(), (doubted & true).sum()
        row(*case[:3], noise, *reached.mean(0), *wrong)
    row = table("Share of exact PARAFAC2 demos fitted to 1e-10", "Rank", "Share")
    for rank in (3, 5):
        draws = (settings.put(problems.demo(seed, rank=rank)[0]) for seed in settings.draws(100))
        row(rank, np.mean([tlp.parafac2(X, rank).report.relative_error < 1e-10 for X in draws]))


def _ranks(settings):
    row = table("Share of true ranks found at 12×11×80", "Method", "Noise", "Draws", "Share")
    ranks, shape = [(2, 4), (3, 3), (4, 4), (4, 3), (5, 2)], (12, 11, 80)
    hits = [
        tlp.estimate_rank(settings.put(planted(seed, rank, shape, 20)[0])) == rank
        for rank, seed in itertools.product(ranks, settings.draws(100))
    ]
    row("estimate_rank", "20 dB", len(hits), np.mean(hits))
    hits = []
    for (R, S), seed in itertools.product(
        ranks[:1] if settings.quick else ranks, settings.draws(6)
    ):
        near = [(R - 1, S), (R, S - 1), (R, S), (R + 1, S), (R, S + 1), (R + 1, S + 1)]
        tensor = settings.put(planted(seed, (R, S), shape, 25)[0])
        hits.append(tlp.compare_ranks(tensor, near).best == (R, S))
    row("compare_ranks", "25 dB", len(hits), np.mean(hits))
