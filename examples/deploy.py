"""Train a network, export it, and run it in onnxruntime: python examples/deploy.py [FOLDER]

It shares a demand among three generators, each within its capacity.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import onnxruntime
import torch
from torch import nn

import torch_dykstra as td

torch.manual_seed(0)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)


class Dispatch(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.guess = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 3))
        self.limits = td.DykstraProjection(td.Box(0.0, [0.5, 1.0, 0.8]))

    def forward(self, demand: torch.Tensor) -> torch.Tensor:
        return self.limits(self.guess(demand), td.Simplex(demand))


model, price = Dispatch(), torch.tensor([0.2, 0.6, 1.4])
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(300):
    power = model(2.3 * torch.rand(64, 1))
    optimizer.zero_grad()
    (price * power + power**2).mean().backward()
    optimizer.step()

path = folder / "dispatch.onnx"
batch = {0: torch.export.Dim("batch")}
torch.onnx.export(model.eval(), (torch.rand(2, 1),), path, dynamo=True, dynamic_shapes=[batch])

# From here on, neither PyTorch nor this package is needed.
demand = np.linspace(0, 2.5, 251, dtype=np.float32)[:, None]
(supply,) = onnxruntime.InferenceSession(path).run(None, {"demand": demand})
print(f"largest imbalance {np.nanmax(abs(supply.sum(1) - demand[:, 0])):.1e}")

figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
axes.stackplot(demand[:, 0], supply.T, labels=["cheap", "middling", "dear"])
axes.plot(demand, demand, "k--", label="demand")
axes.annotate("beyond capacity:\nNaN", (2.4, 1), rotation=90, ha="center", va="center")
axes.set(xlabel="demand", ylabel="power, from onnxruntime")
axes.legend(loc="upper left")
figure.savefig(folder / "deploy.png")
