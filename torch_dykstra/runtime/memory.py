"""How much memory this process may use."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

_CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE = 2**22
"""Bytes for a thread that are not worth the time that it takes to read the limit."""


def room_for(size: int, subject: str, remedy: str) -> int:
    """How many threads may each take `size` bytes. Raises MemoryError if none may."""
    if size < _NEGLIGIBLE:
        return sys.maxsize
    return 1 + int(spare_memory(size, subject, remedy) // size)


def spare_memory(needed: float, subject: str, remedy: str) -> float:
    """The bytes that are left beside those `needed`. Raises MemoryError if there are none."""
    limit = min(memory_limit(), sys.maxsize)
    if needed > limit:
        raise MemoryError(
            f"{subject} would take {needed / 2**30:,.1f} GiB to solve, "
            f"but this process has {round(limit / 2**30, 1):,g} GiB. {remedy}"
        )
    return limit - needed


def memory_limit() -> float:
    """The machine's memory, or the share that a container or `ulimit -v` allows, in bytes."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows fails an allocation that is too large
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        limits += [address_space] if address_space != resource.RLIM_INFINITY else []
    for name in _CONTROL_GROUPS:
        with suppress(OSError, ValueError):  # a group with no limit says "max"
            limits.append(int(Path(name).read_text()))
    return min(limits)
