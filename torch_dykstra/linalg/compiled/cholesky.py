"""Cholesky's factor of a small dense matrix, for which a call to LAPACK would cost more.

A matrix is anything whose `matrix[i][j]` is an entry: a `Table`, or an array. Only its lower
triangle is read. If it is not positive definite, the solution is not finite.
"""

import math

from ...jit.compiler import step
from ...jit.pointers import Pointer, Table


@step
def factorise(matrix: Table, size: int) -> None:
    """Replace the lower triangle by L, where the matrix is L Lᵀ."""
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            earlier = matrix[j]
            rest = row[j]
            for k in range(j):
                rest -= row[k] * earlier[k]
            row[j] = rest / earlier[j] if j < i else math.sqrt(rest)


@step
def solve(factor: Table, size: int, vector: Pointer) -> None:
    """Replace the vector by (L Lᵀ)⁻¹ times it."""
    for i in range(size):
        row = factor[i]
        for k in range(i):
            vector[i] -= row[k] * vector[k]
        vector[i] /= row[i]
    for i in range(size - 1, -1, -1):
        row = factor[i]
        vector[i] /= row[i]
        for k in range(i):
            vector[k] -= row[k] * vector[i]
