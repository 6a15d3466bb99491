"""Clarabel's points in the caller's terms, and the status that the library's own tests grant."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from ...certificates.acceptance import ROUNDING, Certificate
from ...certificates.infeasibility import proves_empty, proves_unbounded
from ...certificates.nearness import TOLERANCE, is_near
from ...certificates.presolve import Presolved
from ...linalg.samples import choose
from ...model.limits import encode
from ...model.problem import Problem
from ...model.solution import Settings, Solution
from ...runtime.storage import array
from ...status import Status
from ..conic.lifting import Conic
from .blocks import peak, times
from .cones import project_on_dual
from .program import Point, Program
from .units import Units

_SUBNORMAL = 1e-300
"""Below this, an entry has too few digits to meet a row on its own terms."""
_ON_BOUND = 1e-12
"""In the program's own units: moving an interior point so far harms no row."""
_APEX = 1e-3
"""In the same units: the least size by which a matrix, or a multiplier, is judged."""


class Translation(NamedTuple):
    """How a problem became a program."""

    conic: Conic
    picker: sparse.csr_array
    units: Units


class Judge:
    """Each method judges the samples that are still open. Points are in the program's units."""

    def __init__(
        self,
        problem: Problem,
        presolved: Presolved,
        translation: Translation,
        program: Program,
        settings: Settings,
    ) -> None:
        self.problem, self.presolved, self.settings = problem, presolved, settings
        (self.conic, self.picker, self.units), self.program = translation, program
        self.certificate = Certificate(presolved.form)
        self.norms = torch.nn.functional.pad(
            presolved.norms, (0, self.certificate.curved.size), value=1
        )
        self.status = presolved.status
        self.x = torch.zeros_like(presolved.form.objective.z)
        self.y = self.x.new_zeros(len(self.x), len(self.conic.places))
        self.active_rows = self.x.new_zeros(len(self.x), len(self.conic.position))

    def open(self) -> ndarray:
        return array(self.status == Status.MAX_CYCLES)

    def as_answer(self, point: Point) -> None:
        tol = self.settings.strict if self.problem.curved else self.settings.slack
        is_balanced = self._matrices_hold(point, max(tol, ROUNDING))
        if is_balanced.any():
            x, y, active_rows = self._read(point, point.y != 0)
            clean, is_optimal = self.certificate.check(x, y, tol)
            self._grant(Status.CONVERGED, is_optimal & is_balanced, clean, y, active_rows)

    def as_ray(self, point: Point, margin: float) -> None:
        certificate, (lower, upper) = self.certificate, self.presolved[2:4]
        direction, y, _ = self._read(point, np.zeros(point.y.shape, bool))
        x = torch.zeros_like(direction).clamp(*certificate.form[1:3])
        is_empty = proves_empty(certificate, x, y, lower, upper, margin)
        self._grant(Status.INFEASIBLE, is_empty, x, 0 * y, 0 * self.active_rows)
        if self.problem.objective.linear is not None:
            # It must be flat as given, and fall by more than the rounding of the caller's dtype.
            is_unbounded = proves_unbounded(certificate, x, direction)
            is_unbounded &= proves_unbounded(certificate, x, direction, self.settings.precision)
            self._grant(Status.UNBOUNDED, is_unbounded, x, 0 * y, 0 * self.active_rows)

    def as_rough_answer(self, point: Point) -> None:
        is_good, x, y, active_rows = self._read_interior(point)
        tol = max(self.settings.slack, TOLERANCE)
        is_good &= is_near(self.certificate, x, y, tol)
        is_good &= self._matrices_hold(point._replace(y=0 * point.y), tol)
        self._grant(Status.INACCURATE, is_good, x, y, active_rows)

    def as_last_iterate(self, point: Point) -> None:
        """The samples stay open."""
        self._grant(Status.MAX_CYCLES, *self._read_interior(point))

    def solution(self, iterations: ndarray) -> Solution:
        z, form, conic = self.problem.z, self.certificate.form, self.conic
        has_face = (self.status != Status.INFEASIBLE) & (self.status != Status.UNBOUNDED)
        active_rows = self.active_rows[:, conic.places[: conic.height]]
        active_rows = active_rows.where(active_rows != 0, 1.0 * (form.row_lower >= form.row_upper))
        active_rows = torch.nn.functional.pad(active_rows, (0, self.certificate.curved.size))
        force = -self.certificate.geometry.gradient(self.x) - self.certificate.push(self.y)
        on_bounds = self.active_rows[:, : conic.width].where(
            form.lower < form.upper, 2 * (force > 0) - 1
        )
        return Solution(
            self.x.clamp(form.lower, form.upper).to(z).view(z.shape),
            choose(has_face, self.y / self.norms, 0).to(z),
            choose(has_face, active_rows, 0).to(torch.int8),
            encode(choose(has_face, on_bounds, 0)).view(z.shape),
            self.status,
            torch.tensor(iterations).clamp(min=1),
        )

    def _matrices_hold(self, point: Point, tol: float) -> Tensor:
        """On each entry's own scale. The certificates judge a matrix by its largest entry."""
        (_, _, _, A, b, cones), (x, y, _) = self.program, point
        if not cones.semidefinite:
            return torch.tensor(True)
        terms = cones.largest(times(abs(A), abs(x)) + abs(b)).clip(min=_APEX)
        normals = y * terms / peak(y).clip(min=_APEX)
        miss = (project_on_dual(cones, normals + times(A, x) - b) - normals) / terms
        return torch.tensor(peak(miss[:, cones.first_matrix_row :])[:, 0] <= tol)

    def _read_interior(self, point: Point) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Whether it fits the caller's dtype, and then as `_read`, with a guessed active set."""
        is_active = abs(point.y) > point.s.clip(min=0)
        x, y, _ = self._read(point, is_active & (point.s < _ON_BOUND))
        is_finite = torch.cat([x, y / self.norms], -1).to(self.problem.z).isfinite().all(-1)
        return is_finite, x, y, self._read(point, is_active)[2]

    def _read(self, point: Point, is_held: ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """`x`, on the bounds that are held; the unit rows' multipliers; the sides that are held."""
        conic, form = self.conic, self.certificate.form
        unknowns, multipliers, _ = self.units.inverse().of_point(point)
        forces = multipliers @ self.picker
        x = torch.tensor(unknowns[:, : conic.width])
        y = torch.tensor(forces[:, conic.places] * conic.factors)
        active_rows = torch.tensor(np.sign(np.where(is_held, multipliers, 0) @ self.picker))
        on_bounds = active_rows[:, : conic.width]
        if not self.certificate.geometry.linear:
            x = x.masked_fill(x < _SUBNORMAL, 0)
        x = torch.where(on_bounds > 0, form.upper, torch.where(on_bounds < 0, form.lower, x))
        return x, y * self.norms, active_rows

    def _grant(
        self, status: Status, is_earned: Tensor, x: Tensor, y: Tensor, active_rows: Tensor
    ) -> None:
        chosen = is_earned & (self.status == Status.MAX_CYCLES)
        self.x, self.y = choose(chosen, x, self.x), choose(chosen, y, self.y)
        self.active_rows = choose(chosen, active_rows, self.active_rows)
        self.status = self.status.masked_fill(chosen, status)
