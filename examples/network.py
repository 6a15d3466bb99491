"""Train a network whose outputs cannot leave a polygon: python examples/network.py [FOLDER]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_dykstra as td

torch.manual_seed(0)
cuts = td.Halfspaces([[1, 1], [-1, 2]], [1.0, 1.5])
limits = td.DykstraProjection(td.Box(-1.0, 1.0), cuts)
network = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 2), limits)

angle = torch.linspace(0, 2 * torch.pi, 200)
inputs = torch.stack([angle.cos(), angle.sin()], -1)
wanted = 1.1 * inputs  # Much of this circle is out of bounds.

optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
for _ in range(300):
    outputs = network(inputs)
    loss = nn.functional.mse_loss(outputs, wanted)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
print(f"loss {loss.item():.4f}, worst violation {cuts.violation(outputs).max():.1e}")

figure, axes = plt.subplots(figsize=(4, 4), layout="constrained", subplot_kw={"aspect": 1})
axes.fill([-1, 1, 1, 1 / 6, -1], [-1, -1, 0, 5 / 6, 1 / 4], color="0.9", label="allowed")
axes.plot(*wanted.T, "--", label="wanted")
axes.plot(*outputs.detach().T, label="network")
axes.legend(loc="center")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "network.png")
