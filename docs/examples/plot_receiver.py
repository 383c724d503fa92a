"""
A semi-blind receiver
=====================

A relay link sends 50 QPSK symbols on 4 streams, in 16 coded blocks. The receiver knows the codes
G and H, but neither the channels A and F nor the symbols B. This example compares the symbol error
rate of ``paratuck2`` with that of alternating least squares (ALS), and with that of a receiver that
knows the channels.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import tensorly_paratuck as tlp

rng = np.random.default_rng(0)
# At the highest noise levels the channel is poorly determined, but only the symbols matter here.
warnings.simplefilter("ignore", tlp.ConvergenceWarning)


def normal(*shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def solve(design, data):
    return np.linalg.lstsq(design.reshape(-1, design.shape[-1]), data, rcond=None)[0]


def detect(Y, A, F, G, H):
    """Estimate the symbols by least squares, given the channels."""
    return solve(np.einsum("ir,rk,rs,sk->iks", A, G, F, H), Y.swapaxes(1, 2).reshape(-1, 50)).T


def als(Y, G, H):
    A, F = normal(4, 4), normal(4, 4)
    for _ in range(30):
        B = detect(Y, A, F, G, H)
        A = solve(np.einsum("rk,rs,sk,js->jkr", G, F, H, B), Y.reshape(4, -1).T).T
        design = np.einsum("ir,rk,sk,js->ijkrs", A, G, H, B).reshape(-1, 16)
        F = solve(design, Y.ravel()).reshape(4, 4)
    return B


def error_rate(B, symbols):
    """The symbol error rate after correcting each stream's gain, as pilot symbols would."""
    return np.mean(abs(np.angle(B * np.vecdot(B, symbols, axis=0) / symbols)) > np.pi / 4)


levels, frames = [-14, -11, -8, -5, 5], 6
rates = np.zeros((len(levels), 3))
for row, decibels in enumerate(levels):
    for _ in range(frames):
        A, F, symbols = normal(4, 4), normal(4, 4), 1j ** rng.integers(4, size=(50, 4))
        G, H = np.exp(2j * np.pi * rng.random((2, 4, 16)))
        Y, noise = tlp.paratuck2_to_tensor((A, symbols, F, G, H)), normal(4, 50, 16)
        Y = Y + noise * np.linalg.norm(Y) / np.linalg.norm(noise) * 10 ** (-decibels / 20)
        model = tlp.paratuck2(Y, 4, fixed={"G": G, "H": H})
        found = model.B, als(Y, G, H), detect(Y, A, F, G, H)
        rates[row] += [error_rate(B, symbols) / frames for B in found]

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(levels, rates, "o-", label=["tensorly_paratuck", "ALS, 30 sweeps", "known channel"])
ax.set(xlabel="signal to noise, dB", ylabel="symbol error rate")
legend = ax.legend()
