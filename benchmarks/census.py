"""What can be measured of the GPU routes with no GPU.

`python -m benchmarks.census` compiles each kernel for each target. With `TRITON_INTERPRET=1` it
runs each workload on a stand-in device instead, and counts its launches, copies and waits.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from copy import deepcopy
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

import torch_dykstra as td
from benchmarks.device import CYCLES, route
from benchmarks.measure import Run
from benchmarks.report import print_table
from benchmarks.stand_in import DEVICE, stand_in
from benchmarks.timing import torch_pass
from benchmarks.workloads import WORKLOADS
from torch_dykstra.runtime import backends

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
FUSED: list[tuple[str, dict[str, Any]]] = [
    ("actuators", {}),
    ("sparsemax", {}),
    ("small", {}),
    ("small", CYCLES),
]
SIZES = {"sparsemax": {"size": 1000}}
"""The benchmark's own simplex is too long for the kernel's registers."""
COUNTS = ("kernels", "launches", "copies out", "copies in", "waits")


def launches(name: str, dtype: torch.dtype, **options: Any) -> list[tuple[Any, ...]]:
    """The kernel, arguments and keywords of each launch in both passes. None of them is run."""
    workload, found = Run().draw(name, **SIZES.get(name, {})), []

    def record(kernel: Any, *arguments: Any, grid: Any, warmup: bool, **keywords: Any) -> None:
        found.append((kernel, arguments, keywords))

    layer = workload.layer(**options | {"on_failure": "ignore"}).to(dtype)
    as_on_a_gpu = patch.object(backends, "is_interpreted", lambda: True)
    with td.backend("triton"), as_on_a_gpu, patch.object(JITFunction, "run", record):
        torch_pass(layer, workload.z, workload.cotangent, dtype)()
    return found


def resources(kernel: Any, arguments: Any, keywords: Any, target: GPUTarget) -> tuple[int, int]:
    """A thread's registers, and the bytes that it spills, compiled as that launch would have."""
    card = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: target,  # It keys the cache of compiled kernels.
        get_current_stream=lambda _: None,
    )
    with patch("triton.runtime.jit.driver", SimpleNamespace(active=card)):
        code = kernel.warmup(*arguments, grid=(1,), **keywords).asm
    if target.backend == "hip":
        text, fields = code["amdgcn"], (r"\.vgpr_count:", r"\.private_segment_fixed_size:")
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(code["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            text, fields = subprocess.check_output(command, text=True), ("REG:", "STACK:")
    registers, spilt = (int(re.findall(field + r"\s*(\d+)", text)[0]) for field in fields)
    return registers, spilt


def _kernel_rows() -> Iterator[list[object]]:
    for name, options in FUSED:
        for dtype in (torch.float32, torch.float64):
            found = launches(name, dtype, **options)
            # Around the cycle stand the proof of emptiness and the backward pass, as for `small`.
            for kernel, arguments, keywords in found[1:2] if options else found:
                usage = [resources(kernel, arguments, keywords, each) for each in TARGETS.values()]
                label = f"{kernel.fn.__module__.split('.')[-1]}, {kernel.fn.__name__.strip('_')}"
                sizes = [
                    str(dtype).removeprefix("torch."),
                    keywords["LANES"],
                    keywords["num_warps"],
                ]
                yield [label, name, *sizes, *[f"{used} / {spilt}" for used, spilt in usage]]


def _workload_rows() -> Iterator[list[object]]:
    for name, options in [*FUSED, *[(each, {}) for each in WORKLOADS if (each, {}) not in FUSED]]:
        if name == "grid":
            continue
        # Only the matrix products take more steps for a larger batch.
        workload = Run(batch=None if name == "dense" else 1).draw(name)
        cells: list[int] = []
        for on_failure in ("ignore",) if options else ("ignore", "raise"):
            with stand_in() as counts:
                layer = deepcopy(workload.layer(**options | {"on_failure": on_failure})).to(DEVICE)
                with DEVICE:
                    once = torch_pass(layer, workload.z, workload.cotangent)
                taken = (
                    "gpu.dykstra"
                    if options
                    else route(workload, torch.tensor(workload.z).to(DEVICE))
                )
                once()
                counts.clear()
                once()
            cells += [counts["waits"]] if cells else [counts[each] for each in COUNTS]
        yield [name + ", 100 cycles" * bool(options), taken, *cells, *[""] * bool(options)]


if __name__ == "__main__":
    if backends.is_interpreted():
        titles = [each.capitalize() for each in COUNTS]
        print_table(["Workload", "Route", *titles, "Waits by default"], _workload_rows())
    else:
        print_table(["Kernel", "Workload", "dtype", "Lanes", "Warps", *TARGETS], _kernel_rows())
