"""What the kernels for a lone ball or cone are given. They import this file."""

from typing import NamedTuple

from numpy import ndarray


class NormLimits(NamedTuple):
    """A copy of the set for each line. Any axis of the arrays may have length 1."""

    size: ndarray
    """`(samples, lines)`: a ball's radius, or a cone's slope."""
    center: ndarray
    """`(samples, lines, length)`."""
    is_cone: bool
    tol: float
