"""Cycles and time for each method on five problems, as the table in docs/methods.md.

python examples/compare_methods.py [PROBLEM ...]
"""

import statistics
import sys
import time
from typing import Any

import torch

import torch_dykstra as td

METHODS = ("auto", "dykstra", "fast_forward", "hybrid", "accelerated", "parallel", "map")
BUDGET = 2000

torch.manual_seed(0)
line_and_box = td.Box(-1.0, 1.0), td.Hyperplanes([[0.5, 1.0]], [1.0])
PROBLEMS: dict[str, tuple[torch.Tensor, tuple[td.ConvexSet, ...]]] = {
    "near": (torch.tensor([-10.0, 10.0]), line_and_box),
    "far": (torch.tensor([-1e6, 10.0]), line_and_box),
    "polyhedron": (
        2 * torch.randn(64, 20),
        (td.Box(-1.0, 1.0), td.Halfspaces(torch.randn(20, 20), 1.0)),
    ),
    "actuators": (torch.randn(10, 396), (td.Box(-1.0, 1.0), td.RateLimit(0.2, previous=0.0))),
    "correlation": (
        torch.randn(30, 30) / 2,
        (td.PositiveSemidefinite(), td.Box(2 * torch.eye(30) - 1, 1.0)),
    ),
}


def measure(problem: str, method: Any, repeats: int = 5) -> tuple[td.Result, float]:
    """The result in float64, and the median time in seconds after one call to warm up."""
    z, sets = PROBLEMS[problem]
    layer = td.DykstraProjection(*sets, method=method, max_cycles=BUDGET)
    z, times = z.double(), []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = layer.solve(z)
        times.append(time.perf_counter() - began)
    return result, statistics.median(times[1:])


def cell(result: td.Result, seconds: float) -> str:
    unfinished = (result.status == td.Status.MAX_CYCLES).any()
    milliseconds = float(f"{seconds * 1e3:.2g}")
    return f"{'over ' if unfinished else ''}{int(result.cycles.max()):,} ({milliseconds:,g} ms)"


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PROBLEMS)
    if not set(chosen) <= set(PROBLEMS):
        sys.exit(f"the problems are {', '.join(PROBLEMS)}")
    print("| Method |", " | ".join(chosen), "|\n| --- |" + " ---: |" * len(chosen))
    for method in METHODS:
        print(f'| `"{method}"` |', " | ".join(cell(*measure(p, method)) for p in chosen), "|")
