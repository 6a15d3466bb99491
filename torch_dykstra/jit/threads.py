"""Running a kernel on as many threads as torch is set to use.

Numba's own `parallel=True` breaks forked workers and calls from several threads, so the kernels
are serial and release the GIL. Short jobs borrow torch's OpenMP threads where they can: those spin
for milliseconds after each operator, and would take the cores from any others.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import Any

import torch
from numpy import ndarray

from .tasks import new_queue, stop

_WORTH_A_THREAD = 50e-6
"""Seconds of work that repay waking a thread."""
_WORTH_A_CLAIM = 20e-6
"""Seconds of work that a thread claims at once, so that the queue is seldom fought over."""
_UNWATCHED = 1.5
"""Seconds that the calling thread may work, at worst, without seeing Ctrl-C."""
OVERRUN = 15.0
"""How many times its estimate a hard task may take, unless its kernel says otherwise."""
_WATCH = 0.1
"""Seconds between its checks while it waits. On Windows, a signal does not end a wait."""

Job = Callable[[], None]
_LEAST_POOL = 64
"""Threads start only as they are needed, so the pool leaves room for several callers at once."""


def run(
    kernel: Callable[..., None],
    tasks: int,
    seconds: float,
    *arguments: Any,
    most_threads: int = sys.maxsize,
    overrun: float = OVERRUN,
) -> None:
    """Call `kernel(queue, *arguments)` until all the tasks, of about `seconds` each, are done."""
    work = tasks * seconds
    if work < 2 * _WORTH_A_THREAD and work * overrun < _UNWATCHED:
        kernel(_whole_queue(tasks).copy(), *arguments)
        return
    threads = min(torch.get_num_threads(), most_threads, tasks, int(work / _WORTH_A_THREAD) or 1)
    queue = new_queue(tasks, 1 + int(_WORTH_A_CLAIM / seconds))
    job, short = partial(kernel, queue, *arguments), work * overrun < _UNWATCHED * threads
    try:
        if short and threads == 1:
            job()
        # Only the whole team, since OpenMP would end the threads that a smaller one leaves out.
        elif short and _openmp is not None and threads == torch.get_num_threads():
            _on_torch_threads(_openmp, job, threads)
        else:
            _on_own_threads(job, threads, short)
    finally:
        stop(queue)


@lru_cache(maxsize=64)
def _whole_queue(tasks: int) -> ndarray:
    """For one thread. A copy takes half the time of a new one, which shows in a small call."""
    return new_queue(tasks, tasks)


def _on_own_threads(job: Job, threads: int, joins_in: bool) -> None:
    helpers = []
    try:
        for _ in range(threads - joins_in):
            helpers.append(_pool.submit(job))
    except RuntimeError as error:
        if "cannot schedule new futures" not in str(error):
            raise
        joins_in = True  # the main thread has ended, and the pool with it
    if joins_in:
        job()
    for helper in helpers:
        if not (joins_in and helper.cancel()):
            while wait([helper], _WATCH).not_done:
                pass
            helper.result()


def _on_torch_threads(openmp: ctypes.CDLL, job: Job, threads: int) -> None:
    errors: list[BaseException] = []
    order = ctypes.py_object((job, errors))
    try:
        openmp.GOMP_parallel_start(_help, order, threads)
        job()
    finally:
        openmp.GOMP_parallel_end()
    if errors:
        raise errors[0]


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _help(order: tuple[Job, list[BaseException]]) -> None:
    job, errors = order
    try:
        job()
    except BaseException as error:  # ctypes would only print it
        errors.append(error)


def _find_openmp() -> ctypes.CDLL | None:
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel_start") else None


def _reset(openmp: ctypes.CDLL | None = None) -> None:
    """After a fork the parent's threads are gone, and OpenMP would wait for them for ever."""
    global _pool, _openmp
    _pool, _openmp = (
        ThreadPoolExecutor(max(os.cpu_count() or 1, _LEAST_POOL), "torch_dykstra"),
        openmp,
    )


_pool: ThreadPoolExecutor
_openmp: ctypes.CDLL | None
_reset(_find_openmp())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)
