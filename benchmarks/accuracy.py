"""How often the solvers find the best fit, and the analysis the right rank."""

import functools
import itertools
import math

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed
from .problems import FAMILIES, planted, solver
from .scaling import ALGEBRAIC


def run(settings):
    _exact(settings)
    _optimum(settings)
    _ranks(settings)
    _real(settings)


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


def _reaches_optimum(settings, kind, family, rank, K, decibels, seed):
    tensor, truth = planted(seed, rank, (10, 10, K), decibels, family, kind)
    solve = functools.partial(solver(kind), settings.put(tensor), rank)
    return solve().report.relative_error <= max(
        1.01 * solve(init=truth).report.relative_error, 1e-9
    )


def _optimum(settings):
    title = "Share of default fits within 1% of the error reached from the true factors"
    row = table(title, "Model", "Rank", "Slices", "Noise", *FAMILIES)
    sizes = [(100, 30), (30, None), (30, 40), (10, 40), (100, 10)]
    cases = [("paratuck2", rank, *size) for rank in [(4, 4), (3, 5)] for size in sizes]
    cases += [(kind, (4, 4), 20, 30) for kind in ("symmetric", "directed", "shared")]
    for kind, rank, K, decibels in cases[:1] if settings.quick else cases:
        shares = [
            np.mean(
                [
                    _reaches_optimum(settings, kind, family, rank, K, decibels, s)
                    for s in settings.draws(40)
                ]
            )
            for family in FAMILIES
        ]
        row(kind, rank, K, "none" if decibels is None else f"{decibels} dB", *shares)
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


def _real(settings):
    cases = (
        []
        if settings.quick
        else [("covid", problems.covid(), tlp.paratuck2, r) for r in [(2, 3), (3, 3)]]
    )
    if settings.data:
        trade, enron = problems.trade(settings.data), problems.enron(settings.data)
        cases += [("trade", trade, tlp.paratuck2, (3, 3)), ("trade", trade, tlp.dedicom, 3)]
        cases += [("enron", enron, tlp.dedicom, 4)]
    row = table("Default fits of real data", "Data", "Solver", "Rank", "Relative error", "Seconds")
    for name, tensor, solve, rank in cases:
        model, seconds = timed(functools.partial(solve, settings.put(tensor), rank))
        row(name, solve.__name__, rank, f"{model.report.relative_error:.5f}", seconds)
