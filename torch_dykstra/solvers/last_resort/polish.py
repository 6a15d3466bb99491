"""From an interior point to the exact answer, by semismooth Newton steps on the KKT conditions.

With `Π` the projection onto the dual cone, the multipliers must satisfy `κ y = Π(κ y - s)`. The
first step aims at `s y = 0` instead, and shows which of the two is vanishing (Tapia's indicator).
The interior point's own ratios `s / y` then damp the steps, so that on a degenerate face they stay
near its centre (Mehrotra and Ye 1993).
"""

import os
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu

from ...kernels.cpu import threads
from ...kernels.cpu.acceptance import EPS, ROUNDING
from .blocks import Entries, assembled, rows_of, times
from .conditions import Conditions, Rows
from .cones import Projection, project_on_dual
from .program import Point, Program

E = lambda k, d: type(d)(os.environ.get(k, d))
_EXACT = 64 * EPS
"""The residual to aim for, relative to each condition's own terms."""
_NOISE = 1e-14
"""Of the largest value: what a step's rounding can leave of a zero."""
_PROXIMAL, _PROXIMAL_WITH_CONES = E("RHO", 1e-11), E("CRHO", 1e-7)
"""It makes the Newton matrix regular. Along a curved face, a long step would leave the face."""
_DAMPING = E("THETA", 1e-3)
"""The part of the interior point's weights that is kept."""
_WIDEST, _WIDEST_FOR_SIGNS = E("RC", 1e14), E("K", 1e9)
"""Limits on `s / y`. Beyond the second, the rounding of one would outweigh the other."""
_PATIENCE = E("PAT", 3)
"""Steps that gain nothing before a sample is given up."""


class _Residuals(NamedTuple):
    force: ndarray
    miss: ndarray
    """Of the complementarity conditions."""
    error: ndarray
    """For each sample, the worst on its own terms."""
    norm: ndarray


def polish(program: Program, start: Point, wanted: ndarray, steps: int) -> Point:
    """The best point that was reached. Its multipliers are exactly 0 on the slack rows."""
    newton = _Newton(program, start)
    newton.going &= wanted
    if steps and newton.going.any():
        newton.aim_at_complementarity()
    best, least = newton.point(), np.full(len(start.x), np.inf)
    idle, last, active_before = np.zeros(len(least)), least.copy(), newton.is_active
    for step in range(steps):
        newton.choose_face()
        residuals = newton.residuals()
        is_better = newton.going & (residuals.error < least)
        for kept, found in zip(best, newton.point(), strict=True):
            kept[is_better] = found[is_better]
        has_settled = (newton.is_active == active_before).all(1)
        is_slow = has_settled & (residuals.norm > 0.01 * last)
        idle += has_settled & ~(residuals.error < 0.5 * least) & ~(residuals.norm < 0.5 * last)
        least = np.where(is_better, residuals.error, least)
        if E("V", 0):
            print(
                step,
                residuals.error.max(),
                residuals.norm.max(),
                (newton.is_active != active_before).sum(),
                newton.going.sum(),
            )
        newton.going &= (least > np.where(idle, ROUNDING, _EXACT)) & (idle < _PATIENCE)
        newton.going &= np.isfinite(residuals.norm)
        if not newton.going.any():
            break
        newton.softness[is_slow & (residuals.norm < 2 * last) & (residuals.norm > _EXACT)] /= 100
        last, active_before = residuals.norm, newton.is_active
        newton.step(residuals)
    return best


class _Newton:
    """All samples step together, in one block-diagonal system."""

    def __init__(self, program: Program, start: Point) -> None:
        self.conditions = conditions = Conditions(program)
        self.program, cones, (x, self.y, s) = program, program.cones, start
        place = np.arange(s.shape[1], dtype=np.int64)
        self.is_linear = place < cones.linear
        self.is_signed = self.is_linear & (place >= cones.zero)
        self.v = np.where(conditions.is_logarithm, np.log(x.clip(min=1e-300)), x)
        self.going = np.isfinite(np.hstack([self.v, self.y, s])).all(1)
        self.is_active = np.ones(s.shape, bool)

        # The program is in its own units, so a point that is far below 1 is only noise.
        self.length, self.strength = (_peak(each).clip(min=1e-3)[:, None] for each in (x, self.y))
        self.unit = np.where(program.entropy.any(1)[:, None], 1.0, self.length / self.strength)
        is_weighted = self.is_signed & ~conditions.is_balance
        ratio = np.where(is_weighted, np.nan_to_num(s / self.y / self.unit), 1)
        self.ratio = self.unit * ratio.clip(1 / _WIDEST, _WIDEST)
        self.kappa = self.unit * ratio.clip(1 / _WIDEST_FOR_SIGNS, _WIDEST_FOR_SIGNS)
        self.damping = np.where(is_weighted, _DAMPING, _PROXIMAL)
        self.proximal = _PROXIMAL if self.is_linear.all() else _PROXIMAL_WITH_CONES
        self.softness = np.ones((len(x), 1))

    def point(self) -> Point:
        x = self.conditions.x(self.v).copy()
        return Point(x, self.y.copy(), self.program.b - times(self.program.A, x))

    def aim_at_complementarity(self) -> None:
        is_weighted = self.is_signed & ~self.conditions.is_balance
        if not is_weighted.any():
            return
        rows = self.conditions.rows(self.v)
        shifted = self.kappa * self.y - rows.slack
        projection = project_on_dual(self.program.cones, np.where(is_weighted, 1.0, shifted))
        miss = np.where(is_weighted, rows.slack, self.kappa * self.y - projection.point)
        give = np.where(is_weighted, self.ratio, self.proximal * self.unit)
        force, _ = self.conditions.force(self.v, self.y)
        self._move(rows, projection, 0 * give, give, force, miss)

    def choose_face(self) -> None:
        self.rows = self.conditions.rows(self.v)
        shifted = self.kappa * self.y - self.rows.slack
        self.projection = project_on_dual(self.program.cones, shifted)
        self.is_active = ~self.is_signed | (shifted > 0)
        self.y = np.where(self.is_active, self.y, 0)
        while self._clear_noise():
            self.rows = self.conditions.rows(self.v)

    def residuals(self) -> _Residuals:
        cones, (slack, terms, _), y = self.program.cones, self.rows, self.y
        force, force_terms = self.conditions.force(self.v, y)
        miss = np.where(
            self.is_linear, self.is_active * slack, self.kappa * y - self.projection.point
        )
        terms = cones.largest(terms + ~self.is_linear * self.kappa * abs(y))
        errors = [force / force_terms, self._broken(miss) / terms, self.is_signed * (y < 0)]
        error = _peak(np.nan_to_num(np.hstack(errors)))
        norm = np.maximum(_peak(force / self.strength), _peak(miss / self.length))
        # The rounding of a large term would drown the step of a small one.
        force, miss = (
            force * (abs(force) > 2 * EPS * force_terms),
            miss * (abs(miss) > 2 * EPS * terms),
        )
        return _Residuals(force, miss, np.where(np.isfinite(norm), error, np.inf), norm)

    def step(self, residuals: _Residuals) -> None:
        damping = self.damping * self.softness
        pull = np.where(self.is_active, 0, damping * self.kappa / self.ratio)
        give = np.where(self.is_signed, damping * self.is_active, self.proximal * self.softness)
        self._move(self.rows, self.projection, pull, give * self.ratio, *residuals[:2])

    def _broken(self, miss: ndarray) -> ndarray:
        return np.where(self.is_active, miss, self.rows.slack.clip(max=0))

    def _clear_noise(self) -> bool:
        """Zero what is only rounding in a condition that fails, since it has no other scale."""
        conditions, (slack, terms, _) = self.conditions, self.rows
        force, force_terms = conditions.force(self.v, self.y)
        rows = 1.0 * (self.is_linear & (abs(self._broken(slack)) > ROUNDING * terms))
        entries = 1.0 * (abs(force) > ROUNDING * force_terms)
        blamed = times(conditions.transposed_sizes, rows) + times(conditions.curvatures, entries)
        in_x = (blamed > 0) & ~conditions.is_logarithm & (abs(self.v) < _NOISE * self.length)
        in_y = (times(conditions.sizes, entries) > 0) & (abs(self.y) < _NOISE * self.strength)
        is_changed = self.v[in_x].any() or self.y[in_y].any()
        self.v, self.y = np.where(in_x, 0, self.v), np.where(in_y, 0, self.y)
        return bool(is_changed)

    def _move(
        self,
        rows: Rows,
        projection: Projection,
        pull: ndarray,
        give: ndarray,
        force: ndarray,
        miss: ndarray,
    ) -> None:
        """Solve `H dv + Aᵀ dy = -force` and `(G + pull) J dv - ((I - G) κ + give) dy = miss`.

        `G` is the projection's Jacobian. Its terms of low rank get unknowns of their own.
        """
        P, _, entropy, A, _, _ = self.program
        (_, G, basis, weights), J, kappa = projection, rows.jacobian, self.kappa.ravel()
        n, m, count = force.size, miss.size, len(force)
        hessian = entropy + self.proximal * self.softness / self.unit
        i, j, k = rows_of(G), rows_of(J), rows_of(basis)
        GJ, extra = G @ J, (basis.T @ J).tocoo()
        parts: list[Entries] = [
            (P.data, rows_of(P), P.indices),
            (A.data, A.indices, n + rows_of(A)),
            (GJ.data, n + rows_of(GJ), GJ.indices),
            (pull.flat[j] * J.data, n + j, J.indices),
            ((G.data - (i == G.indices)) * kappa[G.indices], n + i, n + G.indices),
            (basis.data * weights[basis.indices], n + k, n + m + basis.indices),
            (extra.data, n + m + extra.row, extra.col),
            (basis.data * kappa[k], n + m + basis.indices, n + k),
        ]
        on_rows = -give.ravel() - kappa * (G.diagonal() == 0)
        diagonal = np.r_[hessian.ravel(), on_rows, -np.ones(len(weights))]
        places = np.arange(len(diagonal), dtype=np.int64)
        matrix = assembled([*parts, (diagonal, places, places)], (len(places), len(places)))
        owners = np.r_[places[:n] // force.shape[1], places[:m] // max(miss.shape[1], 1)]
        owners = np.r_[owners, np.zeros(len(weights), np.int64)]
        owners[n + m + basis.indices] = owners[n + k]
        right = np.r_[-force.ravel(), miss.ravel(), np.zeros(len(weights))]
        move = _solved(matrix, right, owners, np.flatnonzero(self.going))
        self.v = self.v + move[:n].reshape(count, -1)
        self.y = self.y + move[n : n + m].reshape(count, -1)


def _solved(matrix: sparse.csr_array, right: ndarray, owners: ndarray, samples: ndarray) -> ndarray:
    """For the blocks of these samples. One that is singular gets NaN."""
    (chosen,), solution = np.isin(owners, samples).nonzero(), np.zeros(len(right))
    part = matrix if len(chosen) == len(right) else matrix[chosen][:, chosen]
    # By their sums, so that a dense row is the last choice of pivot.
    scales = 1 / np.bincount(rows_of(part), abs(part.data), len(chosen))
    part = sparse.csr_array(
        (part.data * scales[rows_of(part)], part.indices, part.indptr), part.shape
    ).tocsc()
    goal = right[chosen] * scales

    def work(_: ndarray) -> None:
        factor = splu(part, diag_pivot_thresh=0.1)
        first = factor.solve(goal)
        solution[chosen] = first + factor.solve(goal - part @ first)

    try:
        threads.run(work, 1, 1e-5 * part.nnz)
    except RuntimeError:
        if len(samples) > 1:
            return sum(_solved(matrix, right, owners, half) for half in np.array_split(samples, 2))
        solution[chosen] = np.nan
    return solution


def _peak(values: ndarray) -> ndarray:
    return abs(values).max(1, initial=0)
