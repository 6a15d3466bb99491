"""A batch of problems in Clarabel's form."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from ..conic.curved_sets import VAST
from ..conic.lifting import Lifting
from ..conic.program import Programs
from .blocks import assembled, block_diagonal, repeated, scaled, times
from .cones import Cones, triangle

SMALL = 1000
"""With no more entries and rows than this, even a dense factor takes little memory or time."""


class Point(NamedTuple):
    x: ndarray
    y: ndarray
    s: ndarray


class Program(NamedTuple):
    """Minimise `½ xᵀP x + qᵀx + Σ entropy (x log x - x)`, with `s = b - A x` in the cones.

    Vectors have a batch axis. The matrices are block diagonal, with a block for each sample.
    """

    P: sparse.csr_array
    q: ndarray
    entropy: ndarray
    A: sparse.csr_array
    b: ndarray
    cones: Cones

    def widened(self, sizes: ndarray, widening: ndarray) -> "Program":
        """Each constraint by `widening` of its terms, at an `x` whose entries have these sizes."""
        terms = self.cones.largest(times(abs(self.A), sizes) + abs(self.b))
        return self._replace(b=self.b + widening * terms * self.cones.identity())


def program_of(
    lifting: Lifting, programs: Programs, z: ndarray, slack: float, as_slabs: bool
) -> tuple[Program, sparse.csr_array]:
    """Also returns the matrix that picks Clarabel's rows from the lifted entries and rows.

    A row that only other samples have is left empty, so that all have the same cones. So is a ball
    of infinite radius. `as_slabs` writes each equality as two inequalities, to be widened.
    """
    count, width = z.shape
    values, weights, linear, lower, upper = (
        np.broadcast_to(each, (count, each.shape[1])) for each in programs
    )
    rows, columns = lifting.indices
    entries = np.arange(width, dtype=np.int64)
    hessian, matrix = ((values[:, m], rows[m], columns[m]) for m in (rows < width, rows >= width))
    P = block_diagonal([hessian, (weights, entries, entries)], (width, width))
    stacked = block_diagonal([matrix, (np.ones(z.shape), entries, entries)], (lifting.size, width))

    first_matrix = lifting.size - sum(order**2 for order in lifting.matrices)
    symmetric, skew = _matrix_parts(lifting.matrices, first_matrix, lifting.size)
    identity = sparse.eye_array(lifting.size, format="csr")
    is_equality = lower >= upper
    is_equality[:, width:] &= not as_slabs
    equalities = [
        _picked(identity, upper, is_equality),
        _picked(skew, lower, _is_skewed(skew, stacked, lower, slack)),
    ]
    # A cone's rows are among those with a lower bound, and come last there.
    inequalities = [
        _picked(identity, upper, ~is_equality & (upper < np.inf)),
        _picked(-identity, lower, (~is_equality & (lower > -np.inf))[:, :first_matrix]),
    ]
    matrices = _picked(-symmetric, lower, np.ones((count, symmetric.shape[0]), bool))
    zero = sum(each.b.shape[1] for each in equalities)
    nonnegative = sum(each.b.shape[1] for each in inequalities) - sum(lifting.cones)
    cones = Cones(zero, nonnegative, lifting.cones, lifting.matrices)

    picker, b, is_live = _joined([*equalities, *inequalities, matrices])
    is_live &= cones.largest(np.where(is_live, b, 0)) != VAST
    A = scaled(repeated(picker, count) @ stacked, is_live, np.ones(z.shape))
    b = np.where(is_live, b, cones.identity())
    return Program(P, linear - times(P, z), np.zeros(z.shape), A, b, cones), picker


class _Rows(NamedTuple):
    """Some of Clarabel's."""

    picker: sparse.csr_array
    b: ndarray
    is_live: ndarray
    """For each sample."""


def _picked(candidates: sparse.csr_array, bounds: ndarray, is_wanted: ndarray) -> _Rows:
    """The candidates that any sample wants."""
    wanted = np.flatnonzero(is_wanted.any(0))
    picker = candidates[wanted]
    return _Rows(picker, (picker @ bounds.T).T, is_wanted[:, wanted])


def _joined(parts: list[_Rows]) -> _Rows:
    pickers, b, is_live = zip(*parts, strict=True)
    return _Rows(sparse.vstack(pickers, format="csr"), np.hstack(b), np.hstack(is_live))


def with_entropy(program: Program, logits: ndarray, is_zero: ndarray) -> Program:
    """The divergence from `exp(logits)` as the objective. Entries held at 0 leave the rows."""
    padding = [(0, 0), (0, program.q.shape[1] - logits.shape[1])]
    entropy, q = np.pad(1.0 * ~is_zero, padding), np.pad(np.where(is_zero, 0, -logits), padding)
    idle = np.pad(is_zero, padding)
    P = sparse.diags_array(1.0 * idle.ravel(), format="csr")
    A = scaled(program.A, np.ones(program.b.shape), ~idle)
    # A row that is left as 0 ≤ 0 has no interior.
    is_void = (np.diff(A.indptr) == 0).reshape(program.b.shape) & (program.b == 0)
    is_void[:, : program.cones.zero] = is_void[:, program.cones.linear :] = False
    return program._replace(P=P, q=q, entropy=entropy, A=A, b=program.b + is_void)


def _matrix_parts(orders: tuple[int, ...], start: int, size: int) -> list[sparse.csr_array]:
    """From the matrices' entries: the triangles of their symmetric and their skew parts."""
    here, mirrored, factors = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
    triangles = {order: triangle(order) for order in set(orders)}
    for order in orders:
        i, j, scales = triangles[order]
        here.append(start + i * order + j)
        mirrored.append(start + j * order + i)
        factors.append(scales / 2)
        start += order**2
    first, second, halves = np.hstack(here), np.hstack(mirrored), np.hstack(factors)
    rows = np.arange(len(first), dtype=np.int64)
    parts = [[(halves, rows, first), (sign * halves, rows, second)] for sign in (1, -1)]
    return [assembled(part, (len(rows), size)) for part in parts]


def _is_skewed(
    skew: sparse.csr_array, stacked: sparse.csr_array, offsets: ndarray, slack: float
) -> ndarray:
    """Which entries could differ from their mirror images by more than rounding."""
    count = len(offsets)
    used = np.unique(skew.indices)
    if not len(used):
        return np.zeros((count, skew.shape[0]), bool)
    skewed = slack * abs(offsets[:, used]).max(1, keepdims=True) < abs(skew @ offsets.T).T
    in_matrices = (offsets.shape[1] * np.arange(count, dtype=np.int64)[:, None] + used).ravel()
    largest = abs(stacked[in_matrices]).max(0).toarray().ravel()
    differences = abs(repeated(skew, count) @ stacked).tocoo()
    skewed.flat[differences.row[differences.data > slack * largest[differences.col]]] = True
    return skewed
