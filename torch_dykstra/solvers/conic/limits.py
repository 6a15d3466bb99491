"""How well, and for how long, a sample is to be solved."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import step
from ...jit.tasks import stopped


class Limits(NamedTuple):
    tol: float
    precision: float
    """Of the caller's tensors."""
    cycles: ndarray
    """One number: the factorisations that the sample has left."""
    queue: ndarray


@step
def spend_cycle(limits: Limits) -> bool:
    """Whether there was one to spend, and the call has not been interrupted."""
    is_allowed = limits.cycles[0] > 0 and not stopped(limits.queue)
    limits.cycles[0] -= is_allowed
    return is_allowed
