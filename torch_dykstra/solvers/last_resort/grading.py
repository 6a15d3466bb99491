"""Clarabel's points in the caller's terms, and the statuses that the certificates grant them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from ...certificates.acceptance import SMALLEST, Certificate
from ...certificates.candidate import Candidate, as_solution, certify, on_active_bounds
from ...certificates.infeasibility import proves_empty, proves_unbounded
from ...certificates.nearness import is_near
from ...certificates.presolve import Presolved
from ...model.solution import Settings, Solution
from ...runtime.storage import array
from ...status import Status
from ..conic.lifting import Lifting
from .program import Point
from .units import Units

_ON_BOUND = 1e-12
"""In the program's own units: moving an interior point so far harms no row."""


class Translation(NamedTuple):
    """How a presolved problem became a program."""

    lifting: Lifting
    factors: ndarray
    """As in `Lifted`."""
    picker: sparse.csr_array
    units: Units

    def is_bound(self) -> ndarray:
        """Which of the program's rows are the box's."""
        return abs(self.picker[:, : self.lifting.unknowns]).sum(1) > 0


class Grader:
    """Each `as_` method tests the samples still open. Points are in the program's units."""

    def __init__(
        self, z: Tensor, presolved: Presolved, translation: Translation, settings: Settings
    ) -> None:
        self.z = z
        self.presolved = presolved
        self.translation = translation
        self.settings = settings
        self.certificate = Certificate(presolved.form)
        self.scales = presolved.multiplier_scales()
        self.status = presolved.status
        x = torch.zeros_like(presolved.form.objective.z)
        y = x.new_zeros(len(x), self.scales.shape[-1])
        self.best = self.origin = Candidate(x, y, x, y[:, : presolved.form.rows.height])

    def open(self) -> ndarray:
        return array(self.status == Status.MAX_CYCLES)

    def as_answer(self, point: Point) -> None:
        tol = self.settings.strict if self.presolved.form.curved else self.settings.slack
        candidate, is_optimal = certify(self.certificate, self._read(point, point.y != 0), tol)
        self._grant(Status.CONVERGED, is_optimal, candidate)

    def as_ray(self, point: Point, precision: float) -> None:
        """The sets must stay empty when their data are rounded to `precision`."""
        certificate, presolved, form = self.certificate, self.presolved, self.presolved.form
        ray = self._read(point, np.zeros(point.y.shape, bool))
        x = self.origin.x.clamp(form.lower, form.upper)
        is_empty = proves_empty(certificate, x, ray.y, presolved.lower, presolved.upper, precision)
        self._grant(Status.INFEASIBLE, is_empty, self.origin)
        if form.objective.linear is not None:
            # It must be flat as given, and fall by more than the rounding of the caller's dtype.
            is_unbounded = proves_unbounded(certificate, x, ray.x)
            is_unbounded &= proves_unbounded(certificate, x, ray.x, self.settings.precision)
            self._grant(Status.UNBOUNDED, is_unbounded, self.origin)

    def as_rough_answer(self, point: Point) -> None:
        candidate = self._read_interior(point)
        is_good = is_near(self.certificate, candidate.x, candidate.y, self.settings.slack)
        self._grant(Status.INACCURATE, is_good & self._fits_dtype(candidate), candidate)

    def as_last_iterate(self, point: Point) -> None:
        """The samples stay open."""
        candidate = self._read_interior(point)
        self._grant(Status.MAX_CYCLES, self._fits_dtype(candidate), candidate)

    def solution(self, iterations: ndarray) -> Solution:
        form = self.presolved.form
        x, y, bound_signs, row_signs = self.best
        # A fixed entry may have left the program's rows, so its multiplier there says nothing.
        gradient = self.certificate.geometry.gradient(x) + self.certificate.transpose(y)
        bound_signs = bound_signs.where(form.lower < form.upper, 2 * (gradient < 0) - 1)
        best = Candidate(x.clamp(form.lower, form.upper), y / self.scales, bound_signs, row_signs)
        return as_solution(form, best, self.status, torch.tensor(iterations).clamp(min=1), self.z)

    def _read(self, point: Point, is_active: ndarray) -> Candidate:
        """`is_active` marks rows of the program."""
        lifting, factors, picker, units = self.translation
        unknowns, multipliers, _ = units.inverse().of_point(point)
        x = torch.tensor(unknowns[:, : lifting.width])
        if not self.certificate.geometry.linear:  # Too few digits are left to meet a row with.
            x = x.masked_fill(x < SMALLEST, 0)
        y = torch.tensor((multipliers @ picker)[:, lifting.places] * factors) * self.scales
        signs = torch.tensor(np.sign(np.where(is_active, multipliers, 0) @ picker))
        return Candidate(
            x, y, signs[:, : lifting.width], signs[:, lifting.places[: lifting.height]]
        )

    def _read_interior(self, point: Point) -> Candidate:
        """A constraint counts as active if its multiplier exceeds its slack."""
        is_active = abs(point.y) > point.s.clip(min=0)
        tight = self._read(point, is_active & (point.s < _ON_BOUND))
        x = on_active_bounds(self.presolved.form, tight.x, tight.bound_signs)
        return self._read(point, is_active)._replace(x=x)

    def _fits_dtype(self, candidate: Candidate) -> Tensor:
        numbers = torch.cat([candidate.x, candidate.y / self.scales], -1)
        return numbers.to(self.z).isfinite().all(-1)

    def _grant(self, status: Status, is_earned: Tensor, candidate: Candidate) -> None:
        is_granted = is_earned & (self.status == Status.MAX_CYCLES)
        self.best = self.best.unless(is_granted, candidate)
        self.status = self.status.masked_fill(is_granted, status)
