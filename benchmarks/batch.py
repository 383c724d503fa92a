"""Thousands of small fits: one batch, beside a batched receiver's ALS and beside a loop."""

from functools import partial

import numpy as np

import tensorly_paratuck as tlp

from . import problems
from .harness import table, timed

SHAPE, STREAMS = (4, 50, 16), 4  # antennas, symbols and blocks


def run(settings):
    _receivers(settings, 4 if settings.quick else 2000)
    _blind(settings, 1 if settings.quick else 400)


def _ours(settings, tensors, rank, fixed=None):
    """A first call compiles on JAX and loads the kernels on a GPU, so there a second is timed."""
    fit = partial(tlp.paratuck2_batch, settings.put(tensors), rank, fixed)
    if settings.backend != "numpy":
        fit()
    return timed(fit)


def _receivers(settings, count):
    row = table(
        f"{count} frames of 4×50×16 at rank 4 with known codes, on {settings.device}",
        *("dB", "Batch, s", "Batched ALS, s", "ALS time over ours"),
        *("Our symbol error rate", "That of ALS", "Doubtful"),
    )
    for decibels in (-5, 10):
        rng = np.random.default_rng(100)
        received, codes, symbols = _frames(rng, count, decibels)
        result, ours = _ours(settings, received, STREAMS, codes)
        B, theirs = timed(partial(_batched_als, rng, received, codes))
        rates = (f"{_error_rate(M, symbols):.5f}" for M in (settings.fetch(result.B), B))
        row(decibels, ours, theirs, theirs / ours, *rates, result.doubtful.sum())


def _blind(settings, count):
    row = table(
        f"{count} blind problems of 6×5×40 at rank (3, 2) and 40 dB, on {settings.device}",
        *("Batch, s", "Loop with n_starts=1, s", "Loop's time over ours"),
        *("Within 1% of the loop's error", "More than 1% below it", "Doubtful"),
    )
    draw = partial(problems.planted, rank=(3, 2), shape=(6, 5, 40), decibels=40, family="gaussian")
    tensors = np.array([draw(100 + n)[0] for n in range(count)])
    result, ours = _ours(settings, tensors, (3, 2))
    models, theirs = timed(lambda: [tlp.paratuck2(X, (3, 2), n_starts=1) for X in tensors])
    ratios = result.relative_error / [model.report.relative_error for model in models]
    shares = (f"{np.mean(marks):.1%}" for marks in (ratios <= 1.01, ratios < 0.99))
    row(ours, theirs, theirs / ours, *shares, result.doubtful.sum())


def _fading(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _frames(rng, count, decibels):
    """Received QPSK frames that share one pair of codes, those codes, and the symbols."""
    I, J, K = SHAPE
    G, H = np.exp(2j * np.pi * rng.random((2, STREAMS, K)))
    A, F = _fading(rng, count, I, STREAMS), _fading(rng, count, STREAMS, STREAMS)
    symbols = 1j ** rng.integers(4, size=(count, J, STREAMS))
    clean = np.einsum("nir,rk,nrs,sk,njs->nijk", A, G, F, H, symbols, optimize=True)
    noise = _fading(rng, *clean.shape)
    signal_size, noise_size = (np.linalg.norm(X.reshape(count, -1), axis=1) for X in (clean, noise))
    noise *= (signal_size / noise_size * 10 ** (-decibels / 20))[:, None, None, None]
    return clean + noise, {"G": G, "H": H}, symbols


def _error_rate(B, symbols):
    """After the best gain for each stream, which pilots would give."""
    gains = np.vecdot(B, symbols, axis=-2)[:, None]
    return np.mean(abs(np.angle(B * gains / symbols)) > np.pi / 4)


def _batched_als(rng, received, codes, sweeps=30):
    """The symbols of all the frames, by the normal equations of B, A and F from a random start."""
    N, I, J, K = received.shape
    R = S = STREAMS
    W = codes["G"][:, None] * codes["H"]  # (R, S, K)
    overlaps = np.einsum("rsk,pqk->rspq", W.conj(), W)
    rows = np.ascontiguousarray(received.mT).reshape(N, I * K, J)
    A, F = _fading(rng, N, I, R), _fading(rng, N, R, S)
    for _ in range(sweeps):
        cores = (W * F[..., None]).mT.reshape(N, R, K * S)
        design = (A @ cores).reshape(N, I * K, S)
        B = (np.linalg.inv(design.conj().mT @ design) @ design.conj().mT @ rows).mT
        projected, gram_b = (rows @ B.conj()).reshape(N, I, K * S), B.conj().mT @ B

        weighted = (cores.reshape(N, R * K, S) @ gram_b.mT).reshape(cores.shape)
        A = np.linalg.solve(cores.conj() @ weighted.mT, cores.conj() @ projected.mT).mT

        matrix = overlaps * (A.conj().mT @ A)[:, :, None, :, None] * gram_b[:, None, :, None]
        right = np.vecdot(W, (A.conj().mT @ projected).reshape(N, R, K, S).mT)
        F = np.linalg.solve(matrix.reshape(N, R * S, -1), right.reshape(N, -1, 1)).reshape(F.shape)
    return B
