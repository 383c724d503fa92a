"""
A symbol error curve
====================

A Monte Carlo simulation fits one small tensor for each received frame, and ``paratuck2_batch`` fits
all the frames of one noise level at once. The receiver knows the codes G and H, and the first four
symbols of each stream. These pilots set the scale of B, so its entries can be read as symbols.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import tensorly_paratuck as tlp

rng = np.random.default_rng(0)
# A simulation counts the errors of every frame, including the few whose fit is doubtful.
warnings.simplefilter("ignore", tlp.ConvergenceWarning)
frames, antennas, length, blocks, streams, pilots = 100, 4, 50, 16, 4, 4


def normal(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def error_rate(B, symbols):
    """The share of the QPSK symbols after the pilots that are nearest to another symbol."""
    return np.mean(abs(np.angle(B / symbols)[:, pilots:]) > np.pi / 4)


G, H = np.exp(2j * np.pi * rng.random((2, streams, blocks)))
levels = [-8, -6, -4, -2, 0, 2]
rates = []
for decibels in levels:
    A, F = normal(frames, antennas, streams), normal(frames, streams, streams)
    symbols = 1j ** rng.integers(4, size=(frames, length, streams))
    channel = np.einsum("nir,rk,nrs,sk->niks", A, G, F, H)
    sent = np.einsum("niks,njs->nijk", channel, symbols)
    received = sent + sent.std() * 10 ** (-decibels / 20) * normal(*sent.shape)

    known = symbols.copy()
    known[:, pilots:] = np.nan
    result = tlp.paratuck2_batch(received, streams, fixed={"G": G, "H": H, "B": known})

    # For comparison, a receiver that knows the channel solves for the symbols directly.
    equaliser = np.linalg.pinv(channel.reshape(frames, -1, streams))
    informed = (equaliser @ received.mT.reshape(frames, -1, length)).mT
    rates.append([error_rate(result.B, symbols), error_rate(informed, symbols)])
rates = np.array(rates)

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogy(levels, rates, "o-", label=["known codes and pilots", "known channel"])
ax.set(xlabel="signal-to-noise ratio, dB", ylabel="symbol error rate")
legend = ax.legend()
