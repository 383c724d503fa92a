"""Constraints, penalties, outliers and known noise; and how far the checks on a fit hold."""

import functools

import numpy as np
import scipy.optimize
from matcouply.decomposition import parafac2_aoadmm

import tensorly_paratuck as tlp
from tensorly_paratuck.constraints import Smooth, Sparse
from tensorly_paratuck.metrics import factor_match_score, sum_squared_sines

from . import problems
from .harness import table, timed

KINDS = ("paratuck2", "directed", "parafac2")
RIDGE, SPARSITY, SMOOTHNESS = 0.01, 0.1, 1.0
TERMS = {
    "Non-negative profiles": {"profiles": "non_negative"},
    "Unimodal profiles": {"profiles": "unimodal"},
    "L1 on C": {"constraints": {"C": Sparse(SPARSITY)}},
    "Smooth profiles": {"smoothness": SMOOTHNESS},
    "Smooth A": {"constraints": {"A": Smooth(SMOOTHNESS)}},
    "Ridge": {"ridge": RIDGE},
}


def run(settings):
    _terms(settings)
    _profiles(settings)
    _noise(settings)
    if settings.data:
        _robust_peaks(settings)
        _ridge(settings)


def _roughness(M):
    """The squared second differences down each column of a matrix, or of a stack of them."""
    return (np.diff(M, 2, axis=-2) ** 2).sum(-2)


def _loss(term, X, A, profiles, C):
    """Our loss as a share of the data's energy, for factors at any scale and from any solver."""
    profiles = np.array(profiles)
    a2, p2, c2 = A**2, (profiles**2).sum(1), (C**2).sum(0)
    rests = np.sqrt((a2 * p2).sum(0))  # the size of each component, without its column of C
    penalties = {
        "L1 on C": 2 * SPARSITY * np.linalg.norm(X) / np.sqrt(C.size) * abs(C) * rests,
        "Smooth profiles": SMOOTHNESS * a2 * _roughness(profiles) * c2,
        "Smooth A": SMOOTHNESS * _roughness(A) * p2.mean(0) * c2,
        "Ridge": RIDGE * a2 * p2 * c2,
    }
    residual = X - profiles * A[:, None] @ C.T
    return (np.sum(residual**2) + np.sum(penalties.get(term, 0))) / np.sum(X**2)


def _peer_options(term, X, model):
    """MatCoupLy's arguments for the same term. Its modes are A, the profiles and C.

    Its penalties depend on the factors' scales, so the other two factors are bounded to unit
    columns, and it minimises half of the squared error. Its objective is then the same as ours,
    except for smooth profiles: we weigh each by its amount, so there the two are made to agree at
    our solution.
    """
    A, _, C = model.factors

    def penalised(mode, option, weight):
        bounds = {other: 1 for other in range(3) if other != mode}
        # A term that couples the rows of A needs one feasibility penalty for them all.
        shared = "A" if 0 in bounds or option == "generalized_l2_penalty" else False
        return {
            option: {mode: weight},
            "l2_norm_bound": bounds,
            "constant_feasibility_penalty": shared,
        }

    def smooth(mode, strength):
        differences = np.diff(np.eye(X.shape[mode]), 2, axis=0)
        return penalised(mode, "generalized_l2_penalty", strength / 2 * differences.T @ differences)

    rough, amounts = _roughness(np.array(model.profiles)), (A**2).sum(0)
    options = {
        "Non-negative profiles": {"non_negative": True},
        "Unimodal profiles": {"non_negative": True, "unimodal": {1: True}},
        "L1 on C": penalised(2, "l1_penalty", SPARSITY * np.linalg.norm(X) / np.sqrt(C.size)),
        "Smooth profiles": smooth(1, SMOOTHNESS * np.sum(A**2 * rough) / np.sum(amounts * rough)),
        "Smooth A": smooth(0, SMOOTHNESS),
        "Ridge": penalised(0, "l2_penalty", RIDGE),
    }
    return {"non_negative": {0: True, 2: True}} | options[term]


def _terms(settings):
    columns = "Our loss", "MatCoupLy's", "Its feasibility gap", "Our seconds", "MatCoupLy's seconds"
    row = table("Each term on peaks at 20 dB, with A and C non-negative", "Term", *columns, "Ratio")
    limit = {"n_iter_max": 3} if settings.quick else {}
    for term, options in TERMS.items():
        runs = []
        for seed in settings.draws(2):
            X = np.array(problems.peaks(seed, 20)[0])
            fit = functools.partial(tlp.parafac2, X, 4, nn_modes=[0, 2], **options, **limit)
            model, seconds = timed(fit)
            same = _peer_options(term, X, model) | limit
            fit = functools.partial(parafac2_aoadmm, X, 4, random_state=0, return_errors=True)
            fit(**same | {"n_iter_max": 1})  # so that Numba's compiling is not timed
            (peer, diagnostics), theirs = timed(functools.partial(fit, **same))
            A, _, C = model.factors
            losses = _loss(term, X, A, model.profiles, C), _loss(term, X, *peer[1])
            gap = max(np.concatenate(diagnostics.feasibility_gaps[-1]))
            runs.append((*losses, gap, seconds, theirs))
        *losses, gap, seconds, theirs = np.mean(runs, axis=0)
        row(term, *(f"{loss:.6f}" for loss in losses), gap, seconds, theirs, theirs / seconds)


def _match(truth, found):
    """The mean over matched components of the product of the cosines in A, the profiles and C."""
    cosines = 1
    for a, b in zip(truth, found, strict=True):
        a, b = (M / np.linalg.norm(M, axis=0) for M in map(np.vstack, (a, b)))
        cosines = cosines * abs(a.T @ b)
    return cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)].mean()


def _profiles(settings):
    columns = "Data", "Our seconds", "MatCoupLy's seconds", "Ratio", "Ours", "MatCoupLy's"
    row = table("Non-negative profiles: the match with the truth, or for gcms the error", *columns)
    levels = [(20, 0)] if settings.quick else [(20, 0), (5, 0), (10, 1)]
    cases = [
        (
            f"peaks, {level} dB, jitter {jitter}",
            4,
            [problems.peaks(s, level, jitter) for s in settings.draws(3)],
        )
        for level, jitter in levels
    ]
    if settings.data:
        cases += [
            (f"gcms, rank {rank}", rank, [(problems.gcms(settings.data), None)]) for rank in (3, 4)
        ]
    for name, rank, draws in cases:
        runs = []
        limit = {"n_iter_max": 3} if settings.quick else {}
        for slices, truth in draws:
            model, seconds = timed(
                functools.partial(
                    tlp.parafac2, slices, rank, nn_modes=[0, 2], profiles="non_negative"
                )
            )
            peer, theirs = timed(
                functools.partial(
                    parafac2_aoadmm, slices, rank, non_negative=True, random_state=0, **limit
                )
            )
            if truth is None:
                miss = np.linalg.norm(np.array(slices) - peer.to_matrices()) / np.linalg.norm(
                    slices
                )
                scores = model.report.relative_error, miss
            else:
                found = model.factors[0], model.profiles, model.factors[2]
                scores = _match(truth, found), _match(truth, peer[1])
            runs.append((seconds, theirs, theirs / seconds, *scores))
        *times, ours, theirs = np.median(runs, axis=0)
        row(name, *times, f"{ours:.4f}", f"{theirs:.4f}")


def _planted(kind, seed, slices=100):
    """A solver, its exact data, and its first shared factor."""
    if kind == "parafac2":
        data, C = problems.demo(seed)
        return functools.partial(tlp.parafac2, rank=3), np.array(data), C
    tensor, model = problems.planted(seed, shape=(10, 10, slices), kind=kind)
    return functools.partial(problems.solver(kind), rank=(4, 4)), tensor, model.A


def _factors(model):
    return {
        name: frame.to_numpy().T if name in "GH" else frame.to_numpy()
        for name, frame in model.to_frames().items()
    }


def _noise(settings):
    columns = "robust over masked, with outliers", "robust over plain, without", "plain over sigma"
    row = table("Ratios of SSS: median (worst) of the draws", "Model", *columns)
    for kind in KINDS:
        ratios = []
        for seed in settings.draws(3):
            solve, exact, truth = _planted(kind, seed)
            solve = functools.partial(solve, n_starts=1) if settings.quick else solve
            rng = np.random.default_rng([seed, 1])

            def sines(data, solve=solve, truth=truth, kind=kind, **options):
                return sum_squared_sines(
                    truth, _factors(solve(data, **options))["C" if kind == "parafac2" else "A"]
                )

            clean = problems.with_noise(exact, 40, rng)
            bad = rng.random(exact.shape) < 0.02
            spoiled = clean + bad * 10 * exact.std() * rng.choice([-1, 1], exact.shape)
            sigma = 0.05 * exact.std() * 10 ** rng.uniform(-2, 0, exact.shape)
            uneven = exact + sigma * rng.standard_normal(exact.shape)
            ratios.append(
                (
                    sines(spoiled, robust=True) / sines(spoiled, mask=~bad),
                    sines(clean, robust=True) / sines(clean),
                    sines(uneven) / sines(uneven, sigma=sigma),
                )
            )
        worst = (*np.max(ratios, axis=0)[:2], np.min(ratios, axis=0)[2])
        row(
            kind,
            *(f"{a:.3g} ({b:.3g})" for a, b in zip(np.median(ratios, axis=0), worst, strict=True)),
        )


def _robust_peaks(settings):
    columns = "Rank", "Set to the maximum", "Match with the plain fit", "Discounted", "Seconds"
    row = table("gcms with robust=True: the worst of the draws", *columns)
    clean = np.array(problems.gcms(settings.data), float)
    for rank in (2, 3, 4):
        plain = tlp.parafac2(clean, rank)
        for share in (0, 0.002):
            runs = []
            for seed in settings.draws(10):
                bad = np.random.default_rng(seed).random(clean.shape) < share
                data = np.where(bad, clean.max(), clean)
                fit = functools.partial(tlp.parafac2, data, rank, robust=True, random_state=seed)
                model, seconds = timed(fit)
                runs.append((factor_match_score(plain, model), model.report.discounted, seconds))
            matches, discounted, times = np.transpose(runs)
            row(
                rank, f"{share:.1%}", f"{matches.min():.3f}", f"{discounted.max():.2%}", times.max()
            )


def _ridge(settings):
    row = table(
        "cells with ridge=1e-3",
        "Rank",
        "Converged",
        "Energy ratio",
        "Without",
        "Error over that without",
    )
    for rank in (10, 20, 30):
        fits = [tlp.parafac2(problems.cells(settings.data), rank, ridge=r) for r in (1e-3, 0)]
        grams = [np.prod([M.T @ M for M in model.factors], axis=0) for model in fits]
        ratio = fits[0].report.relative_error / fits[1].report.relative_error
        row(rank, fits[0].report.converged, *(np.trace(G) / G.sum() for G in grams), f"{ratio:.4f}")


def _same_order_and_signs(found, wanted):
    """A tie in the canonical form can fall either way, which no standard error describes."""
    units = ([M / np.linalg.norm(M, axis=0) for M in (found[n], wanted[n])] for n in wanted)
    return all(((a.T @ b).argmax(1) == range(a.shape[1])).all() for a, b in units)


def trust(settings):
    columns = (
        "Same order and signs",
        "Covered",
        "Clean data names none",
        "A bad slice is named alone",
    )
    row = table("Checks on fits of 20 slices at 35 dB", "Model", *columns)
    for kind in KINDS:
        covered, silent, named = [], [], []
        for seed in settings.draws(100):
            solve, exact, _ = _planted(kind, seed, 20)
            rng = np.random.default_rng([seed, 1])
            noisy = problems.with_noise(exact, 35, rng)
            model = solve(noisy)
            errors = tlp.standard_errors(noisy, model)
            found, wanted = _factors(model), _factors(solve(exact))
            if _same_order_and_signs(found, wanted):
                inside = (abs(found[n] - wanted[n]) <= 1.96 * errors[n] for n in errors)
                covered.append(list(map(np.mean, inside)))
            silent.append(not tlp.residuals(noisy, model).outliers.size)
            bad = noisy[7] if kind == "parafac2" else noisy[:, :, 7]
            bad[:] = exact.std() * rng.standard_normal(bad.shape)
            named.append(tlp.residuals(noisy, solve(noisy)).outliers.tolist() == [7])
        shares = map("{} {:.3f}".format, errors, np.mean(covered or [[np.nan]], axis=0))
        row(kind, len(covered) / len(named), ", ".join(shares), np.mean(silent), np.mean(named))
