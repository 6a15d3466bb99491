"""Block-diagonal matrices, which act on a batch of vectors, with a block for each sample."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray
from scipy import sparse

Entries: TypeAlias = tuple[ndarray, ndarray, ndarray]
"""Values, rows and columns, which broadcast together."""


def times(matrix: sparse.sparray, vectors: ndarray) -> ndarray:
    return (matrix @ vectors.ravel()).reshape(len(vectors), -1)


def rows_of(matrix: sparse.csr_array) -> ndarray:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0], dtype=np.int64).repeat(np.diff(matrix.indptr))


def scaled(matrix: sparse.csr_array, rows: ndarray, columns: ndarray) -> sparse.csr_array:
    values = matrix.data * rows.ravel()[rows_of(matrix)] * columns.ravel()[matrix.indices]
    found = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    found.eliminate_zeros()
    return found


def assembled(parts: list[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    """Entries in the same place are summed."""
    if not parts:
        return sparse.csr_array(shape)
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix


def block_diagonal(parts: list[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    """The values have a batch axis. The rows, the columns and the shape are those of one block."""
    height, width = shape
    count = len(parts[0][0])
    sample = np.arange(count, dtype=np.int64)[:, None]
    shifted = [(values, i + height * sample, j + width * sample) for values, i, j in parts]
    return assembled(shifted, (count * height, count * width))


def repeated(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    values = np.broadcast_to(matrix.data, (count, matrix.nnz))
    return block_diagonal([(values, rows_of(matrix), matrix.indices)], matrix.shape)


class Block(NamedTuple):
    """What Clarabel reads of a CSC matrix. Making SciPy's would take a fifth of a small solve."""

    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]
    has_canonical_format: bool = True


def block(matrix: sparse.csc_array, sample: int, count: int) -> Block:
    height, width = matrix.shape[0] // count, matrix.shape[1] // count
    starts = matrix.indptr[sample * width : (sample + 1) * width + 1]
    entries = slice(starts[0], starts[-1])
    parts = matrix.data[entries], matrix.indices[entries] - sample * height, starts - starts[0]
    data, indices, indptr = (part.tolist() for part in parts)
    return Block(data, indices, indptr, (height, width))


def peak(vectors: ndarray) -> ndarray:
    """Each sample's largest magnitude, as a column."""
    return abs(vectors).max(1, keepdims=True, initial=0)


def power_of_two(sizes: ndarray) -> ndarray:
    """The nearest, and 1 for a size of 0."""
    return np.exp2(np.log2(np.where(sizes > 0, sizes, 1)).round())
