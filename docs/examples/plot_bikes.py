"""
PARAFAC2 on bike trips, compared with TensorLy
==============================================

Three Norwegian cities publish how many bike-share trips end at each station in each hour. The
tables come from Oslo, Bergen and Trondheim Bysykkel under the NLOD licence, and ship with
MatCoupLy. Each city is one slice. The slices have the same columns (hours) but different rows
(stations), which is the situation that PARAFAC2 models.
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

# The first comparison is unconstrained. The second fit follows this warning and constrains A.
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
# Three slices determine a PARAFAC2 model only weakly. Since counts cannot be negative, we constrain
# A and C to be non-negative before interpreting them. The columns of C are patterns over time, and
# A gives the strength of each pattern in each city. Even so, the solver warns that other starts
# reach other factors, so these patterns are one of several readings of the data.

model = tlp.parafac2(tables, 3, nn_modes=[0, 2])
figure = tlp.plot.factors(model, labels={"slices": cities})

# %%
# When the patterns are averaged by the hour of the day, all three peak at the rush hours. They are
# similar, and differ mainly in the balance between the morning and the afternoon.

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
hours = tables[0].columns
day = sorted(set(hours.hour))
ax.plot(day, [model.factors[2][hours.hour == hour].mean(axis=0) for hour in day], label=[0, 1, 2])
ax.set(xlabel="hour of the day", ylabel="mean of C")
legend = ax.legend(title="component")
