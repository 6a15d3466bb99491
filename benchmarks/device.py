"""Each route on a device: checked against the CPU, and timed beside the peers that run there."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.measure import Run, Score, errors_from, for_each_peer, our_tolerance
from benchmarks.peers import PEERS
from benchmarks.problems import Answer
from benchmarks.report import figure, print_heading, print_notes, print_table, yes_or_no
from benchmarks.timing import Pass, median_seconds, torch_pass
from benchmarks.workloads import Workload
from torch_dykstra.calls.call import Call
from torch_dykstra.runtime.backends import has_float64
from torch_dykstra.solvers import table

CPU = torch.device("cpu")
DEVICE_PEERS = ("moreau-ipm", "qpth", "pinet", "entmax", "sinkhorn-loop")
CYCLES: dict[str, Any] = {"method": "dykstra", "tol": 0, "max_cycles": 100, "on_failure": "ignore"}
"""The textbook cycle has a kernel of its own, which is run on `small`."""
FLOAT32_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 1e-2
HEADER = ("Layer", "Setting", "µs per sample", "Error", "Gradient's error", "Matches the CPU")


def on_device(run: Run, names: Sequence[str], device: torch.device) -> None:
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"\nOn {label}. Times are for both passes, and errors are against the CPU in float64.")
    for name in names:
        print_heading(name)
        workload, notes = run.draw(name), list[str]()
        print_table(HEADER, _rows(run, name, workload, device, notes))
        print_notes(notes)


def usable_device(text: str) -> torch.device:
    """The value of `--device`."""
    try:
        return torch.zeros(1, device=text).cpu().new_empty(1, device=text).device
    except (AssertionError, ImportError, RuntimeError) as error:
        message = f"got {text!r}, expected a device that this machine has, such as cuda or mps"
        raise argparse.ArgumentTypeError(message) from error


def route(workload: Workload, z: torch.Tensor) -> str:
    """The first solver that the workload goes to."""
    problem = Call(z, tuple(workload.sets), workload.divergence).problem()
    return table.first(problem.with_one_batch_axis())[0].name


def _rows(
    run: Run, name: str, workload: Workload, device: torch.device, notes: list[str]
) -> Iterator[Sequence[str]]:
    for options in [CYCLES, {}] if name == "small" else [{}]:
        once = _pass(workload, CPU, torch.float64, options)
        answer = Answer(*map(np.asarray, once()))
        microseconds = 1e6 * median_seconds(once, run.duration) / len(workload.z)
        cycles = ", 100 cycles" if options else ""
        yield "ours, CPU", f"float64{cycles}", figure(microseconds), "", "", ""
        for dtype in (torch.float32, torch.float64)[: 1 + has_float64(device)]:
            with run.on_backend():
                once = _pass(workload, device, dtype, options)
                score = _score(_on_host(once()), once, answer, device, run)
                z = torch.tensor(workload.z, dtype=dtype).to(device)
                taken = "method=dykstra" if options else route(workload, z)
            allowed = our_tolerance(name) if dtype == torch.float64 else FLOAT32_TOLERANCE
            allowed *= max(1, np.abs(answer.x).max())
            matches = score.error <= allowed and score.gradient_error <= GRADIENT_TOLERANCE
            setting = f"{str(dtype).removeprefix('torch.')}{cycles}"
            yield f"ours, {taken}", setting, *_cells(score), yes_or_no(matches)
    peers = tuple(peer for peer in run.peers if peer in DEVICE_PEERS)
    scores, failures = for_each_peer(
        partial(_peer, device), replace(run, peers=peers), name, answer
    )
    notes += failures
    for peer, score in scores.items():
        yield peer, score.setting, *_cells(score), ""


def _pass(workload: Workload, device: torch.device, dtype: torch.dtype, options: Any) -> Pass:
    layer = deepcopy(workload.layer(**options)).to(device, dtype)
    with device:
        return torch_pass(layer, workload.z, workload.cotangent, dtype)


def _peer(device: torch.device, run: Run, name: str, answer: Answer, peer_name: str) -> Score:
    """At its cheapest effort that counts, on the whole batch, which a device is there for."""
    peer, workload = PEERS[peer_name], run.draw(name)
    form = peer.forms[name]
    with device:
        for effort in peer.efforts[peer.efforts.index(form.first_effort) :]:
            passes = [peer.prepare(each, form, effort) for each in workload.cut(len(workload.z))]
            found = workload.join([_on_host(once()) for once in passes])
            if errors_from(answer, *found)[0] <= peer.tolerance:
                break
        score = _score(found, lambda: [once() for once in passes], answer, device, run)
    return replace(score, setting=f"{peer.effort_name}={effort:g}")


def _score(
    found: Any, once: Callable[[], object], answer: Answer, device: torch.device, run: Run
) -> Score:
    def finished() -> None:
        once()
        if device.type in ("cuda", "mps", "xpu"):
            torch.accelerator.synchronize(device)

    microseconds = 1e6 * median_seconds(finished, run.duration) / len(answer.x)
    return Score("", len(answer.x), microseconds, *errors_from(answer, *found))


def _on_host(arrays: Sequence[Any]) -> Any:
    return [each.cpu() if isinstance(each, torch.Tensor) else each for each in arrays]


def _cells(score: Score) -> tuple[str, str, str]:
    return figure(score.microseconds), f"{score.error:.0e}", f"{score.gradient_error:.0e}"
