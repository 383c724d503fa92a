"""
Directed DEDICOM on simulated flows
===================================

Three groups of six offices exchange messages over 24 months. Most messages between groups travel
in one direction, from group 0 to 1, from 1 to 2, and from 2 back to 0. No office writes to itself,
so the diagonal of each slice is masked.
"""

import numpy as np

import tensorly_paratuck as tlp

rng, months = np.random.default_rng(0), np.arange(24)
A = np.repeat(np.eye(3), 6, axis=0) * rng.uniform(0.5, 1.5, (18, 1))
F = np.array([[30.0, 60, 5], [5, 20, 50], [40, 5, 10]])
G = np.array([1.2 + np.sin(months / 2), 0.4 + months / 16, rng.uniform(0.3, 1.6, 24)])
truth = tlp.DedicomTensor((A, F, G))
counts = rng.poisson(truth.to_tensor())
mask = np.repeat(1 - np.eye(18)[:, :, None], 24, axis=2)

# %%
# ``compare_ranks`` hides some entries from each fit, and chooses the rank that predicts them best.
# It also counts the components that recur when the data is resampled.

comparison = tlp.compare_ranks(counts, [2, 3, 4], tlp.dedicom, mask=mask, non_negative=True)
print(comparison)
figure = tlp.plot.ranks(comparison)

# %%
# A identifies the groups, and G gives each group's activity over time. F is asymmetric, and shows
# the direction of the flow. The panel below F shows each pair of groups' share of the energy.

model = tlp.dedicom(counts, comparison.best, mask=mask, non_negative=True)
score = tlp.metrics.factor_match_score(truth, model)
print(f"Match with the true factors: {score:.3f}")
figure = tlp.plot.factors(model)
