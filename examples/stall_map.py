"""How long Dykstra's algorithm stalls on the line and box, from each starting point.

python examples/stall_map.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

sets = td.Box(-1.0, 1.0), td.Hyperplanes([[0.5, 1.0]], [1.0])
ticks = torch.linspace(-20, 20, 81, dtype=torch.float64)
starts = torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1)  # One batch of 81 × 81.

plain = td.solve(starts, *sets, method="dykstra", history=True)
assert plain.history is not None
path = plain.history.x
still = path.diff(dim=0).norm(dim=-1) < 1e-12
wrong = (path[1:] - plain.x).norm(dim=-1) > 1e-6
stall = (still & wrong).sum(0)
skipping = td.solve(starts, *sets, method="fast_forward")

maps = {
    "cycles spent standing still": stall,
    'all cycles, "dykstra"': plain.cycles,
    'all cycles, "fast_forward"': skipping.cycles,
}
figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharey=True)
for axes, (title, counts) in zip(panels, maps.items(), strict=True):
    print(f"{title}: up to {int(counts.max())}")
    image = axes.pcolormesh(ticks, ticks, counts, vmin=0, vmax=int(plain.cycles.max()))
    axes.fill([-1, 1, 1, -1], [-1, -1, 1, 1], fill=False, color="white")
    axes.axline((0, 1), slope=-0.5, color="white", linewidth=1)
    axes.set(title=title, aspect=1)
figure.colorbar(image)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "stall_map.png")
