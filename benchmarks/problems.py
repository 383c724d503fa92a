"""The data that the benchmarks fit."""

import numpy as np
import tensorly.datasets
from matcouply.data import get_bike_data

import tensorly_paratuck as tlp

FAMILIES = ("paper", "gaussian", "positive")


def with_noise(tensor, decibels, rng, symmetric=False):
    if decibels is None:
        return tensor
    noise = rng.standard_normal(tensor.shape)
    noise = noise + noise.swapaxes(0, 1) if symmetric else noise
    return tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(noise) * 10 ** (-decibels / 20)


def planted(
    seed, rank=(4, 4), shape=(10, 10, 100), decibels=None, family="paper", kind="paratuck2"
):
    """A tensor and its model. ``kind`` is paratuck2, shared, symmetric or directed."""
    rng, (R, S), (I, J, K) = np.random.default_rng(seed), rank, shape
    draw = {
        "positive": rng.random,
        "complex": lambda size: rng.standard_normal(size) + 1j * rng.standard_normal(size),
    }.get(family, rng.standard_normal)
    A, B, F, G, H = map(draw, [(I, R), (J, S), (R, S), (R, K), (S, K)])
    F = rng.uniform(0.5, 1.5, (R, S)) if family == "paper" else F
    if kind in ("symmetric", "directed"):
        model = tlp.DedicomTensor((A, (F + F.T) / 2 if kind == "symmetric" else F, G))
    else:
        model = tlp.ParaTuck2Tensor((A, B, F, G, G if kind == "shared" else H))
    tensor = np.ascontiguousarray(model.to_tensor())
    return with_noise(tensor, decibels, rng, kind == "symmetric"), model


def solver(kind):
    """The solver for a kind of model, taking a pair of ranks."""
    if kind in ("symmetric", "directed"):
        return tlp.dedicom
    return lambda *args, **options: tlp.paratuck2(*args, shared_weights=kind == "shared", **options)


def demo(seed, decibels=None, rank=3, shape=(20, 40, 30)):
    """The paper's PARAFAC2 experiment, with profiles that shift from slice to slice, and its C."""
    rng, (K, I, J) = np.random.default_rng(seed), shape
    C, B, A = rng.uniform(1, 2, (J, rank)), rng.random((I, rank)), rng.random((K, rank))
    slices = np.stack([np.roll(B, k, axis=0) * A[k] @ C.T for k in range(K)])
    return list(with_noise(slices, decibels, rng)), C


def bike():
    cities = get_bike_data()
    return [cities[name].to_numpy(float) for name in ("oslo", "bergen", "trondheim")]


def covid():
    return np.moveaxis(tensorly.datasets.load_covid19_serology().tensor, 0, -1)


def etch(folder):
    file = np.load(folder / "etch.npz")
    rows = (file["rows"] - file["rows"].mean(0)) / file["rows"].std(0)
    return np.split(rows, np.cumsum(file["lengths"])[:-1])


def gcms(folder):
    return list(np.load(folder / "gcms.npz")["slices"].astype(float))


def enron(folder):
    return np.log1p(np.load(folder / "enron.npz")["counts"].astype(float))


def trade(folder):
    return np.load(folder / "trade.npz")["tensor"]
