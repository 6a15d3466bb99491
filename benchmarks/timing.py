"""How a pass is made and timed."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from numpy.typing import ArrayLike

from benchmarks.problems import Array
from benchmarks.report import figure

T = TypeVar("T")
# One forward and one backward pass, which returns `x` and the gradient in `z`.
Pass = Callable[[], tuple[ArrayLike, ArrayLike]]

FEWEST_PASSES = 3
LONG_SECONDS = 0.3

_kept: dict[str, ProcessPoolExecutor] = {}


def torch_pass(
    layer: Callable[[torch.Tensor], torch.Tensor],
    z: Array,
    cotangent: Array,
    dtype: torch.dtype = torch.float64,
) -> Pass:
    point = torch.tensor(z, dtype=dtype).contiguous().requires_grad_()
    incoming = torch.tensor(cotangent, dtype=dtype).contiguous()

    def run() -> tuple[torch.Tensor, torch.Tensor]:
        x = layer(point)
        (gradient,) = torch.autograd.grad(x, point, incoming)
        return x.detach(), gradient

    return run


def timed(run: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    result = run()
    return result, time.perf_counter() - start


def median_seconds(run: Callable[[], object], duration: float, first: float | None = None) -> float:
    """The median time of `run`, repeated for about `duration` seconds after its first pass.

    The median discards that cold pass. `first` is its time, if the caller has already made it.
    """
    times = [timed(run)[1] if first is None else first]
    deadline = time.perf_counter() + duration
    while len(times) < FEWEST_PASSES or time.perf_counter() < deadline:
        times.append(timed(run)[1])
    return statistics.median(times)


@dataclass(frozen=True, kw_only=True)
class BesideClarabel:
    """One problem's forward times. A cliff is both far slower than Clarabel, and slow."""

    CLIFF_RATIO: ClassVar[float]
    CLIFF_SECONDS: ClassVar[float]

    seconds: float = math.nan
    clarabel_seconds: float = math.nan

    @property
    def ratio(self) -> float:
        return self.seconds / self.clarabel_seconds

    @property
    def is_cliff(self) -> bool:
        return self.ratio > self.CLIFF_RATIO and self.seconds > self.CLIFF_SECONDS

    @classmethod
    def on_cliffs(cls, outcomes: Collection["BesideClarabel"]) -> str:
        median = figure(statistics.median(each.ratio for each in outcomes))
        return (
            f"{sum(each.is_cliff for each in outcomes)} took over {cls.CLIFF_RATIO} times "
            f"Clarabel's time and over {1e3 * cls.CLIFF_SECONDS:g} ms. "
            f"The median ratio is {median}."
        )


def brief_seconds(run: Callable[[], object]) -> float:
    """The median of the fewest passes, or the time of one if that is long."""
    first = timed(run)[1]
    return first if first > LONG_SECONDS else median_seconds(run, 0, first)


def in_own_process(job: Callable[..., T], *arguments: object) -> T:
    """Run `job` in a new process, so that its thread pools and heap die with it."""
    with _new_process() as process:
        return process.submit(_with_plain_errors, job, *arguments).result()


def in_kept_process(owner: str, job: Callable[..., T], *arguments: object) -> T:
    """Run `job` in a process that sleeps between its owner's jobs, to import a peer only once."""
    process = _kept.pop(owner, None) or _new_process()
    result = process.submit(_with_plain_errors, job, *arguments).result()
    # A job that failed may have crashed the process, so only a success keeps it.
    _kept[owner] = process
    return result


def _new_process() -> ProcessPoolExecutor:
    # The fork server imports torch once and computes nothing, so each child starts fast and clean.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.workloads"])
    return ProcessPoolExecutor(1, context)


def _with_plain_errors(job: Callable[..., T], *arguments: object) -> T:
    """Not every exception survives the trip between processes, but its message does."""
    try:
        return job(*arguments)
    except Exception as error:
        raise RuntimeError(f"{type(error).__name__}: {error}") from error
