"""Repair a table of correlations that no data could have produced.

python examples/nearest_correlation.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

torch.manual_seed(0)
size = 20
data = torch.randn(size, 3) @ torch.randn(3, 30) + torch.randn(size, 30) / 2
seen = torch.rand(size, 30) < 0.6

# Each pair is estimated from the days on which both were seen, so the pairs disagree.
estimate = torch.eye(size, dtype=torch.float64)
for i, j in torch.combinations(torch.arange(size)).tolist():
    estimate[i, j] = estimate[j, i] = data[[i, j]][:, seen[i] & seen[j]].corrcoef()[0, 1]

unit_diagonal = td.Box(2 * torch.eye(size) - 1, 1.0)
repaired = td.project(estimate, td.PositiveSemidefinite(), unit_diagonal)

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for axes, name, matrix in zip(panels, ("estimate", "repaired"), (estimate, repaired), strict=False):
    spectrum = torch.linalg.eigvalsh(matrix)
    print(f"{name}: smallest eigenvalue {spectrum[0]:.1e}")
    axes.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    axes.set(title=name, xticks=[], yticks=[])
    panels[2].plot(spectrum[:-3], ".-", label=name)
panels[2].axhline(0, color="0.6", linewidth=1)
panels[2].set(title="eigenvalues but the top three", xticks=[])
panels[2].legend()
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "nearest_correlation.png")
