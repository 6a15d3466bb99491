"""A thread's memory, and the way from Python into either kernel."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...jit import threads
from ...jit.door import check_samples
from ...jit.references import by_address
from .interior_point import Barrier, new_barrier
from .kkt import System, new_system
from .layout import Layout
from .program import Iterate, Pattern, Programs, new_iterate, new_program
from .scaling import Units, new_units


@by_address
class Work(NamedTuple):
    system: System
    units: Units
    iterate: Iterate
    barrier: Barrier
    cycles: ndarray
    """For `Limits`."""


def check_shapes(pattern: Pattern, programs: Programs, count: int) -> None:
    widths = pattern.value_count, pattern.width, pattern.width, pattern.size, pattern.size
    for array, width in zip(programs, widths, strict=True):
        check_samples.py_func(array.shape, count, width)


def run(entry: Any, layout: Layout, count: int, factorisations: int, *arguments: Any) -> None:
    """Call `entry(queue, work, cones, *arguments)`. A sample takes about so many factorisations."""
    seconds = factorisations * layout.analysis.seconds
    most_threads = layout.analysis.copies
    threads.run(_on_thread, count, seconds, entry, layout, *arguments, most_threads=most_threads)


def _on_thread(queue: ndarray, entry: Any, layout: Layout, *arguments: Any) -> None:
    pattern, cones, analysis = layout
    work = Work(
        new_system(new_program(pattern), analysis, queue),
        new_units(pattern),
        new_iterate(pattern, analysis.dimension),
        new_barrier(pattern, analysis.dimension),
        np.zeros(1, np.int64),
    )
    entry(queue, work, cones, *arguments)
