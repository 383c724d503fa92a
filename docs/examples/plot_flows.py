"""
Directed DEDICOM on simulated flows
===================================

Three groups of six offices send messages over 24 months. Messages go round mostly one way, from
group 0 to 1 to 2 and back to 0. No office writes to itself, so the diagonal is masked.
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
# Entries that are hidden from the fit pick the rank.

comparison = tlp.compare_ranks(counts, [1, 2, 3, 4, 5], tlp.dedicom, mask=mask, non_negative=True)
print(comparison)
figure = tlp.plot.ranks(comparison)

# %%
# A finds the groups, F the direction of the flow, and G each group's activity over time.

model = tlp.dedicom(counts, comparison.best, mask=mask, non_negative=True)
score = tlp.metrics.factor_match_score(truth, model)
print(f"Match with the true factors: {score:.3f}")
figure = tlp.plot.factors(model)
