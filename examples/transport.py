"""Entropic optimal transport, with a cap on what each route may carry.

python examples/transport.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

places = torch.linspace(0, 1, 40, dtype=torch.float64)
supply = (-((places - 0.3) ** 2) / 0.05).softmax(0)
demand = (-((places - 0.6) ** 2) / 0.08).softmax(0)
cost = (places[:, None] - places) ** 2
capacity = 0.004

marginals = td.Simplex(supply, dim=-1), td.Simplex(demand, dim=-2)
transport = td.DykstraProjection(*marginals, divergence=td.KL(log_input=True))
plans = {
    "Sinkhorn's plan": transport(-cost / 0.01),
    "with capacities": transport(-cost / 0.01, td.Box(upper=capacity)),
}

figure, panels = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained", sharey=True)
busiest = max(float(plan.max()) for plan in plans.values())
for axes, (title, plan) in zip(panels, plans.items(), strict=True):
    print(f"{title}: cost {(plan * cost).sum():.4f}, busiest route {plan.max():.4f}")
    image = axes.imshow(plan, vmin=0, vmax=busiest)
    axes.set(title=title, xlabel="destination")
panels[0].set(ylabel="source")
figure.colorbar(image)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "transport.png")
