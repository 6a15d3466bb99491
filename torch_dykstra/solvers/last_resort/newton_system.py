"""The polish's linear system, solved with pivoting, which the kernels' factorisation lacks."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ...linalg.compiled import symbolic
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


class Damping(NamedTuple):
    primal: ndarray
    """How an entry resists a move."""
    slack: ndarray
    """How an inactive row resists a change of its value."""
    dual: ndarray
    """How an active row yields to a change of its multiplier."""


class Linearisation(NamedTuple):
    """With the three kinds of damping, the equations are

    (H + primal) dv + Aᵀ dy = -stationarity
    (G + slack) J dv - ((I - G) κ + dual) dy = complementarity
    """

    program: Program
    J: sparse.csr_array
    """The Jacobian of the rows."""
    G: Jacobian
    """That of the projection."""
    kappa: ndarray
    """Turns a multiplier into the unit of its slack."""
    damping: Damping


class _Factor(NamedTuple):
    """Of some samples' equations, each multiplied by its scale."""

    equations: ndarray
    scales: ndarray
    matrix: sparse.csc_array
    lu: SuperLU


class NewtonSystem:
    """SciPy frees a factor's memory only on the thread that made it, so this must stay there."""

    def __init__(self, linearisation: Linearisation, is_wanted: ndarray) -> None:
        self.matrix, self.owners = _matrix(linearisation)
        self.unknowns = linearisation.program.q.size
        self.factors = self._factors(np.flatnonzero(is_wanted))

    def solve(self, stationarity: ndarray, complementarity: ndarray) -> tuple[ndarray, ndarray]:
        """`dv` and `dy`. They are NaN for a sample that was not wanted, or is singular."""
        n, m, size = stationarity.size, complementarity.size, len(self.owners)
        right = np.r_[-stationarity.ravel(), complementarity.ravel(), np.zeros(size - n - m)]
        step = np.full(size, np.nan)
        for equations, scales, matrix, lu in self.factors:
            scaled = right[equations] * scales
            first = lu.solve(scaled)
            step[equations] = first + lu.solve(scaled - matrix @ first)
        return step[:n].reshape(stationarity.shape), step[n : n + m].reshape(complementarity.shape)

    def _factors(self, samples: ndarray) -> list[_Factor]:
        try:
            return [self._factor(samples)]
        except (RuntimeError, MemoryError):  # One singular block must not spoil the others.
            halves = np.array_split(samples, 2) if len(samples) > 1 else []
            return [factor for half in halves for factor in self._factors(half)]

    def _factor(self, samples: ndarray) -> _Factor:
        equations = np.flatnonzero(np.isin(self.owners, samples))
        size = len(equations)
        part = self.matrix if size == len(self.owners) else self.matrix[equations][:, equations]
        lengths = np.diff(part.indptr).astype(float)
        has_long_rows = size > SMALL * len(samples) and lengths @ lengths > _LONG * part.nnz
        if has_long_rows:
            order = symbolic.ordering(rows_of(part), part.indices.astype(np.int64), size)
            equations, part = equations[order], part[order][:, order]
        # Rows are divided by their sums, so that a dense one is the last choice of pivot.
        scales = 1 / np.bincount(rows_of(part), abs(part.data), size)
        scales[equations < self.unknowns] *= _OBJECTIVE
        matrix = part.tocsc()
        matrix.data *= scales[matrix.indices]
        ordering, pivot = ("NATURAL", _RELUCTANT_PIVOT) if has_long_rows else ("COLAMD", _PIVOT)
        lu = splu(matrix, ordering, pivot, options={"SymmetricMode": bool(has_long_rows)})
        return _Factor(equations, scales, matrix, lu)


def _matrix(system: Linearisation) -> tuple[sparse.csr_array, ndarray]:
    """Also each equation's sample. Each term of rank one in `G` gets an unknown of its own."""
    P, q, entropy, A, b, _ = system.program
    G, basis, eigenvalues = system.G
    J, damping, kappa = system.J, system.damping, system.kappa.ravel()
    n, m, rank = q.size, b.size, len(eigenvalues)
    GJ = G @ J
    # Subtracting first keeps the dual damping, which is tiny, from being lost beside κ.
    complement = (G.data - (rows_of(G) == G.indices)) * kappa[G.indices]
    on_rows = -damping.dual.ravel() - kappa * (G.diagonal() == 0)
    diagonal = np.r_[(entropy + damping.primal).ravel(), on_rows, -np.ones(rank)]
    places = np.arange(n + m + rank, dtype=np.int64)
    parts: list[Entries] = [
        (diagonal, places, places),
        (P.data, rows_of(P), P.indices),
        (A.data, A.indices, n + rows_of(A)),
        (GJ.data, n + rows_of(GJ), GJ.indices),
        (damping.slack.flat[rows_of(J)] * J.data, n + rows_of(J), J.indices),
        (complement, n + rows_of(G), n + G.indices),
    ]
    samples = np.arange(len(q), dtype=np.int64)
    owners = np.concatenate([samples.repeat(q.shape[1]), samples.repeat(b.shape[1]), places[:rank]])
    if rank:
        along = (basis.T @ J).tocoo()
        rows, extra = rows_of(basis), n + m + basis.indices
        parts += [
            (basis.data * eigenvalues[basis.indices], n + rows, extra),
            (along.data, n + m + along.row, along.col),
            (basis.data * kappa[rows], extra, n + rows),
        ]
        owners[extra] = owners[n + rows]
    return assembled(parts, (len(places), len(places))), owners
