"""The cast of a float64 answer to float32, in which it may overflow."""

import numpy as np
from numpy import ndarray

from ..jit.compiler import inline, kernel
from ..status import Status


@inline
def has_overflowed(x: ndarray) -> bool:
    """Whether entries that were finite in float64 did not fit the array that they were put in."""
    fits = True
    for j in range(len(x) if x.itemsize < 8 else 0):
        fits &= abs(x[j]) < np.inf
    return not fits


@kernel
def narrow(wide: ndarray, out: ndarray, status: ndarray | None) -> None:
    """A sample that overflows is no longer `CONVERGED`."""
    for sample in range(len(wide)):
        for j in range(wide.shape[1]):
            out[sample, j] = wide[sample, j]
        if status is not None:  # noqa: SIM102 (Numba prunes only a lone test for None)
            if status[sample] == Status.CONVERGED.value and has_overflowed(out[sample]):
                status[sample] = Status.MAX_CYCLES.value
