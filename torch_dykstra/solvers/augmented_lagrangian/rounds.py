"""The method of multipliers. All samples step together, and each is in its own round."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...certificates.acceptance import Certificate
from ...certificates.infeasibility import proves_empty, proves_unbounded
from ...certificates.presolve import presolve, without_residues
from ...linalg.samples import any_on_host
from ...model.limits import encode
from ...model.mirror import feasibility_of
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...model.standard_form import StandardForm, stack
from ...runtime.rounding import EPS
from ...status import Status
from .lagrangian import Lagrangian, Point
from .line_search import search

_FIRST, _WARM, _USUAL, _STIFF = 1e-1, 1e-3, 1e-4, 1e-7
"""Values of ε, relative to how far a constraint moves per unit of its multiplier."""
_TARGET = 32 * EPS
"""Of a constraint's terms. The tolerance only serves where this is out of reach."""
_PATIENCE = 30
"""Rounds without progress before a sample is given up."""
_LONGEST_ROUND = 60
"""In steps. One whose line search is laboured counts as several."""


def solve(problem: Problem, settings: Settings) -> Solution:
    form = stack(problem)
    found = Rounds(problem, form, settings).run()
    cleared, has_residue = without_residues(form)
    retried = has_residue & (found.status > Status.FEASIBLE)
    if any_on_host(retried):
        again = Rounds(problem, cleared, settings).run()
        found = found.unless(retried, again)
    unbounded = found.status == Status.UNBOUNDED
    doubtful = unbounded | (found.status == Status.MAX_CYCLES)
    if any_on_host(doubtful) and (not problem.plain or any_on_host(problem.z != 0)):
        # A ray proves nothing about an empty set, and a distant z can drown the proof of one.
        verdict = solve(feasibility_of(problem), settings._replace(start=None)).status
        overrules = (unbounded & (verdict != 0)) | (doubtful & (verdict == Status.INFEASIBLE))
        found.status.copy_(verdict.where(overrules, found.status))
    return found


def damping_for(problem: Problem) -> float:
    """The proximal term, which must outweigh the negative eigenvalues that rounding leaves."""
    hessian = problem.objective.hessian
    rounding = 0 if hessian is None else hessian.height * torch.finfo(hessian.matrix.dtype).eps
    return max(1e-8, 4 * rounding)


class Residuals(NamedTuple):
    """Per constraint."""

    miss: Tensor
    """Zero where all of the constraint's terms are rounding noise."""
    terms: Tensor


class Rounds:
    def __init__(self, problem: Problem, form: StandardForm, settings: Settings) -> None:
        self.problem, self.settings, self.original = problem, settings, form
        self.presolved = presolve(self.original, settings.slack)
        self.certificate = Certificate(self.presolved.form)
        self.lagrangian = Lagrangian(self.certificate, damping_for(problem))
        self.status = self.presolved.status[:, None]
        self.going = self.status == Status.MAX_CYCLES
        self.cycles, self.idle, self.age = (torch.zeros_like(self.status) for _ in range(3))
        self.last = torch.full_like(self.certificate.floor, math.inf)
        self.point = self._first_point()
        self.answer = self.before = self.point.x

    def run(self) -> Solution:
        exact = torch.zeros_like(self.going)
        while True:
            gradient, noise = self._gradient()
            residuals = self._residuals(noise)
            residual = _peak(residuals.miss * (residuals.miss > _TARGET * residuals.terms))
            inexact = self._is_near_enough(gradient, residuals, residual)
            settled = self.going & (exact | inexact | (self.age >= _LONGEST_ROUND))
            if any_on_host(settled):
                self._end_round(settled, residuals, residual, noise)
                gradient, _ = self._gradient()
            self.going = self.going & (self.cycles < self.settings.max_cycles)
            if not any_on_host(self.going):
                return self._solution()
            exact = self._step(gradient)

    def _first_point(self) -> Point:
        """An entry that `z` puts beyond a bound is pinned there, however large its multiplier."""
        lagrangian, form, start = self.lagrangian, self.presolved.form, self.settings.start
        geometry, z = lagrangian.geometry, form.objective.z
        y = z.new_zeros(len(z), lagrangian.height + lagrangian.curved.size)
        y = y if start is None else (start * self._scales()).where(self.going, 0)
        if geometry.linear:
            u = x = z - self.certificate.transpose(y) if geometry.plain else z
        else:
            wish = geometry.start - self.certificate.transpose(y)
            u = self._within_reach(wish)
            x = geometry.point(u)
            x = x.masked_fill((wish > geometry.limits(form.lower, form.upper)[1]), math.inf)
        self.fixed = (form.lower == form.upper) | geometry.pinned
        self.pinned = self.fixed | (x < form.lower) | (x > form.upper)
        x = x.clamp(form.lower, form.upper).nan_to_num(0.0, 0.0, 0.0)
        u = u.where(self.fixed | ~self.pinned, x if geometry.linear else geometry.lift(x))
        lagrangian.anchor = torch.cat(
            [y[:, : lagrangian.height], 0 * x, y[:, lagrangian.height :]], -1
        )
        self.softness = torch.full_like(lagrangian.anchor, _FIRST if start is None else _WARM)
        lagrangian.epsilon = self.softness * self._gains(u, x)
        return lagrangian.restarted(u, x)

    def _within_reach(self, u: Tensor) -> Tensor:
        """Logits may be too large to exponentiate, and a warm start may leave the domain."""
        geometry, lagrangian = self.lagrangian.geometry, self.lagrangian
        outside = geometry.outside(u)
        if outside is not None:
            return u.where(~outside, geometry.start)
        bounds = torch.cat([lagrangian.low, lagrangian.high], -1).abs()
        return u.minimum(_peak(bounds.masked_fill(bounds > 1e15, 0)).clamp(min=1).log())

    def _scales(self) -> Tensor:
        """What the multipliers gained when the rows were made unit."""
        return torch.nn.functional.pad(
            self.presolved.norms, (0, self.lagrangian.curved.size), value=1
        )

    def _gains(self, u: Tensor, x: Tensor) -> Tensor:
        """How far each constraint moves per unit of its multiplier."""
        lagrangian, curved = self.lagrangian, self.lagrangian.curved
        slope = lagrangian.geometry.slope(u).nan_to_num(0.0)
        gains = torch.cat([lagrangian.rows.square().apply(slope), slope, curved.gain(slope)], -1)
        if not lagrangian.geometry.linear:
            # The slope grows with `x`, which may be far from the size that a constraint asks for.
            values, seen = lagrangian.apply(x), curved.values(x)
            nearer = lagrangian.high - values < values - lagrangian.low
            wanted = torch.cat(
                [
                    torch.where(nearer, lagrangian.high, lagrangian.low),
                    curved.largest(curved.project(seen)),
                ],
                -1,
            )
            ratio = (_peak(slope) / _peak(x)).nan_to_num(1.0, 1.0)
            gains = gains + ratio * wanted.abs().nan_to_num(0.0, 0.0)
        return gains.where(gains > 1e-200, 1)

    def _gradient(self) -> tuple[Tensor, Tensor]:
        """Without its noise, which in a large variable would drown the steps of a small one."""
        point, form, noise = self.point, self.presolved.form, self.lagrangian.noise(self.point)
        inward = torch.where(point.x == form.upper, point.gradient, -point.gradient) > noise
        self.pinned = self.fixed | (self.pinned & ~inward)
        significant = (point.gradient.abs() > noise) & ~self.pinned & self.going
        return point.gradient.where(significant, 0), noise

    def _residuals(self, noise: Tensor) -> Residuals:
        lagrangian, (_, x, _, _, w, y, _) = self.lagrangian, self.point
        curved, height, intervals = lagrangian.curved, lagrangian.height, lagrangian.intervals
        on_bounds, form = y[:, height:intervals], self.presolved.form
        bound = torch.where(
            on_bounds > 0,
            form.upper,
            torch.where(on_bounds < 0, form.lower, x.clamp(form.lower, form.upper)),
        )
        miss, terms = self.certificate.row_residuals(x, y[:, :height])
        normals = lagrangian.epsilon[:, intervals:] * y[:, intervals:]
        miss = torch.cat(
            [miss, (x - bound).abs(), curved.largest(curved.values(x) - (w - normals))], -1
        )
        terms = torch.cat([terms, x.abs() + bound.abs(), curved.terms(x)], -1)
        dust = (x.abs() <= 4 * noise * lagrangian.slope(self.point)) & ~self.pinned
        if not any_on_host(dust & (x != 0)):
            return Residuals(miss * (terms > 0), terms)
        solid = x.masked_fill(dust, 0)
        rest = [self.certificate.row_residuals(solid, y[:, :height])[1], solid.abs() + bound.abs()]
        return Residuals(miss * (torch.cat([*rest, curved.terms(solid)], -1) > 0), terms)

    def _is_near_enough(self, gradient: Tensor, residuals: Residuals, residual: Tensor) -> Tensor:
        """A round's minimiser need be no more exact than its multipliers, in any unit."""
        drift = (gradient * self.lagrangian.slope(self.point)).abs()
        near = (_peak(drift) <= 0.1 * residual) & (residual > 0)
        if any_on_host(near):
            miss, terms = map(self.lagrangian.stored, residuals)
            share = _peak(
                torch.nn.functional.pad((miss / terms).nan_to_num(0.0), (0, 1), value=1e-6)
            )
            local = self.point.x.abs() + self.certificate.abs_transpose(terms.nan_to_num(0.0, 0.0))
            near = near & (drift <= 0.1 * share * local).all(-1, keepdim=True)
        return near | (_peak(gradient) == 0)

    def _end_round(
        self, settled: Tensor, residuals: Residuals, residual: Tensor, noise: Tensor
    ) -> None:
        """Test for the end, then update the multipliers and the penalties."""
        lagrangian, settings, point = self.lagrangian, self.settings, self.point
        tolerable = residuals.miss <= 0.5 * settings.slack * residuals.terms
        all_tolerable, stalled = tolerable.all(-1, keepdim=True), residual >= 0.5 * self.last
        rest = 1e-3 * settings.tol * point.x.abs() + 100 * noise * lagrangian.slope(point)
        at_rest = ((point.x - self.before).abs() <= rest).all(-1, keepdim=True)
        self._prove_empty(settled & stalled & ~all_tolerable)
        # Rows that rounding made inconsistent leave a residual. At a narrow angle x creeps on too.
        rounded = (
            stalled
            & (self.status == Status.MAX_CYCLES)
            & (residuals.miss <= settings.slack * residuals.terms).all(-1, keepdim=True)
            & at_rest
            & (self.idle >= 2)
            & (self.softness.amin(-1, True) <= 1.5 * _STIFF)
        )
        close = residuals.miss <= settings.strict * residuals.terms
        rounded = rounded & close[:, lagrangian.intervals :].all(-1, keepdim=True)
        self._accept(settled & ((residual == 0) | rounded))
        laboured = (self.age >= _LONGEST_ROUND) & stalled
        waste = torch.where(laboured, 6, torch.where(all_tolerable & at_rest, 4, 1))
        self.idle = self.idle + waste * (settled & (laboured | ~(residual < 0.9 * self.last)))
        self.going = (self.status == Status.MAX_CYCLES) & (self.idle < _PATIENCE)

        renew = settled & self.going
        slow = renew & (residual > 0.05 * self.last) & (self.age < _LONGEST_ROUND)
        creeping = all_tolerable & ~at_rest & (self.idle >= 2)
        # An inconsistency moves to the constraints that can bear it, if those stay the softest.
        bearing = tolerable & (residuals.miss > _TARGET * residuals.terms) & ~creeping
        wanted = ~bearing | (self.softness > 0.1 * settings.precision)
        shrinks = (slow & wanted) | (renew & (self.softness > 1.5 * _STIFF))
        softness = torch.where(
            shrinks, self.softness / torch.where(stalled, 100, 10), self.softness
        )
        gains = self._gains(point.u, point.x)
        self.softness = softness.maximum(self._least_softness(residuals, gains, slow))
        lagrangian.epsilon = torch.where(renew, self.softness * gains, lagrangian.epsilon)
        lagrangian.anchor = torch.where(renew, point.y, lagrangian.anchor)
        rounding = 4 * EPS * residuals.terms[:, : lagrangian.intervals]
        self.point = point.unless(renew, lagrangian.restarted(point.u, point.x, rounding))
        self.last, self.before = residual.where(renew, self.last), point.x.where(renew, self.before)
        self.age = self.age * ~renew

    def _least_softness(self, residuals: Residuals, gains: Tensor, slow: Tensor) -> Tensor:
        """A curved set's normal is known only to the rounding of its point, over ε.

        So it gets a stiff penalty only while a mild one makes too little progress.
        """
        first, curved = self.lagrangian.intervals, self.lagrangian.curved
        miss, terms, gains, y, now = (
            each[:, first:] for each in (*residuals, gains, self.point.y, self.softness)
        )
        distance = (gains * curved.largest(y) / terms).nan_to_num(0.0, 0.0)
        mild, stiffest = 1 / (1 / _USUAL + 100 * distance), 1e-12 / (1 + distance)
        least = torch.where(
            miss <= 10 * _TARGET * terms, mild, torch.where(slow, stiffest, mild.minimum(now))
        )
        return torch.nn.functional.pad(least, (first, 0))

    def _on_its_face(self) -> Tensor:
        form, y = (
            self.presolved.form,
            self.point.y[:, self.lagrangian.height : self.lagrangian.intervals],
        )
        return torch.where(y > 0, form.upper, torch.where(y < 0, form.lower, self.point.x))

    def _accept(self, candidates: Tensor) -> None:
        if any_on_host(candidates):
            y = self.lagrangian.stored(self.point.y)
            x, optimal = self.certificate.check(self._on_its_face(), y, self.settings.slack)
            accepted = candidates & optimal[:, None]
            self.answer = x.where(accepted, self.answer)
            self.status = self.status.masked_fill(accepted, Status.CONVERGED)

    def _prove_empty(self, candidates: Tensor) -> None:
        if any_on_host(candidates):
            ray, bounds = (
                self.lagrangian.stored(self.point.y - self.lagrangian.anchor),
                self.presolved[2:4],
            )
            empty = proves_empty(
                self.certificate, self.point.x, ray, *bounds, self.settings.precision
            )
            self.status = self.status.masked_fill(candidates & empty[:, None], Status.INFEASIBLE)

    def _step(self, gradient: Tensor) -> Tensor:
        """Take a Newton step. Returns where another would gain nothing."""
        lagrangian, before = self.lagrangian, self.point
        step = lagrangian.newton_step(before, gradient, ~self.pinned & self.going)
        if self.problem.objective.linear is not None:
            endless = self.going & proves_unbounded(self.certificate, before.x, step.dx)[:, None]
            self.status, self.going = (
                self.status.masked_fill(endless, Status.UNBOUNDED),
                self.going & ~endless,
            )
        usable = self.going & _peak(step.du).isfinite() & _peak(step.change).isfinite()
        self.point, length, trials = search(lagrangian, before, gradient, step, usable)
        self.cycles, self.age = self.cycles + self.going, self.age + (trials / 3).clamp(min=1)
        same_piece = (lagrangian.active(before) == lagrangian.active(self.point)).all(
            -1, keepdim=True
        )
        is_quadratic = lagrangian.geometry.linear and not lagrangian.curved.size
        still = ((self.point.x - before.x).abs() <= 4 * EPS * before.x.abs()).all(-1, keepdim=True)
        return (
            (length == 0)
            | (still & same_piece & (trials > 8))
            | (same_piece & (length == 1) & is_quadratic)
        )

    def _solution(self) -> Solution:
        lagrangian, point, status, form = self.lagrangian, self.point, self.status, self.original
        solved, height = status <= Status.MAX_CYCLES, lagrangian.height
        x = self.answer.where(status == Status.CONVERGED, point.x.clamp(form.lower, form.upper))
        x = x.where(x.isfinite(), point.x).masked_fill(status == Status.NOT_FINITE, math.nan)
        y = point.y.where(solved & point.y.isfinite(), 0)
        equal = (lagrangian.low == lagrangian.high)[:, :height] & solved
        active_rows = torch.where(y[:, :height] == 0, equal, y[:, :height].sign()).to(torch.int8)
        upper = torch.where(self.fixed, point.gradient < 0, point.x == self.presolved.form.upper)
        on_bounds = torch.where(
            self.pinned & solved, 2 * upper - 1, y[:, height : lagrangian.intervals]
        )
        shape, dtype = self.problem.z.shape, self.problem.z.dtype
        return Solution(
            x.to(dtype).view(shape),
            (lagrangian.stored(y) / self._scales()).nan_to_num(0.0).to(dtype),
            torch.nn.functional.pad(active_rows, (0, lagrangian.curved.size)),
            encode(on_bounds).view(shape),
            status[:, 0].clone(),
            self.cycles[:, 0].clamp(min=1),
        )


def _peak(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True)
