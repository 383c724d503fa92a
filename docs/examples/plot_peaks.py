"""
Overlapping peaks, compared with MatCoupLy
==========================================

In this simulated chromatography experiment, three compounds elute close together, and their peaks
shift from run to run. PARAFAC2 gives each run its own elution profiles, while the spectra are
shared. Constraining the profiles to be non-negative lets us read them as chromatograms.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from matcouply.decomposition import parafac2_aoadmm

import tensorly_paratuck as tlp

rng = np.random.default_rng(0)
spectra, amounts = rng.random((30, 3)) ** 3, rng.uniform(0.3, 1.5, (15, 3))
centres = np.array([22, 30, 38]) + rng.uniform(-5, 5, (15, 1, 1))
peaks = np.exp(-(((np.arange(60)[:, None] - centres) / 5) ** 2))
runs = list(peaks * amounts[:, None] @ spectra.T + 0.02 * rng.standard_normal((15, 60, 30)))

start = time.perf_counter()
model = tlp.parafac2(runs, 3, nn_modes=[0, 2], profiles="non_negative")
middle = time.perf_counter()
_, (_, theirs, _) = parafac2_aoadmm(runs, 3, non_negative=True, random_state=0)
end = time.perf_counter()

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained", sharey=True)
titles = "Truth", f"tensorly_paratuck, {middle - start:.1f} s", f"MatCoupLy, {end - middle:.1f} s"
for ax, title, first in zip(axes, titles, (peaks[0], model.profiles[0], theirs[0]), strict=True):
    ax.plot(first / first.max(axis=0))
    ax.set(title=title, xlabel="retention time")

cosines = (spectra / np.linalg.norm(spectra, axis=0)).T @ model.factors[2]
match = cosines.max(axis=1).min()
print(f"The worst spectrum has a cosine of {match:.3f} with the truth.")

# %%
# The next figure shows the mixed signal of four runs, and the profiles, spectra and amounts that
# the model separates it into.

overview, axes = plt.subplots(1, 4, figsize=(10, 2.4), layout="constrained")
A, _, C = model.factors
for k in range(4):
    signal = runs[k].sum(axis=1)
    axes[0].plot(signal / signal.max() - 1.2 * k, color="0.25")
    axes[1].set_prop_cycle(None)
    axes[1].plot(model.profiles[k] / model.profiles[k].max() - 1.2 * k)
for r in range(3):
    axes[2].bar(range(30), C[:, r] / C.max(), bottom=-1.2 * r)
    axes[3].bar(range(15), A[:, r] / A.max(), bottom=-1.2 * r)
axes[0].set(title="Data: mixed peaks that shift", xlabel="retention time")
axes[1].set(title="PARAFAC2: profiles", xlabel="retention time")
axes[2].set(title="shared spectra", xlabel="channel")
axes[3].set(title="amounts", xlabel="run", xticks=[0, 5, 10])
for ax in axes:
    ax.set_yticks([])
    ax.spines[["top", "right", "left"]].set_visible(False)
