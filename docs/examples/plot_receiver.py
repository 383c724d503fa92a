"""
A semi-blind receiver
=====================

Four streams of 60 QPSK symbols are spread over three antennas in 12 blocks, and reach six receive
antennas. Block k is ``channel @ diag(G[:, k]) @ F @ diag(H[:, k]) @ symbols.T``. The receiver
knows the codes F, G and H, but neither the channel nor the symbols.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_paratuck as tlp

rng = np.random.default_rng(0)


def gaussian(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


shapes = {"F": (3, 4), "G": (3, 12), "H": (4, 12)}
codes = {name: np.exp(2j * np.pi * rng.random(shape)) for name, shape in shapes.items()}
channel, symbols = gaussian(6, 3), 1j ** rng.integers(4, size=(60, 4))
clean = tlp.paratuck2_to_tensor((channel, symbols, *codes.values()))
received = clean + clean.std() * gaussian(*clean.shape)  # as much noise as signal

model = tlp.paratuck2(received, fixed=codes)

# %%
# With the codes fixed, one complex gain is all that stays ambiguous. A single pilot symbol per
# stream settles it.

gain = np.vdot(symbols[0], model.B[0]) / 4
estimates = model.B / gain
decided = 1j ** np.round(np.angle(estimates) / (np.pi / 2))
mistakes = int((abs(decided - symbols) > 0.5).sum())
print(f"{mistakes} of {symbols.size} symbols are wrong")

figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, points, title in zip(
    axes, [received[0], estimates], ["Antenna 0", "Estimated symbols"], strict=True
):
    ax.plot(points.real.ravel(), points.imag.ravel(), ".", markersize=4)
    ax.set(title=title, xlabel="in phase", ylabel="quadrature")
    ax.axis("equal")
