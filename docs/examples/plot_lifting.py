"""
Algorithm 1, line by line
=========================

This example applies the paper's algebraic method, which does not iterate, to a small exact tensor.
It uses the active backend, so it also runs with ``TENSORLY_BACKEND=pytorch`` or
``TENSORLY_BACKEND=jax``.
"""

from math import comb

import matplotlib.pyplot as plt
import tensorly as tl
from tensorly.tenalg import multi_mode_dot

import tensorly_paratuck as tlp
from tensorly_paratuck import lifting

R, S = 4, 3
truth = tlp.random_paratuck2((8, 7, 100), (R, S), random_state=0)
tensor = truth.to_tensor()

# %%
# Lines 2 and 3. Compress each slice to R×S, and lift it to the products of its entries. Every 2×2
# minor of F gives one quadratic equation that all the slices satisfy, so Φ has a kernel.

core, (U, V) = lifting.compress(tensor, (R, S))
phi = lifting.lift(core)
kernel = lifting.symmetric_kernel(phi, comb(R, 2) * comb(S, 2))
print("Φ is", tuple(phi.shape), "and its kernel", tuple(kernel.shape))

# %%
# Lines 4 and 5. Rearrange those equations into two matrices, P_A and P_B. The kernel of P_A is
# spanned by the outer products of each column of A with itself, and likewise for P_B and B. The
# plots of singular values show the kernels of Φ and P_A.

P_A, P_B = lifting.rearrange(kernel, (R, S))
Q_A, Q_B = lifting.symmetric_kernel(P_A, R), lifting.symmetric_kernel(P_B, S)

figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
matrices = [("Φ", phi, len(kernel)), ("$P_A$", P_A, R)]
for ax, (name, matrix, dimension) in zip(axes, matrices, strict=True):
    values = tl.to_numpy(lifting.singular_values(matrix))
    ax.semilogy(range(1, len(values) + 1), values / values[0], ".")
    ax.axvspan(len(values) - dimension + 0.5, len(values) + 0.5, color="C1", alpha=0.2)
    ax.set(title=f"{name}: a kernel of dimension {dimension}", xlabel="index")
label = axes[0].set_ylabel("relative singular value")

# %%
# Lines 6 to 9. A CP decomposition of each kernel recovers the columns of A and B. In those bases
# every slice has the form ``diag(g) F diag(h)``, so F, G and H follow from its entries.

A, B = lifting.cpd(Q_A), lifting.cpd(Q_B)
inverses = [tl.solve(M, tl.eye(len(M), **tl.context(M))) for M in (A, B)]
F, G, H = lifting.split(multi_mode_dot(core, inverses))
model = tlp.ParaTuck2Tensor((U @ A, V @ B, F, G, H))

error = tlp.metrics.relative_error(tensor, model)
match = tlp.metrics.factor_match_score(truth, model)
print(f"Relative error {error:.0e}, and a match of {match:.6f} with the true factors.")
