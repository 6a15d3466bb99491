"""The polish's linear system, solved with pivoting, which the kernels' factorisation lacks."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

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


def newton_step(
    system: Linearisation, stationarity: ndarray, complementarity: ndarray, is_wanted: ndarray
) -> tuple[ndarray, ndarray]:
    """`dv` and `dy`. They are NaN for a sample that is not wanted, or is singular."""
    matrix, owners = _matrix(system)
    n, m = stationarity.size, complementarity.size
    right = np.r_[-stationarity.ravel(), complementarity.ravel(), np.zeros(len(owners) - n - m)]
    weights = np.r_[np.full(n, _OBJECTIVE), np.ones(len(owners) - n)]
    step = np.full(len(owners), np.nan)
    groups = [np.flatnonzero(is_wanted)]
    while groups:
        samples = groups.pop()
        own = np.flatnonzero(np.isin(owners, samples))
        part = matrix if len(own) == len(owners) else matrix[own][:, own]
        try:
            step[own] = _ordered_solve(part, right[own], weights[own], len(samples))
        except (RuntimeError, MemoryError):  # One singular block must not spoil the others.
            groups += np.array_split(samples, 2) if len(samples) > 1 else []
    return step[:n].reshape(stationarity.shape), step[n : n + m].reshape(complementarity.shape)


def _ordered_solve(
    matrix: sparse.csr_array, right: ndarray, weights: ndarray, blocks: int
) -> ndarray:
    lengths = np.diff(matrix.indptr).astype(float)
    if len(right) <= SMALL * blocks or lengths @ lengths <= _LONG * matrix.nnz:
        return _solve(matrix, right, weights, is_ordered=False)
    order = symbolic.ordering(rows_of(matrix), matrix.indices.astype(np.int64), len(right))
    solution = np.empty(len(right))
    solution[order] = _solve(matrix[order][:, order], right[order], weights[order], is_ordered=True)
    return solution


def _solve(matrix: sparse.csr_array, right: ndarray, weights: ndarray, is_ordered: bool) -> ndarray:
    """By SuperLU, with one step of refinement."""
    # Rows are divided by their sums, so that a dense one is the last choice of pivot.
    scales = weights / np.bincount(rows_of(matrix), abs(matrix.data), len(right))
    scaled = matrix.tocsc()
    scaled.data *= scales[scaled.indices]
    right = right * scales
    ordering, pivot = ("NATURAL", _RELUCTANT_PIVOT) if is_ordered else ("COLAMD", _PIVOT)
    solution = np.empty(len(right))

    @np.errstate(all="ignore")
    def work(_: ndarray) -> None:
        # SciPy frees a factor's memory only on the thread that made it, so it must not leave here.
        factor = splu(scaled, ordering, pivot, options={"SymmetricMode": is_ordered})
        first = factor.solve(right)
        solution[:] = first + factor.solve(right - scaled @ first)

    threads.run(work, 1, _SECONDS * scaled.nnz, overrun=_FILL)
    return solution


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
