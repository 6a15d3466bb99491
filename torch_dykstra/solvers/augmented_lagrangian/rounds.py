"""The method of multipliers. All samples step together, and each is in its own round.

A value for each sample is a column.
"""

import math

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.candidate import Candidate, as_solution, certify
from ...certificates.infeasibility import proves_empty, proves_unbounded
from ...certificates.presolve import presolve
from ...linalg.samples import any_on_host
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm
from ...status import Status
from .columns import everywhere, peak
from .curvature import damping_for
from .lagrangian import Lagrangian
from .line_search import search
from .penalties import Penalties
from .residuals import Residuals, residuals_at
from .start import start_from

_INNER_TOLERANCE = 0.1
"""Of the constraints' residual: a round's minimiser need be no more exact than its multipliers."""
_SLOW, _STALLED, _IDLE = 0.05, 0.5, 0.9
"""A round that leaves so much of the residual gets stiffer penalties; may mean that the sets are
empty; counts as one that gained nothing."""
_LONGEST_ROUND = 60
"""In steps. The multipliers are then updated, though the minimiser was not reached."""
_MOST_IDLE_ROUNDS, _IDLE_PER_LONG_ROUND = 30, 6
"""Before a sample is given up. A long round that stalls counts as several, for what it cost."""
_IDLE_BEFORE_SETTLING = 2
"""Rounds, before a residual within the caller's tolerance is taken to be the data's own."""
_AT_REST, _NOISE_AT_REST = 1e-3, 100
"""The most that an entry at rest moves in a round: in tolerances, and in rounding errors."""
_NOISE_OF_ZERO = 4
"""An entry within so many rounding errors of 0 cannot be told from it."""


class Rounds:
    def __init__(self, problem: Problem, form: StandardForm, settings: Settings) -> None:
        self.z = problem.z
        self.given_form = form
        self.settings = settings
        self.presolved = presolve(form, settings.slack)
        self.certificate = Certificate(self.presolved.form)
        self.lagrangian = Lagrangian(self.certificate, damping_for(problem))
        self.status = self.presolved.status[:, None]
        self.is_running = self.status == Status.MAX_CYCLES
        self.steps = self.steps_in_round = self.idle_rounds = torch.zeros_like(self.status)
        self._begin_first_round()

    def run(self) -> Solution:
        is_minimised = torch.zeros_like(self.is_running)
        while True:
            gradient, noise_in_x = self._free_gradient()
            residuals = self._residuals(noise_in_x)
            is_minimised = is_minimised | self._is_near_enough(gradient, residuals)
            round_ends = self.is_running & (is_minimised | self._is_round_long())
            if any_on_host(round_ends):
                self._try_certificates(round_ends, residuals, noise_in_x)
                self._give_up_if_idle(round_ends, residuals)
                self._begin_round(round_ends & self.is_running, residuals)
                gradient, _ = self._free_gradient()
            self.is_running = self.is_running & (self.steps < self.settings.max_cycles)
            if not any_on_host(self.is_running):
                return self._solution()
            is_minimised = self._take_newton_step(gradient)

    def _begin_first_round(self) -> None:
        lagrangian, guess = self.lagrangian, self.settings.start
        scales = self.presolved.multiplier_scales()
        y = scales.new_zeros(len(self.z), scales.shape[-1])
        if guess is not None:
            y = (guess * scales).where(self.is_running, 0)
        u, x, self.is_fixed, self.is_pinned = start_from(lagrangian, y)
        height = lagrangian.form.rows.height
        lagrangian.multipliers = torch.cat([y[:, :height], torch.zeros_like(x), y[:, height:]], -1)
        self.penalties = Penalties(lagrangian, self.settings.precision, is_warm=guess is not None)
        lagrangian.epsilon = self.penalties.first(u, x)
        self.point = lagrangian.at(u, x)
        self.answer = self.last_x = x
        self.last_norm = x.new_full(self.status.shape, math.inf)

    def _free_gradient(self) -> tuple[Tensor, Tensor]:
        """The gradient of the free entries, and how far its rounding could move each entry.

        It first unpins those that it draws inward. An entry that is only rounding becomes 0, since
        in a large variable that would drown a small one's steps.
        """
        point = self.point
        noise = self.lagrangian.gradient_noise(point)
        inward = torch.where(point.x == self.presolved.form.upper, point.gradient, -point.gradient)
        self.is_pinned = self.is_fixed | (self.is_pinned & ~(inward > noise))
        counts = (point.gradient.abs() > noise) & ~self.is_pinned & self.is_running
        return point.gradient.where(counts, 0), noise * self.lagrangian.slope(point.u)

    def _residuals(self, noise_in_x: Tensor) -> Residuals:
        is_noise = (self.point.x.abs() <= _NOISE_OF_ZERO * noise_in_x) & ~self.is_pinned
        return residuals_at(self.lagrangian, self.point, is_noise)

    def _is_near_enough(self, gradient: Tensor, residuals: Residuals) -> Tensor:
        error_in_x = peak(gradient * self.lagrangian.slope(self.point.u))
        is_near = (error_in_x <= _INNER_TOLERANCE * residuals.norm) & (residuals.norm > 0)
        return is_near | (peak(gradient) == 0)

    def _is_round_long(self) -> Tensor:
        return self.steps_in_round >= _LONGEST_ROUND

    def _is_stalled(self, residuals: Residuals) -> Tensor:
        return residuals.norm >= _STALLED * self.last_norm

    def _try_certificates(self, round_ends: Tensor, residuals: Residuals, noise: Tensor) -> None:
        is_stalled = self._is_stalled(residuals)
        is_violated = ~everywhere(residuals.within(self.settings.slack / 2))
        if any_on_host(may_be_empty := round_ends & is_stalled & is_violated):
            self._grant(Status.INFEASIBLE, may_be_empty & self._proves_empty())
        is_final = (residuals.norm == 0) | (is_stalled & self._has_settled(residuals, noise))
        if any_on_host(may_be_optimal := round_ends & self.is_running & is_final):
            candidate, is_optimal = certify(
                self.certificate, self._candidate(), self.settings.slack
            )
            is_accepted = may_be_optimal & is_optimal[:, None]
            self.answer = candidate.x.where(is_accepted, self.answer)
            self._grant(Status.CONVERGED, is_accepted)

    def _proves_empty(self) -> Tensor:
        """If the sets are empty, the multipliers' change in a round tends to a Farkas ray."""
        ray = self.lagrangian.without_bounds(self.point.y - self.lagrangian.multipliers)
        box = self.presolved.lower, self.presolved.upper
        is_empty = proves_empty(self.certificate, self.point.x, ray, *box, self.settings.precision)
        return is_empty[:, None]

    def _has_settled(self, residuals: Residuals, noise_in_x: Tensor) -> Tensor:
        """Whether what is left is an inconsistency that the rounding of the data made.

        Between rows at a narrow angle the residual is as small, but there `x` creeps on.
        """
        settings, x = self.settings, self.point.x
        rest = _AT_REST * settings.tol * x.abs() + _NOISE_AT_REST * noise_in_x
        is_at_rest = everywhere((x - self.last_x).abs() <= rest)
        is_tolerable = everywhere(residuals.within(settings.slack))
        curved_hold = everywhere(residuals.within(settings.strict)[:, self.lagrangian.of_curved])
        has_tried = (self.idle_rounds >= _IDLE_BEFORE_SETTLING) & self.penalties.are_stiff()
        return is_at_rest & is_tolerable & curved_hold & has_tried

    def _give_up_if_idle(self, round_ends: Tensor, residuals: Residuals) -> None:
        is_idle = ~(residuals.norm < _IDLE * self.last_norm)
        was_in_vain = self._is_round_long() & self._is_stalled(residuals)
        wasted = torch.where(was_in_vain, _IDLE_PER_LONG_ROUND, is_idle)
        self.idle_rounds = self.idle_rounds + wasted * round_ends
        self.is_running = self.is_running & (self.idle_rounds < _MOST_IDLE_ROUNDS)

    def _begin_round(self, begins: Tensor, residuals: Residuals) -> None:
        lagrangian, point = self.lagrangian, self.point
        # Stiffer penalties would only make a long round longer.
        is_slow = begins & (residuals.norm > _SLOW * self.last_norm) & ~self._is_round_long()
        epsilon = self.penalties.next(point, residuals, self.settings.slack / 2, begins, is_slow)
        lagrangian.epsilon = epsilon.where(begins, lagrangian.epsilon)
        lagrangian.multipliers = point.y.where(begins, lagrangian.multipliers)
        self.point = point.unless(begins, lagrangian.at(point.u, point.x))
        self.last_norm = residuals.norm.where(begins, self.last_norm)
        self.last_x = point.x.where(begins, self.last_x)
        self.steps_in_round = self.steps_in_round * ~begins

    def _take_newton_step(self, gradient: Tensor) -> Tensor:
        """Returns where another would gain nothing."""
        lagrangian, before = self.lagrangian, self.point
        step = lagrangian.newton_step(before, gradient, ~self.is_pinned & self.is_running)
        if lagrangian.form.objective.linear is not None:
            is_ray = proves_unbounded(self.certificate, before.x, step.dx)[:, None]
            self._grant(Status.UNBOUNDED, self.is_running & is_ray)
        is_finite = peak(step.du).isfinite() & peak(step.change).isfinite()
        self.point, length = search(lagrangian, before, gradient, step, self.is_running & is_finite)
        self.steps = self.steps + self.is_running
        self.steps_in_round = self.steps_in_round + 1
        if lagrangian.curved.size or not lagrangian.geometry.linear:
            return length == 0
        # It is piecewise quadratic, so a full step within one piece ends at the minimiser.
        is_same_piece = everywhere(lagrangian.active(before) == lagrangian.active(self.point))
        return (length == 0) | (is_same_piece & (length == 1))

    def _grant(self, status: Status, is_earned: Tensor) -> None:
        self.status = self.status.masked_fill(is_earned, status)
        self.is_running = self.is_running & ~is_earned

    def _candidate(self) -> Candidate:
        lagrangian, y = self.lagrangian, self.point.y
        signs = y[:, lagrangian.of_bounds], y[:, lagrangian.of_rows]
        return Candidate(self.point.x, lagrangian.without_bounds(y), *signs)

    def _solution(self) -> Solution:
        point, form, status = self.point, self.presolved.form, self.status
        last = point.x.clamp(self.given_form.lower, self.given_form.upper)
        x = self.answer.where(status == Status.CONVERGED, last)
        x = x.where(x.isfinite(), point.x).masked_fill(status == Status.NOT_FINITE, math.nan)
        y, bound_signs, row_signs = (t.nan_to_num(0.0, 0.0, 0.0) for t in self._candidate()[1:])
        y = (y / self.presolved.multiplier_scales()).nan_to_num(0.0)
        is_at_upper = torch.where(self.is_fixed, point.gradient < 0, point.x == form.upper)
        bound_signs = torch.where(self.is_pinned, 2 * is_at_upper - 1, bound_signs)
        candidate = Candidate(x, y, bound_signs, row_signs)
        steps = self.steps[:, 0].clamp(min=1)
        return as_solution(form, candidate, status[:, 0].clone(), steps, self.z)
