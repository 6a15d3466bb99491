"""The polish's linear system, solved with pivoting, which the kernels' factorisation lacks."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

from ...kernels.cpu import threads
from .blocks import Entries, assembled, rows_of, scaled
from .cones import Projection
from .program import Program

_PIVOT = 0.1
"""The diagonal stays the pivot while it is this part of its column's largest entry."""
_SECONDS = 1e-6
"""Roughly, for each entry of the matrix."""


class Weights(NamedTuple):
    kappa: ndarray
    proximal: ndarray
    pull: ndarray
    """How a slack row resists a change of its value."""
    give: ndarray
    """How an active row yields to a change of its multiplier."""


def newton_step(
    program: Program,
    J: sparse.csr_array,
    projection: Projection,
    weights: Weights,
    force: ndarray,
    miss: ndarray,
    is_wanted: ndarray,
) -> tuple[ndarray, ndarray]:
    """Solves, for `dv` and `dy`, with `J` and `G` the Jacobians of the rows and the projection:

        (H + proximal) dv + Aᵀ dy = -force
        (G + pull) J dv - ((I - G) κ + give) dy = miss

    Each of `G`'s terms of rank one gets an unknown of its own, so that a long cone stays sparse.
    """
    (P, _, entropy, A, _, _), (_, G, basis, eigenvalues) = program, projection
    n, m, rank, kappa = force.size, miss.size, len(eigenvalues), weights.kappa.ravel()
    GJ, along, i, k = G @ J, (basis.T @ J).tocoo(), rows_of(G), rows_of(basis)
    # Subtracting first keeps `give`, which is tiny, from being lost beside κ.
    complement = (G.data - (i == G.indices)) * kappa[G.indices]
    on_rows = -weights.give.ravel() - kappa * (G.diagonal() == 0)
    diagonal = np.r_[(entropy + weights.proximal).ravel(), on_rows, -np.ones(rank)]
    places = np.arange(n + m + rank, dtype=np.int64)
    parts: list[Entries] = [
        (diagonal, places, places),
        (P.data, rows_of(P), P.indices),
        (A.data, A.indices, n + rows_of(A)),
        (GJ.data, n + rows_of(GJ), GJ.indices),
        (weights.pull.flat[rows_of(J)] * J.data, n + rows_of(J), J.indices),
        (complement, n + i, n + G.indices),
        (basis.data * eigenvalues[basis.indices], n + k, n + m + basis.indices),
        (along.data, n + m + along.row, along.col),
        (basis.data * kappa[k], n + m + basis.indices, n + k),
    ]
    samples = np.arange(len(force), dtype=np.int64)
    owners = np.r_[samples.repeat(force.shape[1]), samples.repeat(miss.shape[1]), places[:rank]]
    owners[n + m + basis.indices] = owners[n + k]
    goal = np.r_[-force.ravel(), miss.ravel(), np.zeros(rank)]
    move = _solved(assembled(parts, (len(goal), len(goal))), goal, owners, samples[is_wanted])
    return move[:n].reshape(force.shape), move[n : n + m].reshape(miss.shape)


def _solved(matrix: sparse.csr_array, goal: ndarray, owners: ndarray, samples: ndarray) -> ndarray:
    """For the blocks of these samples. One that is singular gets NaN."""
    (chosen,), solution = np.isin(owners, samples).nonzero(), np.zeros(len(goal))
    part = matrix if len(chosen) == len(goal) else matrix[chosen][:, chosen]
    # By their sums, so that a dense row is the last choice of pivot.
    scales = 1 / np.bincount(rows_of(part), abs(part.data), len(chosen))
    unit, right = scaled(part, scales, np.ones(len(chosen))).tocsc(), goal[chosen] * scales

    def work(_: ndarray) -> None:
        factor = splu(unit, diag_pivot_thresh=_PIVOT)
        first = factor.solve(right)
        solution[chosen] = first + factor.solve(right - unit @ first)

    try:
        threads.run(work, 1, _SECONDS * unit.nnz, overrun=100)
    except (RuntimeError, MemoryError):
        if len(samples) > 1:
            first, second = np.array_split(samples, 2)
            return _solved(matrix, goal, owners, first) + _solved(matrix, goal, owners, second)
        solution[chosen] = np.nan
    return solution
