"""The checks at a kernel's door. Once inside, it follows sizes and indices without a look.

The layer has checked its sets, but an exported program calls the operators with whatever it
holds, and a tensor can be edited between the forward and the backward pass.
"""

import numpy as np
from numpy import ndarray

from .compiler import step

_MISFIT = (
    "a set's tensors do not fit each other, or z. One may have changed its shape since the "
    "forward pass, or since the program was exported"
)


def check_indices(indices: ndarray, size: int, name: str) -> None:
    """`name` is what they count: "row" or "column"."""
    # Without its sign, a negative index is larger than any other.
    if len(indices) and indices.astype(np.int64, copy=False).view(np.uint64).max() >= size:
        stray = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(
            f"a sparse matrix has an entry in {name} {stray}, but has only {size} {name}s. "
            "Its indices were edited, or loaded from a matrix of another size"
        )


@step
def check_broadcast(shape: tuple[int, ...], whole: tuple[int, ...]) -> None:
    """Any axis may have length 1."""
    for axis in range(len(shape)):
        if shape[axis] != whole[axis] and shape[axis] != 1:
            raise ValueError(_MISFIT)


@step
def check_exactly(shape: tuple[int, int], expected: tuple[int, int]) -> None:
    if shape != expected:
        raise ValueError(_MISFIT)


@step
def check_samples(shape: tuple[int, int], count: int, width: int) -> None:
    """A row for each sample, or one for all."""
    if shape[1] != width or (shape[0] != count and shape[0] != 1):
        raise ValueError(_MISFIT)


@step
def check_dense(
    z: tuple[int, int], matrix: tuple[int, int, int], bounds: tuple[tuple[int, int], ...]
) -> None:
    """The shapes of a polyhedron: the rows' two bounds, and the box's if it has any columns."""
    (count, width), height = z, matrix[1]
    check_samples((matrix[0], matrix[2]), count, width)
    for i in range(4 if bounds[2][1] or bounds[3][1] else 2):
        check_broadcast(bounds[i], (count, height if i < 2 else width))
