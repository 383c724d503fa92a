"""
Calibration with a restricted ParaTuck-2
========================================

In flow injection analysis, a sample passes a detector while the pH changes, so each analyte appears
in an acidic and a basic form. Each form has its own spectrum and time profile, but the two share
one concentration. Three analytes therefore give a ParaTuck-2 model of rank (3, 6).

We simulate twelve mixtures. The first five are standards, whose concentrations are known. The
model finds the concentrations of the other seven, in the same units.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_paratuck as tlp
from tensorly_paratuck.constraints import Unimodal


def peaks(axis, centres, width):
    return np.exp(-(((axis[:, None] - np.array(centres)) / width) ** 2))


rng = np.random.default_rng(0)
times, wavelengths = np.linspace(0, 90, 40), np.linspace(250, 450, 30)
concentrations = rng.uniform(0.1, 1, (12, 3))
profiles = peaks(times, [22, 50, 30, 60, 38, 68], 12)
spectra = peaks(wavelengths, [280, 340, 370, 310, 425, 395], 28).T

# F links each analyte to its two forms. G is all ones, since an analyte's concentration does not
# depend on the wavelength.
F, G = np.kron(np.eye(3), [1, 1]), np.ones((3, len(wavelengths)))
exact = tlp.paratuck2_to_tensor((concentrations, profiles, F, G, spectra))
tensor = exact + 0.01 * rng.standard_normal(exact.shape)  # samples × times × wavelengths

# %%
# NaN marks the concentrations that are unknown. The known ones set the order and the scale of the
# analytes, so the result needs no matching or regression afterwards. The two forms of an analyte
# have the same concentrations, so only the constraints can separate their profiles. That works well
# here, but a trace of one form can remain in the tail of the other.

known = concentrations.copy()
known[5:] = np.nan
model = tlp.paratuck2(
    tensor,
    rank=(3, 6),
    fixed={"A": known, "F": F, "G": G},
    non_negative=True,
    constraints={"B": Unimodal()},
)
error = abs(model.A - concentrations)[5:].max()
print(f"The largest error in the unknown concentrations is {error:.4f}.")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
axes[0].axline((0, 0), slope=1, color="0.8", zorder=0)
for r in range(3):
    color = f"C{r}"
    axes[0].plot(concentrations[5:, r], model.A[5:, r], "o", color=color, label=f"analyte {r + 1}")
    forms = sorted([2 * r, 2 * r + 1], key=lambda s: model.B[:, s].argmax())
    for s, style in zip(forms, ("-", "--"), strict=True):
        axes[1].plot(times, model.B[:, s] / model.B[:, s].max(), style, color=color)
        axes[2].plot(wavelengths, model.H[s] / model.H[s].max(), style, color=color)
axes[0].set(title="Unknown concentrations (A)", xlabel="true", ylabel="estimated")
axes[0].legend()
axes[1].set(title="Time profiles (B); basic forms dashed", xlabel="time (s)")
axes[2].set(title="Spectra (H)", xlabel="wavelength (nm)")
