"""How time and memory grow with the problem, and what a new process pays before its answer."""

import ctypes
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.measure import Run
from benchmarks.report import figure, print_heading, print_table, yes_or_no
from benchmarks.timing import in_own_process, median_seconds, timed, torch_pass

FACTOR = 10
IMPORT_LIMIT_SECONDS = 2
PROJECT_ONCE = """
import sys, torch, torch_dykstra
layer, z = torch.load(sys.argv[1], weights_only=False)
layer(z)
"""


@dataclass(frozen=True)
class Growth:
    """A size of a workload, or its cycle count, and the most that ten times as much may cost."""

    workload: str
    quantity: str
    start: int
    time_limit: float = 13
    memory_limit: float = 13


GROWTHS = (
    Growth("actuators", "batch", 64),
    Growth("actuators", "width", 396),
    Growth("actuators", "steps", 100, time_limit=20, memory_limit=20),
    # Memory should not grow at all. The limit leaves room for the allocator's noise.
    Growth("actuators", "cycles", 10, memory_limit=1.5),
    Growth("coupled", "batch", 64),
    Growth("dense", "batch", 1024),
    Growth("small", "batch", 4096),
    Growth("sparse", "batch", 8),
    Growth("sparse", "size", 10_000),
)


def growth(run: Run, names: Sequence[str]) -> None:
    print_heading("Growth")
    print("\nForward and backward in float64. Memory is the rise in the resident peak.")
    print_table(
        ["Workload", "Change", "ms", "Ratio", "Limit", "MB", "Ratio", "Limit", "Holds"],
        (_growth_row(run, case) for case in GROWTHS if case.workload in names),
    )


def start_up(run: Run, names: Sequence[str]) -> None:
    print_heading("Start-up")
    bare = median_seconds(partial(_python, "import torch"), duration=0)
    print(
        "\nSeconds for a new process to import the package and project one sample, beyond the "
        f"{figure(bare)} s that importing torch takes."
    )
    print_table(
        ["Workload", "Compiling", "Cached", "Limit", "Holds"],
        (_start_up_row(run, name, bare) for name in names),
    )


def cost(run: Run, case: Growth, amount: int) -> tuple[float, float]:
    """The milliseconds and megabytes of a pass."""
    sizes = {case.quantity: amount}
    options: dict[str, Any] = {}
    if case.quantity == "cycles":
        sizes = {}
        options = {"method": "dykstra", "tol": 0, "max_cycles": amount, "on_failure": "ignore"}
    workload = run.draw(case.workload, **sizes)
    layer = workload.layer(**options)
    once = torch_pass(layer, workload.z, workload.cotangent)
    with run.on_backend():
        milliseconds = 1e3 * median_seconds(once, run.duration)
        # Hand freed pages back, or the pass would reuse them unseen. Then reset the peak.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _peak_megabytes()
        once()
    return milliseconds, _peak_megabytes() - before


def _growth_row(run: Run, case: Growth) -> list[object]:
    amounts = case.start, FACTOR * case.start
    times, memories = zip(*(in_own_process(cost, run, case, n) for n in amounts), strict=True)
    row: list[object] = [case.workload, f"{case.quantity} {amounts[0]:,} to {amounts[1]:,}"]
    holds = True
    for (before, after), limit in ((times, case.time_limit), (memories, case.memory_limit)):
        ratio = figure(after / before) if before else "too small to measure"
        row += [f"{figure(before)} to {figure(after)}", ratio, limit]
        holds &= after <= limit * before
    return [*row, yes_or_no(holds)]


def _start_up_row(run: Run, name: str, bare: float) -> list[object]:
    workload = run.draw(name, batch=1)
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder, "arguments.pt")
        torch.save((workload.layer(), torch.tensor(workload.z)), arguments)
        environment = {"NUMBA_CACHE_DIR": folder, "TORCH_DYKSTRA_BACKEND": run.backend or "auto"}
        start = partial(_python, PROJECT_ONCE, str(arguments), **environment)
        compiling = timed(start)[1] - bare
        cached = median_seconds(start, duration=0) - bare
    holds = yes_or_no(cached <= IMPORT_LIMIT_SECONDS)
    return [name, figure(compiling), figure(cached), IMPORT_LIMIT_SECONDS, holds]


def _python(*code_and_arguments: str, **environment: str) -> None:
    command = [sys.executable, "-c", *code_and_arguments]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=os.environ | environment, check=True)


def _peak_megabytes() -> float:
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6
