"""
A network's weights from its Jacobians
======================================

With two hidden layers, the Jacobian at input k is ``W3 diag(g_k) W2 diag(h_k) W1``, where g and h
are the activations' slopes. So the Jacobians form a ParaTuck-2 tensor, whose shared factors are
the weights, up to scale and order.
"""

import tensorly as tl
import torch
from torch.nn import Linear, Sequential, Tanh

import tensorly_paratuck as tlp

torch.manual_seed(0)
network = Sequential(Linear(12, 4), Tanh(), Linear(4, 3), Tanh(), Linear(3, 6)).double()
inputs = 3 * torch.randn(200, 12, dtype=torch.float64)
jacobians = torch.vmap(torch.func.jacrev(network))(inputs).permute(1, 2, 0)

model = tl.decomposition.paratuck2(jacobians, rank=(3, 4))
pairs = (network[4].weight, model.A), (network[0].weight.T, model.B)
sines = [tlp.metrics.sum_squared_sines(weights.detach(), found) for weights, found in pairs]
print("Squared sines to the last and first layer:", sines)
figure = tlp.plot.factors(model)
