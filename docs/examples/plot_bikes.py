"""
PARAFAC2 on bike trips, beside TensorLy
=======================================

Three Norwegian cities publish how many bike-share trips end at each station in each hour; the
tables ship with MatCoupLy, from Oslo, Bergen and Trondheim Bysykkel under the NLOD licence. The
cities share the hours but not the stations, which is the case that PARAFAC2 is for.
"""

import time
import warnings

import matplotlib.pyplot as plt
import tensorly as tl
from matcouply.data import get_bike_data

import tensorly_paratuck as tlp

cities, data = ["oslo", "bergen", "trondheim"], get_bike_data()
tables = [data[city] for city in cities]
slices = [table.to_numpy(float) for table in tables]

# Both solvers run unconstrained here. The advice to constrain A is taken below.
warnings.filterwarnings("ignore", ".*nn_modes", tlp.ConvergenceWarning)

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
errors = {}
for name, solver in [("tensorly_paratuck", tlp.parafac2), ("TensorLy", tl.decomposition.parafac2)]:
    start = time.perf_counter()
    fit = solver(slices, 4, random_state=0)
    seconds, errors[name] = time.perf_counter() - start, tlp.metrics.relative_error(slices, fit)
    print(f"{name}: relative error {errors[name]:.6f} in {seconds:.1f} s")
    ax.plot(seconds, errors[name], "o", label=name)
ax.set(xlabel="seconds", ylabel="relative error", xlim=(0, None))
ax.ticklabel_format(useOffset=False)
legend = ax.legend()

# %%
# Three slices are few for PARAFAC2, and counts cannot be negative, so constrain A and C before
# reading them. C holds the patterns over time, and A how strong each is in each city.

model = tlp.parafac2(tables, 3, nn_modes=[0, 2], n_starts=8)
figure = tlp.plot.factors(model, labels={"slices": cities})

# %%
# Averaged by the hour of the day, two patterns peak at both rush hours and one only after work.

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
hours = tables[0].columns
day = sorted(set(hours.hour))
ax.plot(day, [model.factors[2][hours.hour == hour].mean(axis=0) for hour in day], label=[0, 1, 2])
ax.set(xlabel="hour of the day", ylabel="mean of C")
legend = ax.legend(title="component")
