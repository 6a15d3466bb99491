"""The polish's linear system, solved with pivoting, which the kernels' factorisation lacks."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ...jit import threads
from ...linalg import symbolic
from .blocks import Entries, assembled, rows_of
from .cones import Jacobian
from .program import SMALL, Program

_PIVOT, _RELUCTANT_PIVOT = 0.1, 1e-6
"""The diagonal stays the pivot while it is this part of its column's largest entry. Any other
pivot adds fill, but with none a sixth of the library problems cannot be polished."""
_LONG = 50
"""Where rows are longer on the whole, SuperLU's own orderings fill in, or take minutes."""
_OBJECTIVE = 1e-2
"""Its equations are made lighter: pivoting on them would square the rows' condition number."""
_SECONDS, _FILL = 3e-7, 300
"""Roughly, for each entry of the matrix; and how many times longer fill can make that."""


class Weights(NamedTuple):
    kappa: ndarray
    """Turns a multiplier into the unit of its slack."""
    proximal: ndarray
    """How an entry resists a move."""
    pull: ndarray
    """How a slack row resists a change of its value."""
    give: ndarray
    """How an active row yields to a change of its multiplier."""


class _Factor(NamedTuple):
    """Of some samples' equations, each divided by its size."""

    equations: ndarray
    scales: ndarray
    matrix: sparse.csc_array
    lu: SuperLU


class NewtonSystem:
    """With `J` the Jacobian of the rows, and `G` that of the projection, the equations are

    (H + proximal) dv + Aᵀ dy = -force
    (G + pull) J dv - ((I - G) κ + give) dy = miss
    """

    def __init__(
        self, program: Program, J: sparse.csr_array, G: Jacobian, weights: Weights, wanted: ndarray
    ) -> None:
        matrix, self.owners = _matrix(program, J, G, weights)
        self.unknowns = program.q.size
        self.factors = self._factorised(matrix, np.flatnonzero(wanted))

    def solve(self, force: ndarray, miss: ndarray) -> tuple[ndarray, ndarray]:
        """`dv` and `dy`. They are NaN for a sample that was not wanted, or is singular."""
        n, m = force.size, miss.size
        goal = np.concatenate([-force.ravel(), miss.ravel(), np.zeros(len(self.owners) - n - m)])
        move = np.full(len(goal), np.nan)
        for equations, scales, matrix, lu in self.factors:
            right = goal[equations] * scales
            first = lu.solve(right)
            move[equations] = first + lu.solve(right - matrix @ first)
        return move[:n].reshape(force.shape), move[n : n + m].reshape(miss.shape)

    def _factorised(self, matrix: sparse.csr_array, samples: ndarray) -> list[_Factor]:
        equations, found = np.flatnonzero(np.isin(self.owners, samples)), []
        part = matrix if len(equations) == len(self.owners) else matrix[equations][:, equations]
        ordering, pivot = "COLAMD", _PIVOT
        lengths = np.diff(part.indptr).astype(float)
        if len(equations) > SMALL * len(samples) and lengths @ lengths > _LONG * part.nnz:
            order = symbolic.ordering(rows_of(part), part.indices.astype(np.int64), len(equations))
            equations, part = equations[order], part[order][:, order]
            ordering, pivot = "NATURAL", _RELUCTANT_PIVOT
        # By their sums, so that a dense row is the last choice of pivot.
        scales = 1 / np.bincount(rows_of(part), abs(part.data), len(equations))
        scales[equations < self.unknowns] *= _OBJECTIVE
        unit = part.tocsc()
        unit.data *= scales[unit.indices]

        def work(_: ndarray) -> None:
            options = {"SymmetricMode": ordering == "NATURAL"}
            found.append(splu(unit, ordering, pivot, options=options))

        try:
            threads.run(work, 1, _SECONDS * unit.nnz, overrun=_FILL)
        except (RuntimeError, MemoryError):  # One singular block must not spoil the others.
            halves = np.array_split(samples, 2) if len(samples) > 1 else []
            return [factor for half in halves for factor in self._factorised(matrix, half)]
        return [_Factor(equations, scales, unit, found[0])]


def _matrix(
    program: Program, J: sparse.csr_array, jacobian: Jacobian, weights: Weights
) -> tuple[sparse.csr_array, ndarray]:
    """Also each equation's sample. Each term of rank one in `G` gets an unknown of its own."""
    (P, q, entropy, A, b, _), (G, basis, eigenvalues) = program, jacobian
    n, m, rank, kappa = q.size, b.size, len(eigenvalues), weights.kappa.ravel()
    GJ, i = G @ J, rows_of(G)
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
    ]
    samples = np.arange(len(q), dtype=np.int64)
    owners = np.concatenate([samples.repeat(q.shape[1]), samples.repeat(b.shape[1]), places[:rank]])
    if rank:
        along, k = (basis.T @ J).tocoo(), rows_of(basis)
        parts += [
            (basis.data * eigenvalues[basis.indices], n + k, n + m + basis.indices),
            (along.data, n + m + along.row, along.col),
            (basis.data * kappa[k], n + m + basis.indices, n + k),
        ]
        owners[n + m + basis.indices] = owners[n + k]
    return assembled(parts, (len(places), len(places))), owners
