"""From an interior point to the exact answer, by semismooth Newton steps on the KKT conditions.

With `Π` the projection onto the dual cone, the multipliers must satisfy `κ y = Π(κ y - s)`. The
first step aims at `s y = 0` instead, and shows which of the two is vanishing (Tapia's indicator).
The interior point's own ratios `s / y` then damp the steps, so that on a degenerate face they stay
near its centre (Mehrotra and Ye 1993).
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.tolerances import EXACT, ROUNDING
from ...jit import threads
from ...jit.tasks import stopped
from ...runtime.rounding import EPS
from .blocks import peak, times
from .conditions import Conditions
from .cones import jacobian, project_on_dual
from .interior import LONG
from .newton_system import Damping, Linearisation, NewtonSystem
from .program import Point, Program

_NOISE = 1e-14
"""Of the largest value: what a step's rounding can leave of a zero."""
_SEEN = 1e-6
"""Of the largest value: ten times what Clarabel can leave of a zero."""
_LEAST_SCALE = 1e-3
"""The program is in its own units, so a point that is far below 1 is only noise."""
_PROXIMAL, _PROXIMAL_WITH_CONES = 1e-11, 1e-7
"""It makes the Newton matrix regular. Along a curved face, a long step would leave the face."""
_DAMPING = 1e-3
"""The part of the interior point's weights that is kept."""
_WIDEST, _WIDEST_FOR_SIGNS = 1e14, 1e9
"""Limits on `s / y`. Beyond the second, the rounding of one would outweigh the other."""
_SLOW = 1e-2
"""A step that leaves more of the residual than this is too damped, by about as much."""
_LEAST_DAMPING = 1e-20
"""Of the first. Rows at an angle θ are told apart once the damping is below θ²."""
_MOST_IDLE_STEPS = 3
"""Steps with one active set that gain nothing, before a sample is given up."""
_DIVERGED = 1e2
"""From a residual this many times the data, and the first step's, there is no way back."""
_FARTHEST = 1e3
"""In sizes of the interior point. Along a flat direction, a slope that is only rounding would
lead the steps on until the rows' own terms excused anything."""


class _Residuals(NamedTuple):
    stationarity: ndarray
    complementarity: ndarray
    error: ndarray
    """For each sample, the worst on its own terms."""
    norm: ndarray


def polish(program: Program, start: Point, is_wanted: ndarray, steps: int) -> Point:
    """The best point that was reached. Its multipliers are exactly 0 on the slack constraints."""
    is_running = is_wanted & np.isfinite(np.hstack([start.x, start.y])).all(1)
    if not (steps and is_running.any()):
        return start
    found = []

    @np.errstate(all="ignore")
    def work(queue: ndarray) -> None:
        found.append(_iterate(program, start, is_running, steps, queue))

    # All of it on one thread, which makes the factors and frees them.
    threads.run(work, 1, LONG)
    return found[0]


def _iterate(
    program: Program, start: Point, is_running: ndarray, steps: int, queue: ndarray
) -> Point:
    newton = _Newton(program, start)
    progress = _Progress(program)
    newton.step_to_complementarity(is_running)
    best = newton.point()
    for count in range(steps):
        is_same_active_set = newton.choose_active_set()
        residuals = newton.residuals()
        is_running &= ~newton.has_strayed()
        is_better = is_running & (residuals.error < progress.least_error)
        for kept, found in zip(best, newton.point(), strict=True):
            kept[is_better] = found[is_better]
        is_running &= progress.goes_on(residuals, is_same_active_set)
        if not is_running.any() or stopped.py_func(queue):
            break
        # From a good start the first matrix serves again. From a bad one, that step soon shows it.
        if count:
            newton.factorise_on_active_set(progress.damping[:, None], is_running)
        newton.step(residuals.stationarity, residuals.complementarity, is_running)
    return best


class _Progress:
    """For each sample: whether to go on, and what part of the first damping to keep."""

    def __init__(self, program: Program) -> None:
        count = len(program.q)
        self.least_error = self.last_norm = np.full(count, np.inf)
        self.idle_steps = np.zeros(count, np.int64)
        self.damping = np.ones(count)
        # A logarithmic slack is as large as the logits.
        self.usual_norm = peak(program.q * (program.entropy > 0))[:, 0].clip(min=1)

    def goes_on(self, residuals: _Residuals, is_same_active_set: ndarray) -> ndarray:
        error, norm, last = residuals.error, residuals.norm, self.last_norm
        self.usual_norm = np.where(last == np.inf, np.fmax(self.usual_norm, norm), self.usual_norm)
        has_gained = (error < self.least_error / 2) | (norm < last / 2)
        is_stuck = ~has_gained & (is_same_active_set | (norm <= EXACT))
        self.least_error = np.fmin(self.least_error, error)
        self.last_norm = norm

        # With the right active set, slow steps that do no harm are the damping's fault.
        is_slow = (error > ROUNDING) & (_SLOW * last <= norm) & (norm <= 2 * last)
        is_too_damped = is_same_active_set & is_slow
        self.idle_steps += is_stuck & ~(is_too_damped & (self.damping > _LEAST_DAMPING))
        self.damping *= np.where(is_too_damped, _SLOW, 1)

        is_done = self.least_error <= np.where(is_stuck, ROUNDING, EXACT)
        is_hopeful = (self.idle_steps < _MOST_IDLE_STEPS) & (norm < _DIVERGED * self.usual_norm)
        return ~is_done & is_hopeful


class _Newton:
    """All samples step together. `v` is `x`, or its logarithm under the entropy."""

    def __init__(self, program: Program, start: Point) -> None:
        self.program = program
        self.conditions = Conditions(program)
        self.v = self.conditions.v(start.x, start.y)
        self.y = start.y
        self.rows = self.conditions.rows(self.v)
        self.is_active = np.ones(start.y.shape, bool)
        place = np.arange(start.y.shape[1], dtype=np.int64)
        self.is_linear = place < program.cones.linear
        self.is_inequality = self.is_linear & (place >= program.cones.zero)
        self.proximal = _PROXIMAL if self.is_linear.all() else _PROXIMAL_WITH_CONES
        self._find_scales(start)
        self._find_ratios(start)

    def _find_scales(self, start: Point) -> None:
        program = self.program
        # A bound's multiplier may be a mask's, which says nothing of the others.
        is_bound = self.is_linear & (np.diff(program.A.indptr) == 1).reshape(start.y.shape)
        self.x_scale = peak(start.x).clip(min=_LEAST_SCALE)
        self.y_scale = peak(start.y * ~is_bound).clip(min=_LEAST_SCALE)
        self.ratio_unit = np.where(peak(program.entropy) > 0, 1.0, self.x_scale / self.y_scale)

    def _find_ratios(self, start: Point) -> None:
        """`s / y`. A balance has none if it is far from even, or if Clarabel sees it as 0."""
        is_balance, unit = self.conditions.is_balance, self.ratio_unit
        terms = times(self.conditions.abs_A, abs(start.x)) + abs(self.program.b)
        is_seen = (terms > _SEEN * self.x_scale) & (abs(self.rows.slack) < 1)
        self.has_ratio = self.is_inequality & (~is_balance | is_seen)
        slack = np.where(is_balance, 2 * start.s / terms, start.s)
        ratio = np.where(self.has_ratio, np.nan_to_num(slack / start.y / unit), 1)
        self.ratio = unit * ratio.clip(1 / _WIDEST, _WIDEST)
        self.kappa = unit * ratio.clip(1 / _WIDEST_FOR_SIGNS, _WIDEST_FOR_SIGNS)

    def point(self) -> Point:
        x = self.conditions.x(self.v).copy()
        return Point(x, self.y.copy(), self.program.b - times(self.program.A, x))

    def has_strayed(self) -> ndarray:
        is_flat = (self.program.P.diagonal().reshape(self.v.shape) == 0) & (
            self.program.entropy == 0
        )
        return (peak(self.v * is_flat) > _FARTHEST * self.x_scale)[:, 0]

    def step_to_complementarity(self, is_running: ndarray) -> None:
        """The first step. A row that has a ratio counts as active, and yields by that ratio."""
        self.shifted = np.where(self.has_ratio, 1, self.kappa * self.y - self.rows.slack)
        natural = self.kappa * self.y - project_on_dual(self.program.cones, self.shifted)
        complementarity = np.where(self.has_ratio, self.rows.slack, natural)
        stationarity, _ = self.conditions.stationarity(self.v, self.y)
        dual = np.where(self.has_ratio, self.ratio, self.proximal * self.ratio_unit)
        damping = Damping(self.proximal / self.ratio_unit, np.zeros(dual.shape), dual)
        self._factorise(damping, is_running)
        self.step(stationarity, complementarity, is_running)

    def choose_active_set(self) -> ndarray:
        """Returns the samples in which it has not changed."""
        cones, before = self.program.cones, self.is_active
        self.rows = self.conditions.rows(self.v)
        self.shifted = self.kappa * self.y - self.rows.slack
        self.projected = project_on_dual(cones, self.shifted)
        self.is_active = cones.largest(abs(self.projected)) > 0
        self.is_active[:, : cones.zero] = True
        self.y = np.where(self.is_active, self.y, 0)
        while self._clear_noise():
            self.rows = self.conditions.rows(self.v)
        return (self.is_active == before).all(1)

    def residuals(self) -> _Residuals:
        stationarity, gradient_terms = self.conditions.stationarity(self.v, self.y)
        natural = self.kappa * self.y - self.projected
        complementarity = np.where(self.is_linear, self.is_active * self.rows.slack, natural)
        terms = self.rows.terms + ~self.is_linear * self.kappa * abs(self.y)
        terms = self.program.cones.largest(terms)
        errors = [
            stationarity / gradient_terms,
            self._with_violations(complementarity) / terms,
            self.is_inequality & (self.y < 0),
        ]
        error = peak(np.nan_to_num(np.hstack(errors)))[:, 0]
        # The rounding of a large term would drown the step of a small one.
        stationarity[abs(stationarity) < 2 * EPS * gradient_terms] = 0
        complementarity[abs(complementarity) < 2 * EPS * terms] = 0
        norm = np.maximum(peak(stationarity) / self.y_scale, peak(complementarity) / self.x_scale)
        error = np.where(np.isfinite(norm[:, 0] + error), error, np.inf)
        return _Residuals(stationarity, complementarity, error, norm[:, 0])

    def factorise_on_active_set(self, part: ndarray, is_running: ndarray) -> None:
        """With this `part` of the usual damping."""
        weight = np.where(self.has_ratio, _DAMPING, self.proximal) * part
        damping = Damping(
            primal=self.proximal * part / self.ratio_unit,
            slack=(self.is_inequality & ~self.is_active) * weight * self.kappa / self.ratio,
            dual=self.is_active * weight * self.ratio,
        )
        self._factorise(damping, is_running)

    def step(self, stationarity: ndarray, complementarity: ndarray, is_running: ndarray) -> None:
        dv, dy = self.system.solve(stationarity, complementarity)
        self.v = self.v + np.where(is_running[:, None], dv, 0)
        self.y = self.y + np.where(is_running[:, None], dy, 0)

    def _factorise(self, damping: Damping, is_running: ndarray) -> None:
        G = jacobian(self.program.cones, self.shifted)
        linearisation = Linearisation(self.program, self.rows.jacobian, G, self.kappa, damping)
        self.system = NewtonSystem(linearisation, is_running)

    def _with_violations(self, residuals: ndarray) -> ndarray:
        """An inactive inequality's residual is by how much it is violated."""
        is_inactive = self.is_inequality & ~self.is_active
        return np.where(is_inactive, self.rows.slack.clip(max=0), residuals)

    def _clear_noise(self) -> bool:
        """Zero what is only rounding in a condition that fails, since it has no other scale."""
        conditions, rows = self.conditions, self.rows
        stationarity, gradient_terms = conditions.stationarity(self.v, self.y)
        failed_entries = 1.0 * (abs(stationarity) > ROUNDING * gradient_terms)
        is_off = abs(self._with_violations(rows.slack)) > ROUNDING * rows.terms
        failed_rows = 1.0 * (self.is_linear & is_off)

        in_v = (self.v != 0) & (abs(self.v) < _NOISE * self.x_scale) & ~conditions.is_logarithm
        in_v &= times(conditions.abs_At, failed_rows) + times(conditions.abs_P, failed_entries) > 0
        in_y = (self.y != 0) & (abs(self.y) < _NOISE * self.y_scale)
        in_y &= times(conditions.abs_A, failed_entries) > 0
        self.v = np.where(in_v, 0, self.v)
        self.y = np.where(in_y, 0, self.y)
        return bool(in_v.any() or in_y.any())
