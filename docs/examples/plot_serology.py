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

model = tlp.paratuck2(tensor, rank=(2, 3))
print(model.report)
figure = tlp.plot.factors(model, labels={"rows": antigens, "columns": receptors, "slices": status})

# %%
# This data has many local minima that fit about as well, so the fit warns unless another start has
# replicated it. The components on which the two starts agree have a cosine near one.

print(model.report.replicated, np.round(model.report.component_agreement, 2))
figure = tlp.plot.convergence(model)

# %%
# The model leaves a fifth of the energy unexplained, so the conditions for uniqueness cannot be
# confirmed on the data. The diagnosis says what does hold.

diagnosis = tlp.diagnose(tensor, model)
print(diagnosis)
