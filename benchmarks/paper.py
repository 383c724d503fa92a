"""Reproduce the experiments of "A lifting approach to ParaTuck-2 tensor decompositions".

Prints Markdown tables and writes one figure per experiment.
"""

import argparse
import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.decomposition import parafac2

import tensorly_paratuck as tlp
from tensorly_paratuck.lifting import algorithm_1
from tensorly_paratuck.metrics import sum_squared_sines

from . import als, problems
from .harness import Settings, table, timed
from .scaling import ALGEBRAIC

LEVELS = (60, 50, 40, 30, 20, 10)


def small_example(settings, ax):
    A, B, F = [[1, 1], [-1, 2]], [[1, 1], [1, -3]], [[1, 1], [2, -1]]
    G, H = [range(-5, 5), [1, 0, 2, 1, -3, 2, -2, -1, 0, 1]], [range(-5, 5), [1] * 10]
    tensor = tlp.paratuck2_to_tensor([np.array(M, float) for M in (A, B, F, G, H)])
    model, energy = tlp.paratuck2(tensor, 2, **ALGEBRAIC), (tensor**2).sum()
    ours = ((model.to_tensor() - tensor) ** 2).sum()
    draws = [np.random.default_rng(seed).random for seed in settings.draws(100)]
    theirs = [energy * als.descend(tensor, (2, 2), draw, tol=0, leap=0) ** 2 for draw in draws]
    row = table("The 2×2 example", "Squared error", "SSS(A)", "SSS(B)", "ALS runs under 1e-10")
    sines = sum_squared_sines(A, model.A), sum_squared_sines(B, model.B)
    row(ours, *sines, f"{sum(error < 1e-10 for error in theirs)} of {len(theirs)}")
    ax.semilogy(np.sort(theirs), ".", label="ALS, 5000 sweeps")
    ax.axhline(ours, color="C1", label="algebraic")
    ax.set(title="The 2×2 example", xlabel="ALS start, sorted", ylabel="squared error")


def random_draws(settings, ax):
    tensors = (problems.planted(seed)[0] for seed in settings.draws(1000))
    errors = [tlp.paratuck2(T, 4, **ALGEBRAIC).report.relative_error for T in tensors]
    row = table("Random 10×10×100 tensors", "Draws", "Median error", "Worst error")
    row(len(errors), np.median(errors), max(errors))
    ax.hist(np.log10(errors), bins=30, label="algebraic")
    ax.set(title="Random 10×10×100 tensors", xlabel="log10 of the relative error", ylabel="draws")


def _exact_model(settings):
    if settings.data:
        file = np.load(settings.data / "author_paratuck2.npz")
        return tlp.ParaTuck2Tensor([file[name] for name in "ABFGH"])
    return problems.planted(100, shape=(10, 10, 300))[1]


def _sweep(title, ax, methods, truth, draw, seeds):
    """The median SSS of each method's factor, at each level of noise."""
    row = table(f"{title}: median SSS", "Method", *(f"{level} dB" for level in LEVELS))
    for name, method in methods.items():
        medians = [
            np.median([sum_squared_sines(truth, method(draw(level, seed))) for seed in seeds])
            for level in LEVELS
        ]
        row(name, *medians)
        ax.semilogy(LEVELS, medians, "o-", label=name)
    ax.set(title=title, xlabel="signal to noise, dB", ylabel="median SSS")


def noise_sweep(settings, ax):
    model = _exact_model(settings)
    methods = {
        "Algorithm 1 as printed": lambda tensor: algorithm_1(tensor, 4)[0],
        "algebraic": lambda tensor: tlp.paratuck2(tensor, 4, **ALGEBRAIC).A,
        "refined": lambda tensor: tlp.paratuck2(tensor, 4).A,
    }

    def draw(level, seed):
        return problems.with_noise(model.to_tensor(), level, np.random.default_rng(seed))

    _sweep("ParaTuck-2 under noise", ax, methods, model.A, draw, settings.draws(100))


def lifted_spectrum(settings, ax):
    model, row = _exact_model(settings), table("Singular values of Φ", "Noise", "Gap at 100")
    for name, level in [("none", None), ("60 dB", 60)]:
        tensor = problems.with_noise(model.to_tensor(), level, np.random.default_rng(100))
        values = tlp.diagnose(tensor, model).spectra["Φ"]
        row(name, values[99] / values[100])
        ax.semilogy(np.arange(1, len(values) + 1), values, ".", label=f"noise: {name}")
    ax.set(title="Singular values of Φ", xlabel="index", ylabel="relative singular value")


def parafac2_sweep(settings, ax):
    slices, C = problems.demo(100)
    if settings.data:
        file = np.load(settings.data / "author_parafac2.npz")
        C, slices = (
            file["A"],
            [np.roll(file["B"], k, 0) * c @ file["A"].T for k, c in enumerate(file["C"])],
        )
    solvers = {
        "algebraic": functools.partial(tlp.parafac2, rank=3, **ALGEBRAIC),
        "refined": functools.partial(tlp.parafac2, rank=3),
        "TensorLy": functools.partial(
            parafac2, rank=3, n_iter_max=10 if settings.quick else 2000, random_state=0
        ),
    }
    row = table("PARAFAC2 without noise", "Method", "Seconds", "SSS")
    for name, solve in solvers.items():
        model, seconds = timed(functools.partial(solve, slices), 3)
        row(name, seconds, sum_squared_sines(C, model.factors[2]))

    def draw(level, seed):
        return problems.with_noise(np.array(slices), level, np.random.default_rng(seed))

    methods = {name: lambda X, solve=solve: solve(X).factors[2] for name, solve in solvers.items()}
    _sweep("PARAFAC2 under noise", ax, methods, C, draw, settings.draws(15))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one draw of each, to see that it runs"
    )
    parser.add_argument("--share", type=float, default=1.0, help="of the draws, to save time")
    parser.add_argument("--data", type=Path, help="a folder with the author's own factors")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="where figures go")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", tlp.ConvergenceWarning)
    for experiment in (small_example, random_draws, noise_sweep, lifted_spectrum, parafac2_sweep):
        figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
        experiment(Settings(**vars(arguments)), ax)
        ax.legend()
        figure.savefig(arguments.output / f"{experiment.__name__}.png", dpi=90)
        plt.close(figure)


if __name__ == "__main__":
    main()
