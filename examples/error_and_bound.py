"""The error of each method when it is cut short, beside its proved bound.

python examples/error_and_bound.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_dykstra as td

torch.manual_seed(0)
z = 2 * torch.randn(10, 4, dtype=torch.float64)  # A plan of 10 steps for 4 actuators.
sets = td.Box(-1.0, 1.0), td.RateLimit(0.3, previous=0.0), td.Halfspaces(torch.ones(1, 4), 0.5)
exact = td.project(z, *sets)
budgets = [1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 300]
errors, bounds = {}, {}

figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
for method in ("dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map"):
    results = [td.solve(z, *sets, method=method, max_cycles=m, tol=0) for m in budgets]
    errors[method] = torch.stack([(result.x - exact).norm() for result in results])
    bounds[method] = torch.stack([result.error_bound for result in results])
    print(f"{method:13} error {errors[method][-1]:.1e}, bound {bounds[method][-1]:.1e}")
    style = "--" if method == "fast_forward" else "-"  # Without a stall it lies on "dykstra".
    (line,) = axes.loglog(budgets, errors[method], style, label=method)
    axes.loglog(budgets, bounds[method], "v", color=line.get_color(), fillstyle="none")
axes.set(xlabel="cycles", title="‖x - x*‖ (lines) and error_bound (triangles)", ylim=(1e-12, 30))
axes.legend()
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "error_and_bound.png")
