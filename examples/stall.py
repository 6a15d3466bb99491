"""Birgin and Raydan's stall: x stands still, far from the answer, while the increments move.

python examples/stall.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

z = torch.tensor([-49.0, 50.0], dtype=torch.float64)
sets = td.Halfspaces([[-1, -1]], [-10]), td.Box([3, 0], [10, 4])
result = td.solve(z, *sets, method="dykstra", history=True)
history = result.history
assert history is not None

cycle = torch.arange(1, len(history.x) + 1)
error = (history.x - td.project(z, *sets)).norm(dim=-1)
# Two tempting rules, both of which look at x alone.
still = history.x.diff(dim=0).norm(dim=-1) < 1e-9
naive = {"x stops moving": still, "x is still for 10 cycles": still & (still.cumsum(0) >= 10)}
stops = {rule: int(cycle[1:][met][0]) for rule, met in naive.items()}
stops['stop="increments"'] = int(result.cycles)
stops['stop="distance"'] = int(td.solve(z, *sets, method="dykstra", stop="distance").cycles)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.semilogy(cycle, error, "k", label="error ‖x - x*‖")
axes.semilogy(cycle, history.increment_change.sqrt(), "k:", label="change of the increments")
for (rule, stop), marker in zip(stops.items(), "x+os", strict=True):
    print(f"{rule:24} cycle {stop:3}, error {error[stop - 1]:.1e}")
    axes.plot(stop, error[stop - 1], marker, markersize=12, fillstyle="none", label=rule)
axes.set(xlabel="cycle", title="Where each rule stops")
axes.legend()
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "stall.png")
