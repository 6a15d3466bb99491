"""Learn to sort, through Sinkhorn's projection: python examples/permutation.py [FOLDER]

A network scores each number for each place. The layer makes the scores a soft permutation.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_dykstra as td

torch.manual_seed(0)
size = 8
sinkhorn = td.DykstraProjection(td.Simplex(), td.Simplex(dim=-2), divergence=td.KL(log_input=True))
network = nn.Sequential(nn.Linear(1, 32), nn.ReLU(), nn.Linear(32, size), sinkhorn)

unseen = torch.randn(200, size, 1)
before = network(unseen).detach()
optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
for _ in range(150):
    numbers = torch.randn(16, size, 1)
    loss = nn.functional.mse_loss(network(numbers).mT @ numbers, numbers.sort(1).values)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
after = network(unseen).detach()
ranks = unseen[..., 0].argsort().argsort()
print(f"{(after.argmax(-1) == ranks).float().mean():.0%} of unseen numbers are in their place")

figure, panels = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained", sharey=True)
for axes, title, soft in zip(panels, ["untrained", "trained"], [before, after], strict=True):
    image = axes.imshow(soft[0], vmin=0, vmax=1)
    axes.plot(ranks[0], range(size), "r.")
    axes.set(title=title, xlabel="place (the true one is dotted)")
panels[0].set_yticks(range(size), [f"{number:.2f}" for number in unseen[0, :, 0]])
figure.colorbar(image)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "permutation.png")
