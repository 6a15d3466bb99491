"""Each method's path to the nearest point of a line within a box.

python examples/line_and_box.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

sets = td.Box(-1.0, 1.0), td.Hyperplanes([[0.5, 1.0]], [1.0])
starts = torch.tensor([[-10.0, 10.0], [0.5, 10.0]], dtype=torch.float64)  # Both have x* = (0, 1).
results = {
    method: [td.solve(z, *sets, method=method, history=True) for z in starts]
    for method in ("dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map")
}

figure, panels = plt.subplots(2, 3, figsize=(9, 6), layout="constrained", sharex=True, sharey=True)
for axes, (method, pair) in zip(panels.flat, results.items(), strict=True):
    axes.fill([-1, 1, 1, -1], [-1, -1, 1, 1], color="0.9")
    axes.axline((0, 1), slope=-0.5, color="0.6", linewidth=1)
    for z, result, style in zip(starts, pair, ("o-", "x--"), strict=True):
        assert result.history is not None
        path = torch.cat([z[None], result.history.x])
        label = f"from ({z[0]:g}, {z[1]:g}): {int(result.cycles)} cycles"
        axes.plot(*path.T, style, markersize=4, linewidth=0.8, label=label)
        print(f"{method:13} {label}, ends at ({result.x[0]:.3f}, {result.x[1]:.3f})")
    axes.plot(0, 1, "k*", markersize=10)
    axes.set(title=method, xlim=(-1.3, 1.2), ylim=(0, 2.2), aspect=1)
    axes.legend(loc="lower left", fontsize=8)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "line_and_box.png")
