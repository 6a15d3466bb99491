"""Time and error of one contender on one workload."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

import torch_dykstra as td
from benchmarks.peers import PEER_TOLERANCE, PEERS
from benchmarks.problems import Answer
from benchmarks.timing import in_kept_process, median_seconds, timed, torch_pass
from benchmarks.workloads import CURVED, WORKLOADS, Workload

OUR_TOLERANCE = 1e-8
OUR_CURVED_TOLERANCE = 1e-6
SWEEP_SECONDS = 15

T = TypeVar("T")
Layer = Callable[[torch.Tensor], Any]


@dataclass(frozen=True)
class Run:
    """What the user asked for. `batch` and `checked` default to the workload's whole batch."""

    seed: int = 0
    peers: tuple[str, ...] = tuple(PEERS)
    patient: bool = False
    backend: str | None = None
    batch: int | None = None
    checked: int | None = None
    duration: float = 1.0
    grid: Path | None = None

    def draw(self, name: str, **sizes: int) -> Workload:
        batch = {"batch": self.batch} if self.batch and name != "single" else {}
        files = [self.grid] if name == "grid" else []
        return WORKLOADS[name](self.seed, *files, **batch | sizes)

    def on_backend(self) -> AbstractContextManager[object]:
        return td.backend(self.backend) if self.backend else nullcontext()


@dataclass(frozen=True)
class Score:
    """`error` is the largest in any entry of `x`; `gradient_error` is relative, in norm."""

    setting: str
    samples: int
    microseconds: float
    error: float
    gradient_error: float


def our_tolerance(name: str) -> float:
    return OUR_CURVED_TOLERANCE if name in CURVED else OUR_TOLERANCE


def expected(run: Run, name: str) -> Answer:
    workload = run.draw(name)
    return workload.reference(run.checked or len(workload.z))


def measure_ours(
    run: Run,
    name: str,
    answer: Answer,
    dtype: torch.dtype = torch.float64,
    backward: bool = True,
    **options: Any,
) -> Score:
    workload = run.draw(name)
    layer = workload.layer(**options).to(dtype)
    with run.on_backend():
        errors = errors_from(answer, *torch_pass(layer, workload.z, workload.cotangent, dtype)())
        microseconds = _microseconds(layer, workload, dtype, backward, run.duration)
    return Score("defaults", len(workload.z), microseconds, *errors)


def measure_clamp(run: Run, name: str, dtype: torch.dtype, backward: bool) -> float:
    """Microseconds per sample for a plain activation on the same tensor."""
    clamp = partial(torch.clamp, min=-1.0, max=1.0)
    return _microseconds(clamp, run.draw(name), dtype, backward, run.duration / 4)


def measure_eigh(run: Run, name: str) -> float:
    """Microseconds per sample for one eigendecomposition of the batch, with no backward pass."""
    return _microseconds(torch.linalg.eigh, run.draw(name), torch.float64, False, run.duration / 4)


def measure_peer(run: Run, name: str, answer: Answer, peer: str) -> Score:
    """The peer at its cheapest effort that counts, or else at its greatest."""
    efforts = PEERS[peer].efforts
    efforts = efforts[efforts.index(PEERS[peer].forms[name].first_effort) :]
    attempts = (_attempt(run, name, answer, peer, effort) for effort in efforts)
    if PEERS[peer].is_always_exact:
        scores = [attempt.score(run.duration / 2) for attempt in attempts]
        return min(scores, key=lambda score: score.microseconds)
    for attempt in attempts:
        if attempt.first.error <= PEERS[peer].tolerance:
            break
    return attempt.score(run.duration)


def sweep_peer(run: Run, name: str, answer: Answer, peer: str) -> list[Score]:
    """Every other effort, until the peer matches our accuracy, or counts and is out of time."""
    scores = []
    deadline = time.perf_counter() + (math.inf if run.patient else SWEEP_SECONDS)
    for effort in PEERS[peer].efforts[::2]:
        scores.append(_attempt(run, name, answer, peer, effort).score(run.duration))
        reached = scores[-1].error
        if reached <= OUR_TOLERANCE or (
            reached <= PEER_TOLERANCE and time.perf_counter() > deadline
        ):
            break
    return scores


def for_each_peer(
    job: Callable[[Run, str, Answer, str], T], run: Run, name: str, answer: Answer
) -> tuple[dict[str, T], list[str]]:
    """The job's result for each peer that takes the workload, or a sentence on why not."""
    results, notes = {}, []
    for peer in run.peers:
        if name not in PEERS[peer].forms:
            continue
        if reason := PEERS[peer].reason_to_skip(name, run.patient):
            notes.append(f"{peer} is skipped: {reason}.")
            continue
        try:
            results[peer] = in_kept_process(PEERS[peer].package, job, run, name, answer, peer)
        except RuntimeError as error:
            notes.append(f"{peer} failed: {error}")
    return results, notes


def _microseconds(
    layer: Layer, workload: Workload, dtype: torch.dtype, backward: bool, duration: float
) -> float:
    once: Callable[[], object] = partial(layer, torch.tensor(workload.z, dtype=dtype))
    if backward:
        once = torch_pass(layer, workload.z, workload.cotangent, dtype)
    return 1e6 * median_seconds(once, duration) / len(workload.z)


@dataclass(frozen=True)
class _Attempt:
    """A peer's pass, with the score of its first, cold call."""

    once: Callable[[], object]
    first: Score
    threads: int
    """What a serial peer's time is divided by."""

    def score(self, duration: float) -> Score:
        scale = 1e6 / self.first.samples
        seconds = median_seconds(self.once, duration, self.first.microseconds / scale)
        return replace(self.first, microseconds=seconds * scale / self.threads)


def _attempt(run: Run, name: str, answer: Answer, peer_name: str, effort: float) -> _Attempt:
    peer, workload = PEERS[peer_name], run.draw(name)
    form = peer.forms[name]
    samples = min(form.samples or len(workload.z), len(workload.z))
    passes = [peer.prepare(problems, form, effort) for problems in workload.cut(samples)]

    def once() -> list[tuple[ArrayLike, ArrayLike]]:
        return [one_piece() for one_piece in passes]

    outputs, seconds = timed(once)
    errors = errors_from(answer, *workload.join(outputs))
    setting = f"{peer.effort_name}={effort:g}"
    threads = torch.get_num_threads() if peer.is_serial else 1
    return _Attempt(once, Score(setting, samples, 1e6 * seconds / samples, *errors), threads)


def errors_from(answer: Answer, x: ArrayLike, gradient: ArrayLike) -> tuple[float, float]:
    """Over the samples that both the contender and the oracle solved."""
    x, gradient = np.asarray(x), np.asarray(gradient)
    both = slice(min(len(x), len(answer.x)))
    # At a vertex the gradient is zero, so its norm is given a floor.
    scale = max(float(np.linalg.norm(answer.gradient[both])), 1.0)
    return (
        float(np.abs(x[both] - answer.x[both]).max()),
        float(np.linalg.norm(gradient[both] - answer.gradient[both])) / scale,
    )
