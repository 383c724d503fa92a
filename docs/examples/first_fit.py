"""Recover exact factors without iterating, and then fit real data."""

import numpy as np
import tensorly as tl
from tensorly.datasets import load_covid19_serology

import tensorly_paratuck as tlp

truth = tlp.random_paratuck2((10, 10, 100), rank=(4, 4), random_state=0)
exact = tl.decomposition.paratuck2(truth.to_tensor(), (4, 4), init="algebraic", n_iter_max=0)
print(exact, exact.report, sep="\n")
print(f"Match with the true factors: {tlp.metrics.factor_match_score(truth, exact):.6f}\n")

# This data has many local minima, so the report says whether another start found the same factors.
# The ridge keeps F bounded.
serology = np.moveaxis(load_covid19_serology().tensor, 0, -1)  # one slice per blood sample
model = tl.decomposition.paratuck2(serology, rank=(2, 3), ridge=0.01)
print(f"COVID-19 serology: {model}", model.report, sep="\n")
