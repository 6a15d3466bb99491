"""Small networks that end in the layer, for the tests of PyTorch's machinery."""

import scipy.sparse
import torch
from torch import nn

import torch_dykstra as td


def random(*shape, seed=0):
    generator = torch.Generator(torch.empty(0).device).manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


class Actuators(nn.Module):
    """`extra` is the previous command."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 3, dtype=torch.float64)
        self.layer = td.DykstraProjection(td.Box(-0.9, nn.Parameter(0.7 + 0.1 * random(3))))

    def forward(self, z, extra):
        return self.layer(self.linear(z + z + z), td.RateLimit(0.6, previous=0.2 * extra))


class Polyhedron(nn.Module):
    """`extra` moves an equality."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(3, 3, dtype=torch.float64)
        rows = td.Halfspaces(nn.Parameter(random(2, 3, seed=1)), nn.Parameter(1 + 0.1 * random(2)))
        self.layer = td.DykstraProjection(td.Box(-1.0, 1.0), rows)

    def forward(self, z, extra):
        plane = td.Hyperplanes([[1.0, 0.5, -0.3]], 0.1 * extra[..., None, :1])
        return self.layer(self.linear(z + z + z), plane)


class Coupled(Actuators):
    """A sparse row beside the rate limit, and a simplex after it."""

    def __init__(self):
        super().__init__()
        self.layer.sets.append(td.Slabs(scipy.sparse.csr_array([[1.0, 0, 1]]), -0.3, 0.3))

    def forward(self, z, extra):
        return td.project(super().forward(z, extra), td.Simplex(2.0))


def inputs(batch=5):
    return random(batch, 4, 3, seed=batch), random(batch, 3, seed=1)


def value_and_gradients(function, module, batch=5):
    given = [t.requires_grad_() for t in inputs(batch)]
    x = function(*given)
    gradients = torch.autograd.grad(x, [*given, *module.parameters()], random(*x.shape, seed=7))
    assert all(gradient.any() for gradient in gradients[:2])
    return x, *gradients
