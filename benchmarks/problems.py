"""The data that the benchmarks fit."""

import itertools

import numpy as np
import scipy.sparse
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


def cells(folder, centred=True):
    """Ten samples of log-normalised single-cell counts: dense and centred, or sparse."""
    file = np.load(folder / "glioblastoma.npz")
    counts = scipy.sparse.csr_array(
        tuple(file[n] for n in ("data", "indices", "indptr")), file["shape"]
    )
    rows = (scipy.sparse.diags_array(1000 / counts.sum(1)) @ counts).log1p()
    rows = rows.toarray() - rows.mean(0) if centred else rows
    return [rows[a:b] for a, b in itertools.pairwise([0, *np.cumsum(file["lengths"])])]


def wide(seed, rank, positive=False):
    """40 PARAFAC2 slices of 150×200 at 10 dB, or with a positive C at 20 dB."""
    rng = np.random.default_rng(seed)
    C = (rng.random if positive else rng.standard_normal)((200, rank))
    B = np.eye(rank) + 0.2 * np.sqrt(min(1, 10 / rank)) * rng.standard_normal((rank, rank))
    P = np.linalg.qr(rng.standard_normal((40, 150, rank))).Q
    slices = P @ (B * rng.uniform(0.3, 1.5, (40, 1, rank))) @ C.T
    return list(with_noise(slices, 20 if positive else 10, rng))


def peaks(seed, decibels, jitter=0.0):
    """15 chromatograms of four overlapping peaks that shift, and their A, profiles and C."""
    rng = np.random.default_rng(seed)
    A, C = rng.uniform(0.1, 1.1, (15, 4)), rng.standard_normal((40, 4)).clip(0)
    shifts = rng.uniform(-4, 4, (15, 1, 1)) + jitter * rng.standard_normal((15, 1, 4))
    profiles = np.exp(-((np.c_[:50] - np.arange(18, 34, 5) - shifts) ** 2) / 18)
    return list(with_noise(profiles * A[:, None] @ C.T, decibels, rng)), (A, profiles, C)


def network(seed, outputs, inputs, width, points):
    """The Jacobians of a random network with two tanh layers, as a ParaTuck-2 model."""
    rng = np.random.default_rng(seed)
    B, F = (rng.standard_normal((width, size)) / np.sqrt(size) for size in (inputs, width))
    A, biases = rng.standard_normal((outputs, width)), 0.3 * rng.standard_normal((2, width, 1))
    first = np.tanh(B @ rng.standard_normal((inputs, points)) + biases[0])
    second = np.tanh(F @ first + biases[1])
    return tlp.ParaTuck2Tensor((A, B.T, F, 1 - second**2, 1 - first**2))


def frame(seed, shape, rank, known, decibels):
    """Received QPSK blocks, the known factors and the symbols. With F, G and H are 0 or 1."""
    rng, (I, J, K), (R, S) = np.random.default_rng(seed), shape, rank

    def fading(*size):
        return rng.standard_normal((*size, 2)) @ [1, 1j]

    def code(rows, columns):
        return np.exp(2j * np.pi * rng.random((rows, columns)))

    def allocation(rows):
        draws = (1.0 * (rng.random((rows, K)) < 0.6) for _ in itertools.count())
        return next(M for M in draws if M.any(0).all() and np.linalg.matrix_rank(M) == rows)

    F, G, H = (
        (code(R, S), allocation(R), allocation(S))
        if "F" in known
        else (fading(R, S), code(R, K), code(S, K))
    )
    symbols = 1j ** rng.integers(4, size=(J, S))
    clean, noise = tlp.paratuck2_to_tensor((fading(I, R), symbols, F, G, H)), fading(*shape)
    noise *= np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-decibels / 20)
    return (
        clean + noise,
        {n: M for n, M in zip("FGH", (F, G, H), strict=True) if n in known},
        symbols,
    )


def kinships(folder):
    return np.load(folder / "kinships.npz")["tensor"].astype(float)


def atlas(seed, samples=40, cells=2000, genes=2000, programmes=60):
    """A single-cell study: for each sample, log-normalised Poisson counts as sparse float32."""
    rng = np.random.default_rng(seed)
    log_rates = -2.6 + 1.2 * rng.standard_normal(genes)
    members = rng.random((programmes, genes)) < 0.08
    loadings = members * rng.standard_normal(members.shape)
    loadings *= 0.8 / np.c_[1 : programmes + 1] ** 0.3

    def sample():
        count = rng.integers(cells // 4, 2 * cells - cells // 4)
        activities = rng.standard_normal((count, programmes)) * rng.uniform(0.3, 1.3, programmes)
        counts = rng.poisson(np.exp((log_rates + activities @ loadings).clip(None, 6)))
        depths = counts.sum(1, keepdims=True).clip(1)
        return scipy.sparse.csr_array(np.log1p(1000 * counts / depths, dtype="float32"))

    return [sample() for _ in range(samples)]


def visits(seed, patients, codes=500, phenotypes=15):
    """Health records: for each patient, sparse counts of codes at about 17 visits; and C."""
    rng = np.random.default_rng(seed)

    def sparse_positive(share, *shape):
        return rng.exponential(size=shape) * (rng.random(shape) < share)

    C = sparse_positive(0.04, codes, phenotypes)

    def patient():
        course = sparse_positive(0.4, 2 + rng.geometric(1 / 15), phenotypes)
        rates = course * sparse_positive(0.25, phenotypes) @ C.T + 0.002
        return scipy.sparse.csr_array(rng.poisson(rates).astype(float))

    return [patient() for _ in range(patients)], C
