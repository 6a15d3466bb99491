"""Recover a hidden polygon from examples of where it sends points.

python examples/learned_constraint.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_dykstra as td

torch.manual_seed(0)
hidden = td.Halfspaces([[1, 0.3], [-0.2, 1], [-1, 0.4], [-0.5, -1], [0.7, -1]], [1, 1.2, 1, 0.8, 1])
points = 2 * torch.randn(256, 2)
targets = td.project(points, hidden)

# Parameters of a set are learned like any others. These start as a small regular pentagon.
angles = torch.arange(5) * 2 * torch.pi / 5
A = nn.Parameter(torch.stack([angles.cos(), angles.sin()], -1))
layer = td.DykstraProjection(td.Halfspaces(A, nn.Parameter(torch.full((5,), 0.4))))

turn = torch.linspace(0, 2 * torch.pi, 400)
circle = 20 * torch.stack([turn.cos(), turn.sin()], -1)  # Its projection traces the boundary.
before = layer(circle).detach()

optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
losses = []
for _ in range(250):
    loss = nn.functional.mse_loss(layer(points), targets)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
print(f"loss {losses[0]:.1e} before, {losses[-1]:.1e} after")

figure, (shapes, curve) = plt.subplots(1, 2, figsize=(7.5, 3.5), layout="constrained")
shapes.fill(*td.project(circle, hidden).T, color="0.85", label="hidden")
shapes.plot(*before.T, "--", label="at first")
shapes.plot(*layer(circle).detach().T, label="learned")
shapes.set(aspect=1)
shapes.legend(fontsize=8)
curve.semilogy(losses)
curve.set(xlabel="step", ylabel="loss")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "learned_constraint.png")
