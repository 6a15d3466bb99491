"""A queue of numbered tasks that threads share, without the GIL."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numpy import ndarray

from .compiler import inline, intrinsic, step

_NEXT, _COUNT, _SHARE, _STOPPED = range(4)


def new_queue(count: int, share: int) -> ndarray:
    """A thread claims `share` tasks at a time."""
    return np.array((0, count, share, 0), np.int64)


def stop(queue: ndarray) -> None:
    queue[_STOPPED] = 1


@inline
def stopped(queue: ndarray) -> bool:
    """A task that can be long must give up once this is true."""
    return queue[_STOPPED] != 0


@step  # with reference counting, a generator would never let go of the queue
def claim(queue: ndarray) -> Iterator[int]:
    """The tasks that fall to this thread."""
    first = _advance(queue, queue[_SHARE])
    while first < queue[_COUNT] and not stopped(queue):
        for task in range(first, min(first + queue[_SHARE], queue[_COUNT])):  # noqa: UP028
            yield task
        first = _advance(queue, queue[_SHARE])


@intrinsic
def _advance(_: Any, queue: Any, share: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(queue)(context, builder, arguments[0]).data
        counter = builder.gep(data, [context.get_constant(types.intp, _NEXT)])
        return builder.atomic_rmw("add", counter, arguments[1], "monotonic")

    return types.int64(queue, types.int64), emit
