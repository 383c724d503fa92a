"""
ParaTuck-2 on serology data
===========================

Each of 438 blood samples has a table of antibody responses: 6 antigens by 11 receptors. The data
is from Zohar et al. (Cell, 2020) and Tan et al. (Molecular Systems Biology, 2021), and ships with
TensorLy. ParaTuck-2 lets the antigens and the receptors have different numbers of components, and
F says how those interact.
"""

import numpy as np
from tensorly.datasets import load_covid19_serology

import tensorly_paratuck as tlp

data = load_covid19_serology()
status, antigens, receptors = data.ticks
tensor = np.moveaxis(data.tensor, 0, -1)  # slices go last

# Without a ridge, entries of F grow without bound on this data, and the solver warns of it.
model = tlp.paratuck2(tensor, rank=(2, 3), ridge=0.01)
print(model.report)
figure = tlp.plot.factors(model, labels={"rows": antigens, "columns": receptors, "slices": status})

# %%
# This data has many local minima that fit about equally well, so the solver warns unless a second
# start reaches the same factors. The plot shows the error at which each start ended.

print("Replicated:", model.report.replicated)
figure = tlp.plot.convergence(model)

# %%
# Two starts that agree have still seen the same data. To find out which components would appear in
# another study, ``stability`` fits random halves of the samples. Six resamples keep this example
# quick; use the default of twenty for results that you publish.

stability = tlp.stability(tensor, model, n_resamples=6)
figure = tlp.plot.stability(stability)

# %%
# The model leaves a fifth of the sum of squares unexplained, so the conditions for uniqueness
# cannot be confirmed from the data. The diagnosis lists what can be checked.

diagnosis = tlp.diagnose(tensor, model)
print(diagnosis)
