"""The eigenvalues of a small symmetric matrix, for which a call to LAPACK would cost more."""

import math

from ...jit.compiler import inline, step
from ...jit.pointers import Table
from ...runtime.rounding import EPS

_MOST_SWEEPS = 20
"""Convergence is quadratic, and takes about six."""
_NEGLIGIBLE = EPS / 4
"""Beside the two diagonal entries. A rotation would change neither."""


@step
def diagonalise(matrix: Table, vectors: Table, order: int) -> None:
    """By Jacobi's rotations, in place. The rows of `vectors` become the eigenvectors."""
    for i in range(order):
        for j in range(order):
            vectors[i][j] = i == j
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for p in range(order):
            for q in range(p):
                if abs(matrix[p][q]) > _NEGLIGIBLE * (abs(matrix[p][p]) + abs(matrix[q][q])):
                    _annihilate(matrix, vectors, order, p, q)
                    is_diagonal = False
        if is_diagonal:
            return


@inline
def _annihilate(matrix: Table, vectors: Table, order: int, p: int, q: int) -> None:
    """Rotate in the plane of p and q, so that the entry between them becomes 0."""
    first = matrix[p][p]
    second = matrix[q][q]
    between = matrix[p][q]
    cotangent = (second - first) / (2 * between)
    tangent = math.copysign(1 / (abs(cotangent) + math.sqrt(1 + cotangent**2)), cotangent)
    cosine = 1 / math.sqrt(1 + tangent**2)
    sine = tangent * cosine
    for j in range(order):
        a, b = matrix[p][j], matrix[q][j]
        matrix[p][j] = matrix[j][p] = cosine * a - sine * b
        matrix[q][j] = matrix[j][q] = sine * a + cosine * b
        a, b = vectors[p][j], vectors[q][j]
        vectors[p][j] = cosine * a - sine * b
        vectors[q][j] = sine * a + cosine * b
    matrix[p][p] = first - tangent * between
    matrix[q][q] = second + tangent * between
    matrix[p][q] = matrix[q][p] = 0.0
