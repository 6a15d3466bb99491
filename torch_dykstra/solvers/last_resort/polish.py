"""From an interior point to the exact answer, by semismooth Newton steps on the KKT conditions.

With `Π` the projection onto the dual cone, the multipliers must satisfy `κ y = Π(κ y - s)`. The
first step aims at `s y = 0` instead, and shows which of the two is vanishing (Tapia's indicator).
The interior point's own ratios `s / y` then damp the steps, so that on a degenerate face they stay
near its centre (Mehrotra and Ye 1993).
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...certificates.compiled import ROUNDING
from ...runtime.rounding import EPS
from .blocks import peak, times
from .conditions import Conditions
from .cones import jacobian, project_on_dual
from .interior import Guess
from .newton_system import NewtonSystem, Weights
from .program import Point, Program

_EXACT = 64 * EPS
"""The residual to aim for, relative to each condition's own terms."""
_NOISE = 1e-14
"""Of the largest value: what a step's rounding can leave of a zero."""
_UNSEEN = 1e-7
"""Of the largest value: what Clarabel can leave of a zero."""
_PROXIMAL, _PROXIMAL_WITH_CONES = 1e-11, 1e-7
"""It makes the Newton matrix regular. Along a curved face, a long step would leave the face."""
_DAMPING = 1e-3
"""The part of the interior point's weights that is kept."""
_WIDEST, _WIDEST_FOR_SIGNS = 1e14, 1e9
"""Limits on `s / y`. Beyond the second, the rounding of one would outweigh the other."""
_SLOW = 1e-2
"""A step that leaves more of the residual than this is too damped, by about as much."""
_LEAST_SOFTNESS = 1e-20
"""Rows at an angle θ are told apart once the damping is below θ²."""
_PATIENCE = 3
"""Steps on one face that gain nothing, before a sample is given up."""
_LOST = 1e2
"""From a residual this many times the data, and the first step's, there is no way back."""


class _Residuals(NamedTuple):
    force: ndarray
    miss: ndarray
    """Of the complementarity conditions."""
    error: ndarray
    """For each sample, the worst on its own terms."""
    norm: ndarray


def polish(program: Program, start: Point, is_wanted: ndarray, steps: int) -> Point:
    """The best point that was reached. Its multipliers are exactly 0 on the slack constraints."""
    is_wanted = is_wanted & np.isfinite(np.hstack(start[:2])).all(1)
    if not (steps and is_wanted.any()):
        return start
    newton = _Newton(program, start, is_wanted)
    newton.aim_at_complementarity()
    best, progress = newton.point(), _Progress(program)
    for count in range(steps):
        has_settled = newton.choose_face()
        residuals = newton.residuals()
        is_better = newton.going & (residuals.error < progress.least_error)
        for kept, found in zip(best, newton.point(), strict=True):
            kept[is_better] = found[is_better]
        newton.going &= progress.goes_on(residuals, has_settled)
        if not newton.going.any():
            break
        if count:  # From a good start, the first matrix serves for a second step.
            newton.linearise_on_face(progress.softness[:, None])
        newton.step(residuals.force, residuals.miss)
    return best


def polish_ray(program: Program, guess: Guess, steps: int) -> Point:
    """A ray of multipliers loses its small entries, and the rest move in proportion to size."""
    (x, y, s), is_empty = guess.point, guess.is_empty[:, None]
    ray = y / peak(y)
    is_kept = program.cones.largest(abs(ray)) > _UNSEEN
    # As if it were an interior point with a tiny gap, on which only the kept rows are active.
    slack = np.where(is_kept, _UNSEEN / 100 / abs(ray), 1)
    start = Point(x * ~is_empty, np.where(is_empty, ray * is_kept, y), np.where(is_empty, slack, s))
    return polish(program.homogeneous(), start, guess.is_empty | guess.is_unbounded, steps)


class _Progress:
    """For each sample: whether to go on, and by how much to soften the damping."""

    def __init__(self, program: Program) -> None:
        count = len(program.q)
        self.least_error, self.last_norm = np.full((2, count), np.inf)
        self.idle, self.softness = np.zeros(count, np.int64), np.ones(count)
        # A logarithmic slack is as large as the logits.
        self.usual_norm = peak(program.q * (program.entropy > 0))[:, 0].clip(min=1)

    def goes_on(self, residuals: _Residuals, has_settled: ndarray) -> ndarray:
        """`has_settled` marks the samples whose active set is that of the last step."""
        (_, _, error, norm), last = residuals, self.last_norm
        self.usual_norm = np.where(last == np.inf, np.fmax(self.usual_norm, norm), self.usual_norm)
        has_gained = (error < self.least_error / 2) | (norm < last / 2)
        is_stuck = ~has_gained & (has_settled | (norm <= _EXACT))
        self.least_error, self.last_norm = np.fmin(self.least_error, error), norm

        # On the right face, slow steps that do no harm are the damping's fault.
        is_damped = has_settled & (error > ROUNDING) & (norm >= _SLOW * last) & (norm <= 2 * last)
        can_soften = is_damped & (self.softness > _LEAST_SOFTNESS)
        self.softness *= np.where(is_damped, np.where(is_stuck, _SLOW**3, _SLOW), 1)
        self.idle += is_stuck & ~can_soften

        is_done = self.least_error <= np.where(is_stuck, ROUNDING, _EXACT)
        return ~is_done & (self.idle < _PATIENCE) & (norm < _LOST * self.usual_norm)


class _Newton:
    """All samples step together. `v` is `x`, or its logarithm under the entropy."""

    def __init__(self, program: Program, start: Point, is_wanted: ndarray) -> None:
        self.program, self.conditions = program, Conditions(program)
        cones, is_balance, (x, self.y, s) = program.cones, self.conditions.is_balance, start
        place = np.arange(s.shape[1], dtype=np.int64)
        self.is_linear = place < cones.linear
        self.is_signed = self.is_linear & (place >= cones.zero)
        self.is_active = np.ones(s.shape, bool)
        self.v = self.conditions.v(x, self.y)
        self.going = is_wanted.copy()

        # The program is in its own units, so a point that is far below 1 is only noise.
        # A bound's multiplier may be a mask's, which says nothing of the others.
        is_bound = self.is_linear & (np.diff(program.A.indptr) == 1).reshape(s.shape)
        self.length, self.strength = (peak(v).clip(min=1e-3) for v in (x, self.y * ~is_bound))
        self.unit = np.where(peak(program.entropy) > 0, 1.0, self.length / self.strength)
        """Of `s / y`."""
        # A balance has no ratio to go by if it is far from even, or if Clarabel sees it as 0.
        self.rows = self.conditions.rows(self.v)
        terms = times(self.conditions.sizes, abs(x)) + abs(program.b)
        is_seen = (terms > 10 * _UNSEEN * self.length) & (abs(self.rows.slack) < 1)
        self.has_ratio = self.is_signed & (~is_balance | is_seen)
        slack = np.where(is_balance, 2 * s / terms, s)
        ratio = np.where(self.has_ratio, np.nan_to_num(slack / self.y / self.unit), 1)
        self.ratio = self.unit * ratio.clip(1 / _WIDEST, _WIDEST)
        self.kappa = self.unit * ratio.clip(1 / _WIDEST_FOR_SIGNS, _WIDEST_FOR_SIGNS)
        self.proximal = _PROXIMAL if self.is_linear.all() else _PROXIMAL_WITH_CONES

    def point(self) -> Point:
        x = self.conditions.x(self.v).copy()
        return Point(x, self.y.copy(), self.program.b - times(self.program.A, x))

    def aim_at_complementarity(self) -> None:
        self.shifted = np.where(self.has_ratio, 1, self.kappa * self.y - self.rows.slack)
        self.nearest = project_on_dual(self.program.cones, self.shifted)
        give = np.where(self.has_ratio, self.ratio, self.proximal * self.unit)
        self._linearise(self.proximal / self.unit, np.zeros(give.shape), give)
        miss = np.where(self.has_ratio, self.rows.slack, self.kappa * self.y - self.nearest)
        self.step(self.conditions.force(self.v, self.y)[0], miss)

    def choose_face(self) -> ndarray:
        """Returns the samples whose active set has not changed."""
        cones, before = self.program.cones, self.is_active
        self.rows = self.conditions.rows(self.v)
        self.shifted = self.kappa * self.y - self.rows.slack
        self.nearest = project_on_dual(cones, self.shifted)
        self.is_active = cones.largest(abs(self.nearest)) > 0
        self.is_active[:, : cones.zero] = True
        self.y = np.where(self.is_active, self.y, 0)
        while self._clear_noise():
            self.rows = self.conditions.rows(self.v)
        return (self.is_active == before).all(1)

    def residuals(self) -> _Residuals:
        force, force_terms = self.conditions.force(self.v, self.y)
        natural = self.kappa * self.y - self.nearest
        miss = np.where(self.is_linear, self.is_active * self.rows.slack, natural)
        terms = self.rows.terms + ~self.is_linear * self.kappa * abs(self.y)
        terms = self.program.cones.largest(terms)
        errors = [force / force_terms, self._broken(miss) / terms, self.is_signed & (self.y < 0)]
        error = peak(np.nan_to_num(np.hstack(errors)))[:, 0]
        # The rounding of a large term would drown the step of a small one.
        force[abs(force) < 2 * EPS * force_terms] = 0
        miss[abs(miss) < 2 * EPS * terms] = 0
        norm = np.maximum(peak(force) / self.strength, peak(miss) / self.length)[:, 0]
        return _Residuals(force, miss, np.where(np.isfinite(norm + error), error, np.inf), norm)

    def linearise_on_face(self, softness: ndarray) -> None:
        damping = np.where(self.has_ratio, _DAMPING, self.proximal) * softness
        pull = (self.is_signed & ~self.is_active) * damping * self.kappa / self.ratio
        give = self.is_active * damping * self.ratio
        self._linearise(self.proximal * softness / self.unit, pull, give)

    def step(self, force: ndarray, miss: ndarray) -> None:
        going, (dv, dy) = self.going[:, None], self.system.solve(force, miss)
        self.v, self.y = self.v + np.where(going, dv, 0), self.y + np.where(going, dy, 0)

    def _linearise(self, proximal: ndarray, pull: ndarray, give: ndarray) -> None:
        weights = Weights(self.kappa, proximal, pull, give)
        G = jacobian(self.program.cones, self.shifted)
        self.system = NewtonSystem(self.program, self.rows.jacobian, G, weights, self.going)

    def _broken(self, miss: ndarray) -> ndarray:
        return np.where(self.is_signed & ~self.is_active, self.rows.slack.clip(max=0), miss)

    def _clear_noise(self) -> bool:
        """Zero what is only rounding in a condition that fails, since it has no other scale."""
        conditions, (slack, terms, _) = self.conditions, self.rows
        in_x = (self.v != 0) & (abs(self.v) < _NOISE * self.length) & ~conditions.is_logarithm
        in_y = (self.y != 0) & (abs(self.y) < _NOISE * self.strength)
        force, force_terms = conditions.force(self.v, self.y)
        rows = 1.0 * (self.is_linear & (abs(self._broken(slack)) > ROUNDING * terms))
        entries = 1.0 * (abs(force) > ROUNDING * force_terms)
        blamed = times(conditions.transposed_sizes, rows) + times(conditions.curvatures, entries)
        in_x &= blamed > 0
        in_y &= times(conditions.sizes, entries) > 0
        self.v, self.y = np.where(in_x, 0, self.v), np.where(in_y, 0, self.y)
        return bool(in_x.any() or in_y.any())
