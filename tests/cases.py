"""Data with known answers, built with NumPy alone."""

import functools
import tracemalloc

import numpy as np

import tensorly_paratuck as tlp

ALGEBRAIC = {"init": "algebraic", "n_iter_max": 0}
KINDS = ["paratuck2", "shared", "symmetric", "directed"]


def factors(seed=0, rank=(3, 2), shape=(7, 6, 24), family="paper", kind="paratuck2"):
    rng, (R, S), (I, J, K) = np.random.default_rng(seed), rank, shape

    def draw(*size):
        if family == "positive":
            return rng.random(size)
        return rng.normal(size=size) + (1j * rng.normal(size=size) if family == "complex" else 0)

    A, B, F, G, H = draw(I, R), draw(J, S), draw(R, S), draw(R, K), draw(S, K)
    F = rng.uniform(0.5, 1.5, (R, S)) if family == "paper" else F
    F = (F + F.T) / 2 if kind == "symmetric" else F
    return A, A if kind in ("symmetric", "directed") else B, F, G, H if kind == "paratuck2" else G


def build(A, B, F, G, H):
    return np.einsum("ir,rk,rs,sk,js->ijk", A, G, F, H, B, optimize=True)


def square(kind, seed=0, family="paper", rank=3, slices=40):
    """Factors of one shape for all four kinds of model."""
    return factors(seed, (rank, rank), (max(7, rank + 1),) * 2 + (slices,), family, kind)


def solve(kind, tensor, rank=3, **options):
    if kind in ("symmetric", "directed"):
        return tlp.dedicom(tensor, rank, **options)
    return tlp.paratuck2(tensor, rank, shared_weights=kind == "shared", **options)


def as_model(kind, parts):
    A, _, F, G, _ = parts
    tied = kind in ("symmetric", "directed")
    return tlp.DedicomTensor((A, F, G)) if tied else tlp.ParaTuck2Tensor(parts)


def noisy(data, decibels, seed=1):
    rng = np.random.default_rng(seed)
    size = np.sqrt(np.mean(np.concatenate([abs(np.ravel(part)) ** 2 for part in data])))
    parts = [part + size * 10 ** (-decibels / 20) * rng.normal(size=part.shape) for part in data]
    return parts if isinstance(data, list) else np.stack(parts)


def parafac2_slices(seed=0, rank=3, heights=(12,) * 16, columns=9, signed=False):
    """The slices, and their A, B and C."""
    rng = np.random.default_rng(seed)
    A, B, C = (
        rng.uniform(0.2, 1, (len(heights), rank)),
        rng.random((rank, rank)),
        rng.random((columns, rank)),
    )
    A = A * rng.choice([-1, 1], A.shape) if signed else A
    B = B + np.eye(rank)
    projections = [
        np.linalg.qr(rng.normal(size=(max(rows, rank), rank)))[0][:rows] for rows in heights
    ]
    return [P @ B * a @ C.T for P, a in zip(projections, A, strict=True)], (A, B, C)


def rebuilt(model):
    """The model's slices as a list, computed without the package."""
    if hasattr(model, "projections"):
        weights, A, B, C = (np.asarray(M, float) for M in (model.weights, *model.factors))
        return [
            np.asarray(P) @ B * (a * weights) @ C.T
            for P, a in zip(model.projections, A, strict=True)
        ]
    parts = [np.asarray(M) * np.float64(1) for M in model]
    parts = parts if len(parts) == 5 else [parts[i] for i in (0, 0, 1, 2, 2)]
    return list(np.moveaxis(build(*parts), 2, 0))


def error(data, model, mask=None):
    def flat(stack):
        slices = stack if isinstance(stack, list) else np.moveaxis(np.asarray(stack), 2, 0)
        return np.concatenate([np.ravel(part) for part in slices])

    observed = slice(None) if mask is None else flat(mask) != 0
    data = flat(data)[observed] * np.float64(1)
    return np.linalg.norm(data - flat(rebuilt(model))[observed]) / np.linalg.norm(data)


def sines(truth, estimate):
    return tlp.metrics.sum_squared_sines(truth, np.asarray(estimate))


def paper_example():
    A, B, F = [[1, 1], [-1, 2]], [[1, 1], [1, -3]], [[1, 1], [2, -1]]
    G, H = [range(-5, 5), [1, 0, 2, 1, -3, 2, -2, -1, 0, 1]], [range(-5, 5), [1] * 10]
    return tuple(np.array(M, float) for M in (A, B, F, G, H))


def peaks(seed=0, decibels=20, rank=3, heights=(40,) * 10, jitter=0.0):
    """Noisy chromatograms of overlapping peaks, and their A, profiles and C."""
    rng = np.random.default_rng(seed)
    A, C = rng.uniform(0.2, 1, (len(heights), rank)), rng.random((20, rank)) ** 3
    shifts = rng.uniform(-3, 3, (len(heights), 1)) + jitter * rng.normal(size=A.shape)
    centres = 11 + 5 * np.arange(rank) + shifts
    profiles = [
        np.exp(-((np.c_[:rows] - at) ** 2) / 14) for rows, at in zip(heights, centres, strict=True)
    ]
    return noisy([N * a @ C.T for N, a in zip(profiles, A, strict=True)], decibels), (
        A,
        profiles,
        C,
    )


MODELS = ["paratuck2", "dedicom", "parafac2"]


def planted(name, seed=0):
    """A solver at rank 3, an exact tensor in its layout, and its first shared factor."""
    solver = functools.partial(getattr(tlp, name), rank=3)
    if name == "parafac2":
        slices, (_, _, C) = parafac2_slices(seed, columns=14)
        return solver, np.array(slices), C
    truth = factors(seed, (3, 3), (9, 9, 40), kind="directed" if name == "dedicom" else name)
    return solver, build(*truth), truth[0]


def named(model):
    names = "ABC" if hasattr(model, "factors") else "ABFGH" if len(model) == 5 else "AFG"
    return dict(zip(names, map(np.asarray, getattr(model, "factors", model)), strict=True))


def shared(model):
    return named(model)["C" if hasattr(model, "factors") else "A"]


def as_slices(name, tensor):
    return list(tensor if name == "parafac2" else np.moveaxis(tensor, 2, 0))


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def term_sizes(model):
    """The squared size of each rank-one term, as the ridge measures it."""
    f = named(model)
    if "C" in f:
        return np.prod([(M**2).sum(0) for M in f.values()], axis=0)
    A, B, F, G, H = (f[name if name in f else {"B": "A", "H": "G"}[name]] ** 2 for name in "ABFGH")
    sizes = np.outer(A.sum(0), B.sum(0)) * F
    for _ in range(100):  # each slice moves scale between g and h to make the penalty least
        g, h = np.linalg.norm(G, axis=1), np.linalg.norm(H, axis=1)
        trade = ((g @ sizes / h @ H**2 + 1e-99) / (sizes @ h / g @ G**2 + 1e-99)) ** 0.25
        G, H = (G * trade, H / trade) if "H" in f else (G, H)
    return sizes * np.outer(g, h)
