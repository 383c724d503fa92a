"""
Decoupling a network from its Jacobians
=======================================

A function with two hidden layers has the form ``f(x) = A ψ(F φ(Bᵀx)) + c``, where φ and ψ apply a
function of one variable to each entry. Its Jacobian at input k is ``A diag(g_k) F diag(h_k) Bᵀ``,
where g and h hold the slopes of ψ and φ. The Jacobians therefore form a ParaTuck-2 tensor.

This example recovers the weights, the activations and the offset of a network from its Jacobians
and outputs. It assumes only that the activations are smooth and strictly monotonic.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
import torch
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander
from torch.nn import Linear, Sequential, Tanh

import tensorly_paratuck as tlp

torch.manual_seed(0)
network = Sequential(Linear(12, 4), Tanh(), Linear(4, 3), Tanh(), Linear(3, 6))
network = network.double().requires_grad_(False)
inputs, new_inputs = 4 * torch.rand(2, 500, 12, dtype=torch.float64) - 2
jacobians = torch.vmap(torch.func.jacrev(network))(inputs).permute(1, 2, 0)

# %%
# The weights
# -----------
# The decomposition gives the weights of all three layers, up to the order and scale of the neurons.

model = tl.decomposition.paratuck2(jacobians, rank=(3, 4))
pairs = (network[4].weight, model.A), (network[0].weight.T, model.B)
sines = [tlp.metrics.sum_squared_sines(weights, found) for weights, found in pairs]
print(f"Squared sines to the last and the first layer: {sines[0]:.0e} and {sines[1]:.0e}")

# %%
# The scale of each slice
# -----------------------
# Row s of H should be the slope of φ_s, and so a function of ``u_s = B[:, s] @ x`` alone. But a
# slice does not change if ``g_k`` is multiplied by a number and ``h_k`` is divided by it. The
# canonical form uses this freedom to rescale each slice's G against its H. Every column of H thus
# carries an unknown factor, and H as returned is **not** a function of ``Bᵀx``.
#
# The factors can be found because all rows share them. In logarithms,
# ``log |H[s, k]| = p_s(u_sk) + t_k`` for some smooth functions p_s. Subtracting the mean over s
# removes t, which leaves a linear least-squares problem for polynomials p_s.

DEGREE = 10
A, B, F, G, H = (factor.numpy() for factor in model)
X, outputs = inputs.numpy().T, network(inputs).numpy().T
U = B.T @ X

bases = np.array([chebvander(u / abs(u).max(), DEGREE) for u in U])  # S × K × terms
centring = np.eye(len(U)) - 1 / len(U)
design = np.einsum("as,skd->aksd", centring, bases).reshape(U.size, -1)
coefficients = np.linalg.lstsq(design, (centring @ np.log(abs(H))).ravel())[0]
log_slopes = np.einsum("skd,sd->sk", bases, coefficients.reshape(len(U), -1))
scales = np.sign(H[0]) * np.exp((np.log(abs(H)) - log_slopes).mean(axis=0))

figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for ax, slopes, title in zip(axes, (H, H / scales), ("H as returned", "H rescaled"), strict=True):
    ax.plot(U.T, abs(slopes.T), ".", markersize=2)
    ax.set(title=title, xlabel="input of the neuron", ylabel="slope")

# %%
# The activations and the offset
# ------------------------------
# Integrating the slopes gives the activations, one layer after the other. The network's biases and
# the constants of integration only shift the argument of the next activation, so the fitted
# activations absorb them. What remains is the offset c, which Jacobians cannot show. It comes from
# the outputs.


def integrate(arguments, slopes):
    """The activation of each neuron, from its slopes at these arguments."""
    return [Chebyshev.fit(u, h, DEGREE).integ() for u, h in zip(arguments, slopes, strict=True)]


def activate(activations, arguments):
    return np.array([activation(u) for activation, u in zip(activations, arguments, strict=True)])


def decouple(G, H):
    """The function whose neurons have these slopes at the inputs X."""
    phi = integrate(U, H)
    psi = integrate(F @ activate(phi, U), G)

    def without_offset(x):
        return A @ activate(psi, F @ activate(phi, B.T @ x))

    offset = (outputs - without_offset(X)).mean(axis=1, keepdims=True)
    return lambda x: without_offset(x) + offset


# %%
# The error on new inputs
# -----------------------
# The error is relative to the variation of the outputs. Polynomials extrapolate badly, so the
# result holds only in the region that the first inputs cover.

expected = network(new_inputs).numpy().T
variation = np.linalg.norm(expected - expected.mean(axis=1, keepdims=True))
functions = {"as returned": decouple(G, H), "rescaled": decouple(G * scales, H / scales)}
errors = {}
for name, function in functions.items():
    errors[name] = np.linalg.norm(function(new_inputs.numpy().T) - expected) / variation
    print(f"Relative error with G and H {name}: {errors[name]:.1e}")
