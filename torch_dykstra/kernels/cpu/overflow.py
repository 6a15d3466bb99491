"""The look at a float64 answer before its cast, in a fraction of the time of a NumPy call."""

import numpy as np
from numpy import ndarray

from .jit import kernel

_LARGEST = float(np.finfo(np.float32).max)


@kernel
def fits_float32(values: ndarray) -> bool:
    fits = True
    for i in range(len(values)):
        fits &= abs(values[i]) <= _LARGEST
    return fits
