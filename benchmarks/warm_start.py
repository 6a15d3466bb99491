"""What a warm start saves when `z` moves a little from one solve to the next."""

import statistics
from collections.abc import Sequence
from functools import partial

import torch

from benchmarks.measure import Run
from benchmarks.report import figure, print_heading, print_table
from benchmarks.timing import in_own_process, timed

DRIFTS = (1e-1, 1e-2, 1e-3)
SEQUENCE_LENGTH = 15


def warm_start(run: Run, names: Sequence[str]) -> None:
    print_heading("Warm starts")
    print(
        f"\nMedians over {SEQUENCE_LENGTH} forward solves in float64, in µs per sample. "
        "Between solves `z` moves by the drift times N(0, 1)."
    )
    header = ["Workload", "Drift", "Cold", "Warm", "Cold ÷ warm", "Cold cycles", "Warm cycles"]
    print_table(
        [*header, "Largest difference"],
        (in_own_process(_follow, run, name, drift) for name in names for drift in DRIFTS),
    )


def _follow(run: Run, name: str, drift: float) -> list[str]:
    workload = run.draw(name)
    layer = workload.layer()
    z = torch.tensor(workload.z)
    generator = torch.Generator().manual_seed(run.seed)
    records, differences = [], []
    with run.on_backend():
        warm = layer.solve(z)
        for _ in range(SEQUENCE_LENGTH):
            z = z + drift * torch.randn(z.shape, dtype=z.dtype, generator=generator)
            cold, cold_seconds = timed(partial(layer.solve, z))
            warm, warm_seconds = timed(partial(layer.solve, z, warm_start=warm))
            cycles = (float(result.cycles.double().mean()) for result in (cold, warm))
            records.append((1e6 * cold_seconds / len(z), 1e6 * warm_seconds / len(z), *cycles))
            differences.append((warm.x - cold.x).abs().max())
    cold_time, warm_time, *mean_cycles = map(statistics.median, zip(*records, strict=True))
    figures = map(figure, (drift, cold_time, warm_time, cold_time / warm_time, *mean_cycles))
    return [name, *figures, f"{torch.stack(differences).max():.1e}"]
