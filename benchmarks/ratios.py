"""Each workload beside its one rival, and the ratio of speeds that we hold ourselves to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

import torch_dykstra as td
from benchmarks.measure import (
    OUR_TOLERANCE,
    Run,
    expected,
    for_each_peer,
    measure_clamp,
    measure_eigh,
    measure_ours,
    measure_peer,
    our_tolerance,
)
from benchmarks.peers import PEERS
from benchmarks.problems import Answer
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import in_kept_process, median_seconds

MOREAU = ("moreau-active-set", "moreau-ipm")
CLAMP, EIGH = "torch.clamp", "torch.linalg.eigh"


class Target(NamedTuple):
    """We must be `ratio` times as fast as the fastest of `rivals` that counts."""

    workload: str
    rivals: tuple[str, ...]
    ratio: float
    backward: bool = True


class Rival(NamedTuple):
    name: str
    microseconds: float
    error: str = ""


TARGETS = (
    Target("actuators", MOREAU, 300),
    Target("coupled", ("pinet",), 50),
    Target("dense", ("pinet",), 10),
    Target("small", MOREAU, 30),
    Target("single", (CLAMP,), 0.5),
    Target("single", (CLAMP,), 0.1, backward=False),
    Target("sparse", MOREAU, 200),
    Target("sparsemax", ("entmax",), 2),
    Target("sinkhorn", ("sinkhorn-loop",), 3),
    Target("sinkhorn-small", ("sinkhorn-loop",), 3),
    Target("sinkhorn-peaked", ("sinkhorn-loop",), 3),
    Target("portfolio", MOREAU, 3),
    Target("turnover", MOREAU, 3),
    Target("friction", MOREAU, 3),
    Target("thrust", MOREAU, 3),
    Target("correlation", (EIGH,), 1 / 30),
    Target("correlation-large", (EIGH,), 1 / 30),
    Target("inequality", ("clarabel",), 0.2),
    Target("grid", MOREAU, 3),
)
COMPILED_METHODS = ("dykstra", "fast_forward", "hybrid")
COMPILED_RATIO = 20
CYCLES = 100

_as_ourselves = partial(in_kept_process, "torch_dykstra")


def ratios(run: Run, names: Sequence[str]) -> None:
    print_heading("Ratios")
    print("\nMicroseconds per sample, forward and backward in float64.")
    notes: list[str] = []
    header = ["Workload", "Ours", "Error", "Gradient error", "Rival", "Its time", "Its error"]
    print_table(
        [*header, "Times as fast", "Target", "Holds"],
        (_row(run, target, notes) for target in TARGETS if target.workload in names),
    )
    print_notes(notes)
    if "small" in names:
        print(f"\n{CYCLES} cycles on *small*, forward in float64, in microseconds per sample.")
        print_table(
            ["Method", "Compiled", "Torch", "Difference", "Times as fast", "Target", "Holds"],
            (_as_ourselves(_cycles_row, run, method) for method in COMPILED_METHODS),
        )


def _row(run: Run, target: Target, notes: list[str]) -> list[str]:
    name = target.workload
    label = name if target.backward else f"{name}, forward only"
    try:
        answer = _as_ourselves(expected, run, name)
        ours = _as_ourselves(measure_ours, run, name, answer, torch.float64, target.backward)
    except RuntimeError as error:
        notes.append(f"{label} failed: {error}")
        return [label, "failed", *[""] * 6, figure(target.ratio), yes_or_no(False)]
    row = [label, figure(ours.microseconds), f"{ours.error:.0e}", f"{ours.gradient_error:.0e}"]
    rival = _rival(run, target, answer, notes)
    if rival is None:
        return [*row, "none", "", "", "", figure(target.ratio), "unknown"]
    ratio = rival.microseconds / ours.microseconds
    holds = yes_or_no(ratio >= target.ratio and ours.error <= our_tolerance(name))
    row += [rival.name, figure(rival.microseconds), rival.error]
    return [*row, figure(ratio), figure(target.ratio), holds]


def _rival(run: Run, target: Target, answer: Answer, notes: list[str]) -> Rival | None:
    name = target.workload
    if CLAMP in target.rivals:
        return Rival(CLAMP, _as_ourselves(measure_clamp, run, name, torch.float64, target.backward))
    if EIGH in target.rivals:
        return Rival(EIGH, _as_ourselves(measure_eigh, run, name))
    run = replace(run, peers=tuple(peer for peer in target.rivals if peer in run.peers))
    scores, reasons = for_each_peer(measure_peer, run, name, answer)
    notes += [f"{name}: {reason}" for reason in reasons]
    counting = [peer for peer in scores if scores[peer].error <= PEERS[peer].tolerance]
    if not scores:
        return None
    best = min(counting or scores, key=lambda peer: scores[peer].microseconds)
    if not counting:
        notes.append(f"{name}: {best} is timed at its greatest effort, which is not enough.")
    return Rival(best, scores[best].microseconds, f"{scores[best].error:.0e}")


def _cycles_row(run: Run, method: str) -> list[str]:
    workload = run.draw("small")
    layer = workload.layer(method=method, tol=0, max_cycles=CYCLES, on_failure="ignore")
    once = partial(layer, torch.tensor(workload.z))
    points, times = [], []
    for backend in ("auto", "torch"):
        with td.backend(backend):
            points.append(once())
            times.append(1e6 * median_seconds(once, run.duration) / len(workload.z))
    difference, ratio = float((points[0] - points[1]).abs().max()), times[1] / times[0]
    holds = yes_or_no(ratio >= COMPILED_RATIO and difference <= OUR_TOLERANCE)
    row = [method, *map(figure, times), f"{difference:.0e}"]
    return [*row, figure(ratio), figure(COMPILED_RATIO), holds]
