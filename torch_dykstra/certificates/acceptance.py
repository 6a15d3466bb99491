"""The acceptance test: the KKT conditions, each judged on its own terms.

A row's residual may be `tol (|a|ᵀ|x| + |b|)`, whatever the size of `z` or of other variables. An
entry must be stationary to `tol` of itself, and to the rounding of the terms in its own gradient.
`compiled.py` has the same conditions as predicates for the kernels.
"""

import math

import torch
from torch import Tensor

from ..linalg.maps import LinearMap
from ..linalg.samples import any_on_host
from ..model.curved import Product
from ..model.mirror import geometry_of
from ..model.standard_form import StandardForm
from ..runtime.rounding import EPS
from .graded_matrices import hold_entry_by_entry
from .tolerances import EXACT, MOST_FROM_MULTIPLIERS, ROUNDING

_LARGEST = torch.finfo(torch.float64).max
"""Terms that overflowed to infinity would excuse anything."""
SMALLEST = 1e-300
"""Below this, a float is about to lose its digits to underflow."""
_NORMAL_ROUNDING = 100 * ROUNDING
"""Of a curved set's terms. A normal is a difference of two points, and known only as they are."""
_MOST_OF_A_SLOPE = 1e-4
"""Of the largest linear cost: the most that the size of `x` excuses. Far along a flat direction, it
would otherwise excuse a slope that never ends."""
_MIRROR_ROUNDING = 4 * EPS
"""Of `x`: what the way to mirror coordinates and back leaves."""
_ENCLOSURE_SLACK = 4
"""In tolerances. A bound that a set implies adds up the errors of several entries."""


class Certificate:
    """`y` holds the multipliers of the rows, and then those of the curved sets."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.geometry = geometry_of(form.objective)
        self.curved = Product(form.curved)
        self.abs_rows = form.rows.abs()
        self.floor = EPS * _least_datum(form, self.geometry.start)
        """Below every number in the problem. An entry whose own terms all vanish needs it."""

    def check(
        self, x: Tensor, y: Tensor | None, tol: float | Tensor, rounding: float = ROUNDING
    ) -> tuple[Tensor, Tensor]:
        """`x`, cleaned, and the samples in which it is then optimal; or feasible, with no `y`.

        Cleaning clips `x` to its bounds. It also zeroes the entries that are only rounding noise
        where a constraint needs that, since one whose bound and answer are 0 has no other scale.
        `rounding` is the error of the gradient, relative to its terms.
        """
        form = self.form
        x = x.clamp(form.lower, form.upper)
        multipliers = x.new_zeros(len(x), form.rows.height + self.curved.size) if y is None else y
        noise = self.gradient_noise(x, multipliers, rounding)
        is_violated = self._violated(x, multipliers, tol)
        if any_on_host(is_violated):
            is_involved = self.abs_transpose(is_violated.double()) > 0
            is_noise = is_involved & (x.abs() <= self.slope(x) * noise)
            if any_on_host(is_noise):
                x = x.masked_fill(is_noise, 0).clamp(form.lower, form.upper)
                is_violated = self._violated(x, multipliers, tol)

        passes = ~is_violated.any(-1) & ((x.abs() < math.inf) & (form.lower <= form.upper)).all(-1)
        if y is not None:
            passes = passes & self._is_stationary(x, y, tol, noise).all(-1)
        if form.curved:
            passes = passes & self._is_enclosed(x, tol)
            passes = passes & self.matrices_hold(x, x.abs(), multipliers, tol)
        return x, passes

    def slope(self, x: Tensor) -> Tensor:
        """How far each entry moves per unit of gradient: the inverse of its curvature."""
        geometry = self.geometry
        return geometry.slope(x if geometry.linear else geometry.lift(x)).nan_to_num(0.0)

    def transpose(self, y: Tensor) -> Tensor:
        """`Lᵀ y`."""
        on_rows, normals = self._split(y)
        from_rows = self.form.rows.transpose(on_rows, self.form.lower.shape)
        return from_rows if normals is None else from_rows + self.curved.transpose(normals)

    def abs_transpose(self, y: Tensor) -> Tensor:
        """`|L|ᵀ y`."""
        on_rows, normals = self._split(y)
        from_rows = self.abs_rows.transpose(on_rows, self.form.lower.shape)
        if normals is None:
            return from_rows
        return from_rows + self.curved.transpose(normals, LinearMap.abs)

    def _split(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The multipliers of the rows, and those of any curved sets."""
        height = self.form.rows.height
        return (y[:, :height], y[:, height:]) if self.curved.size else (y, None)

    def dual_residual(self, x: Tensor, y: Tensor) -> Tensor:
        """`∇f + Lᵀ y`, which the bounds' multipliers must cancel."""
        geometry = self.geometry
        gradient = geometry.gradient(x) if geometry.linear else geometry.lift(x) - geometry.start
        return gradient + self.transpose(y)

    def gradient_noise(self, x: Tensor, y: Tensor, rounding: float) -> Tensor:
        """The error in each entry of `∇f + Lᵀ y`, if that of a sum is `rounding` of its terms."""
        terms = self.geometry.terms(x).clamp(max=_LARGEST)
        on_rows, normals = self._split(y)
        sizes = on_rows.abs()
        if normals is not None:
            sizes = torch.cat([sizes, self.curved.largest(normals)], -1)
        most = MOST_FROM_MULTIPLIERS * terms.amax(-1, keepdim=True)
        return rounding * terms + (rounding * self.abs_transpose(sizes)).minimum(most) + self.floor

    def row_residuals(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """How far each row is from its interval, or from the bound that `y` names; its terms."""
        lower, upper = self.form.row_lower, self.form.row_upper
        values = self.form.rows.apply(x)
        bound = torch.where(y > 0, upper, torch.where(y < 0, lower, values.clamp(lower, upper)))
        residuals = (values - bound).abs().maximum(lower - values).maximum(values - upper)
        terms = self.abs_rows.apply(x.abs()) + bound.abs() + self.form.row_offset
        return residuals, terms.clamp(max=_LARGEST)

    def shifted(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`L x + b + κ y` for the curved sets, and κ, which keeps `y` from drowning `x`."""
        terms = self.curved.terms(x)
        gain = self.curved.gain(self.slope(x))
        kappa = torch.where(terms > 0, gain.minimum(terms / self.curved.largest(y)), gain)
        return self.curved.values(x) + kappa * y, kappa

    def matrices_hold(self, x: Tensor, sizes: Tensor, y: Tensor, tol: float | Tensor) -> Tensor:
        """The samples whose matrix inequalities hold in each entry's own unit.

        `sizes` is what each entry of `x` counts for among the terms.
        """
        holds = x.new_ones(len(x), dtype=torch.bool)
        all_normals = y[:, self.form.rows.height :].split(self.curved.sizes, -1)
        for each, normals in zip(self.curved.sets, all_normals, strict=True):
            if each.constraint.set.kind == "PositiveSemidefinite":
                holds = holds & hold_entry_by_entry(each, x, sizes, normals, self.slope, tol)
        return holds

    def _violated(self, x: Tensor, y: Tensor, tol: float | Tensor) -> Tensor:
        """Per multiplier: whether feasibility or complementarity fails, as it does for a NaN."""
        curved = self.curved
        on_rows, normals = self._split(y)
        residuals, terms = self.row_residuals(x, on_rows)
        rows_hold = (residuals <= tol * terms) & (residuals < math.inf)
        if normals is None:
            return ~rows_hold
        # y is a normal at v just when v = Π(v + κ y).
        w, _ = self.shifted(x, normals)
        residuals = curved.largest(curved.values(x) - curved.project(w))
        allowed = tol * curved.terms(x).clamp(max=_LARGEST) + EXACT * curved.largest(w)
        return ~torch.cat([rows_hold, residuals <= allowed], -1)

    def _is_stationary(self, x: Tensor, y: Tensor, tol: float | Tensor, noise: Tensor) -> Tensor:
        """Per entry: whether the gradient is 0, or presses it against a bound that it is on."""
        form, geometry = self.form, self.geometry
        slope = self.slope(x)
        if self.curved.size:
            normal_terms = self.curved.terms(x) / self.curved.gain(slope)
            noise = noise + self.curved.transpose(_NORMAL_ROUNDING * normal_terms, LinearMap.abs)
        allowed = noise + self._gradient_tolerance(x, y, slope, tol)
        residual = self.dual_residual(x, y)
        cannot_rise = (residual >= -allowed) | (x == form.upper)
        cannot_fall = (residual <= allowed) | (x == form.lower)
        if geometry.linear:
            return cannot_rise & cannot_fall
        # Near the edge of the domain, `x` has too few digits to give its mirror image.
        minimiser = geometry.point(geometry.start - self.transpose(y))
        is_minimiser = (minimiser - x).abs() <= _MIRROR_ROUNDING * x.abs() + SMALLEST
        return (cannot_rise & cannot_fall) | is_minimiser | geometry.pinned

    def _gradient_tolerance(
        self, x: Tensor, y: Tensor, slope: Tensor, tol: float | Tensor
    ) -> Tensor:
        """The gradient that would move each entry by `tol` of itself."""
        tolerance = (tol * x.abs() / slope).nan_to_num(0.0)
        linear = self.form.objective.linear
        if linear is None:
            return tolerance
        largest_cost = linear.abs().amax(-1, keepdim=True)
        most = _MOST_OF_A_SLOPE * largest_cost + tol * self.transpose(y).abs()
        return tolerance.where((tolerance <= most) | (most == 0), most)

    def _is_enclosed(self, x: Tensor, tol: float | Tensor) -> Tensor:
        """Whether no entry is larger than the box and the curved sets together allow it to be.

        A small variance bounds its covariances more finely than a projection can show.
        """
        box = self.form.lower.expand_as(x), self.form.upper.expand_as(x)
        lower, upper = self.curved.enclosure(*box)
        largest = lower.abs().maximum(upper.abs())
        return (x.abs() <= (1 + _ENCLOSURE_SLACK * tol) * largest).all(-1)


def _least_datum(form: StandardForm, start: Tensor) -> Tensor:
    """Each sample's least magnitude above 0, among `∇f(0)` and the bounds; or 0."""
    data = (start, form.lower, form.upper, form.row_lower, form.row_upper)
    sizes = torch.cat([each.expand(len(start), -1) for each in data], -1).abs()
    return sizes.masked_fill(~(sizes > 0), math.inf).amin(-1, keepdim=True).nan_to_num(0.0, 0.0)
