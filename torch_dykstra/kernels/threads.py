"""Running a kernel on as many threads as torch is set to use.

Numba's own `parallel=True` breaks forked workers and calls from several threads, so the kernels
are serial, release the GIL, and share this pool.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

_WORTH_A_THREAD = 150e-6
_SHORT = 50e-3
"""Seconds of work that the calling thread may do without a look at Ctrl-C."""
_NEVER_STOP = np.zeros(1, np.int8)


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 64), "torch_dykstra")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def run(kernel: Callable[..., None], tasks: int, seconds: float, *arguments: Any) -> None:
    """Call `kernel(first, last, stop, *arguments)` over all tasks, of about `seconds` each.

    A kernel whose tasks can be long must give up once `stop[0]` is set.
    """
    work = tasks * seconds
    if work < 2 * _WORTH_A_THREAD:
        kernel(0, tasks, _NEVER_STOP, *arguments)
        return
    threads = min(torch.get_num_threads(), tasks, int(work / _WORTH_A_THREAD))
    stop, chunks = np.zeros(1, np.int8), iter(list(_chunks(tasks, seconds, threads)))

    def drain() -> None:
        for first, last in chunks:
            if not stop[0]:
                kernel(first, last, stop, *arguments)

    # A long task would keep this thread from seeing a signal, so it then only waits.
    joins_in = seconds < _SHORT
    helpers = [_pool.submit(drain) for _ in range(threads - joins_in)]
    try:
        if joins_in:
            drain()
        for helper in helpers:
            if not (joins_in and helper.cancel()):
                helper.result()
    finally:
        stop[0] = 1


def _chunks(tasks: int, seconds: float, threads: int) -> Iterator[tuple[int, int]]:
    """Ever smaller shares, so that the threads end together even if one starts late."""
    first = 0
    while first < tasks:
        share = (tasks - first) * seconds / (2 * threads - 1)
        size = max(1, int(min(max(share, _WORTH_A_THREAD / 2), _SHORT) / seconds))
        yield first, min(first + size, tasks)
        first += size
