"""The projection Π onto the semidefinite cone, and its Jacobian, for one small matrix."""

import math
from typing import NamedTuple

from ...jit.compiler import inline, step
from ...jit.pointers import Pointer, Table, as_table
from ...linalg.compiled.symmetric import diagonalise


class Spectrum(NamedTuple):
    """Of a matrix's symmetric part."""

    order: int
    values: Table
    """On the diagonal."""
    vectors: Table


@step
def remove_cone_part(entries: Pointer, spectrum: Spectrum) -> None:
    """Replace W by W - Π(W): its skew part and its negative eigenvalues. It fills `spectrum`."""
    order, values, vectors = spectrum
    matrix = as_table(entries, order)
    for p in range(order):
        for q in range(p + 1):
            below, above = matrix[p][q] / 2, matrix[q][p] / 2
            values[p][q] = values[q][p] = below + above
            matrix[p][q] = below - above
            matrix[q][p] = above - below
    diagonalise(values, vectors, order)
    for e in range(order):
        if values[e][e] < 0:
            for p in range(order):
                for q in range(order):
                    matrix[p][q] += values[e][e] * vectors[e][p] * vectors[e][q]


@step
def write_root(entries: Pointer, spectrum: Spectrum, root: Pointer, scratch: Pointer) -> None:
    """The root of `I - Π'` applied to a matrix, in the basis of the eigenvectors."""
    order, values, vectors = spectrum
    matrix = as_table(entries, order)
    half = as_table(scratch, order)
    result = as_table(root, order)
    for e in range(order):
        for q in range(order):
            total = 0.0
            for p in range(order):
                total += vectors[e][p] * matrix[p][q]
            half[e][q] = total
    for e in range(order):
        for f in range(e + 1):
            below = above = 0.0
            for q in range(order):
                below += half[e][q] * vectors[f][q]
                above += half[f][q] * vectors[e][q]
            symmetric = math.sqrt(_share_outside(values[e][e], values[f][f])) * (below + above) / 2
            skew = (below - above) / 2
            result[e][f] = symmetric + skew
            result[f][e] = symmetric - skew


@inline
def _share_outside(first: float, second: float) -> float:
    """The eigenvalue of `I - Π'` for two of the matrix's: a divided difference of min(λ, 0)."""
    outside = -min(first, 0.0) - min(second, 0.0)
    return outside / (abs(first) + abs(second)) if outside > 0 else 0.0
