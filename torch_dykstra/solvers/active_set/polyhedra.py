"""What both kernels are given."""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inline
from ...jit.door import check_dense


class Polyhedra(NamedTuple):
    """A bound with one column holds for every column."""

    matrix: ndarray
    row_lower: ndarray
    row_upper: ndarray
    lower: ndarray
    """It has no columns if there is no box, and nor has `upper`."""
    upper: ndarray
    tol: float


@inline
def check_shapes(z: ndarray, given: Polyhedra) -> None:
    bounds = (given.row_lower.shape, given.row_upper.shape, given.lower.shape, given.upper.shape)
    check_dense(z.shape, given.matrix.shape, bounds)
