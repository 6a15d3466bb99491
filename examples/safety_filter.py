"""Keep robots clear of obstacles, whatever they ask for: python examples/safety_filter.py [FOLDER]

A control barrier function makes each obstacle one halfspace on the velocity.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

centers = torch.tensor([[-1.2, 0.7], [-0.6, -1.1], [1.0, 0.15]])
radii, goal, step = torch.tensor([0.6, 0.55, 0.5]), torch.tensor([3.0, 0.0]), 0.1
motors = td.DykstraProjection(td.Box(-1.0, 1.0))


def barriers(position: torch.Tensor) -> td.Halfspaces:
    """A robot may approach an obstacle no faster than twice its clearance per second."""
    toward = centers - position[:, None]
    distance = toward.norm(dim=-1)
    return td.Halfspaces(toward / distance[..., None], 2 * (distance - radii))


def drive(is_filtered: bool) -> torch.Tensor:
    path = [torch.stack([torch.full((12,), -3.0), torch.linspace(-2, 2, 12)], -1)]
    for _ in range(150):
        wish = goal - path[-1]
        wish = wish / wish.norm(dim=-1, keepdim=True).clamp(min=1)
        velocity = motors(wish, barriers(path[-1])) if is_filtered else motors(wish)
        path.append(path[-1] + step * velocity)
    return torch.stack(path)


paths = {"as commanded": drive(False), "through the filter": drive(True)}
figure, panels = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", subplot_kw={"aspect": 1})
for axes, (title, path) in zip(panels, paths.items(), strict=True):
    print(f"{title}: least clearance {(torch.cdist(path, centers) - radii).min():.3f}")
    for (x, y), radius in zip(centers.tolist(), radii.tolist(), strict=True):
        axes.add_patch(plt.Circle((x, y), radius, color="0.8"))
    axes.plot(path[..., 0], path[..., 1], color="C0", linewidth=1)
    axes.plot(*goal, "C1*", markersize=12)
    axes.set(title=title)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "safety_filter.png")
