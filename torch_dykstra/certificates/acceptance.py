"""The acceptance test: the KKT conditions, each judged on its own terms.

A row may miss by `tol (|a|ᵀ|x| + |b|)`, whatever the size of `z` or of other variables. An entry
must be stationary to `tol` of itself, and to the rounding of the terms in its own gradient.
`compiled.py` is the same test, compiled.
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
from .tolerances import ROUNDING

_LARGEST = torch.finfo(torch.float64).max
"""Terms that overflowed to infinity would excuse anything."""


class Certificate:
    def __init__(self, form: StandardForm) -> None:
        self.form, self.geometry = form, geometry_of(form.objective)
        self.curved, self.sizes = Product(form.curved), form.rows.abs()
        start = self.geometry.start
        data = (start, form.lower, form.upper, form.row_lower, form.row_upper)
        sizes = torch.cat([each.expand(len(start), -1) for each in data], -1).abs()
        least = sizes.masked_fill(~(sizes > 0), math.inf).amin(-1, keepdim=True)
        self.floor = EPS * least.nan_to_num(0.0, 0.0)
        """Below every number in the problem. An entry whose own terms all vanish needs it."""

    def check(self, x: Tensor, y: Tensor | None, tol: float | Tensor) -> tuple[Tensor, Tensor]:
        """`x`, cleaned, and the samples in which it is then optimal; or feasible, with no `y`.

        Cleaning clips `x` to its bounds. It also zeroes the entries that are only rounding noise
        where a constraint needs that, since one whose bound and answer are 0 has no other scale.
        """
        form, x = self.form, x.clamp(self.form.lower, self.form.upper)
        multipliers = x.new_zeros(len(x), form.rows.height + self.curved.size) if y is None else y
        noise = self.noise(x, multipliers, ROUNDING)
        broken = self._broken(x, multipliers, tol)
        if any_on_host(broken):
            blamed = self.push(broken.double(), LinearMap.abs) > 0
            zeroed = blamed & (x.abs() <= self.slope(x) * noise)
            x = x.masked_fill(zeroed, 0).clamp(form.lower, form.upper)
            broken = self._broken(x, multipliers, tol) if any_on_host(zeroed) else broken
        met = ~broken.any(-1) & (x.isfinite() & (form.lower <= form.upper)).all(-1)
        if y is not None:
            met = met & self._stationary(x, y, tol, noise).all(-1)
        return x, met & self._enclosed(x, tol) if form.curved else met

    def slope(self, x: Tensor) -> Tensor:
        geometry = self.geometry
        return geometry.slope(x if geometry.linear else geometry.lift(x)).nan_to_num(0.0)

    def push(self, y: Tensor, change: object = None) -> Tensor:
        """`Lᵀ y`, or `|L|ᵀ y` given `LinearMap.abs`."""
        rows = self.form.rows if change is None else self.sizes
        on_rows = rows.transpose(y[:, : rows.height], self.form.lower.shape)
        if not self.curved.size:
            return on_rows
        return on_rows + self.curved.transpose(y[:, rows.height :], change)

    def noise(self, x: Tensor, y: Tensor, rounding: float) -> Tensor:
        """The rounding error in each entry of `∇f + Lᵀ y`."""
        height, terms = self.form.rows.height, self.geometry.terms(x)
        sizes = torch.cat([y[:, :height].abs(), self.curved.largest(y[:, height:])], -1)
        # Multipliers that grow without end, as they do if the sets do not meet, excuse nothing.
        most = 1e-7 * terms.amax(-1, keepdim=True).clamp(max=_LARGEST)
        return (
            rounding * terms.clamp(max=_LARGEST)
            + (rounding * self.push(sizes, LinearMap.abs)).minimum(most)
            + self.floor
        )

    def row_misses(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """How far each row is from its interval, or from the bound that `y` names; its terms."""
        form, values = self.form, self.form.rows.apply(x)
        nearest = values.clamp(form.row_lower, form.row_upper)
        bound = torch.where(y > 0, form.row_upper, torch.where(y < 0, form.row_lower, nearest))
        miss = (
            (values - bound).abs().maximum(form.row_lower - values).maximum(values - form.row_upper)
        )
        terms = self.sizes.apply(x.abs()) + bound.abs() + form.row_offset
        return miss, terms.clamp(max=_LARGEST)

    def shifted(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`L x + b + κ y` for the curved sets, and κ, which keeps `y` from drowning `x`."""
        terms, gain = self.curved.terms(x), self.curved.gain(self.slope(x))
        kappa = torch.where(terms > 0, gain.minimum(terms / self.curved.largest(y)), gain)
        return self.curved.values(x) + kappa * y, kappa

    def _broken(self, x: Tensor, y: Tensor, tol: float | Tensor) -> Tensor:
        height, curved = self.form.rows.height, self.curved
        miss, terms = self.row_misses(x, y[:, :height])
        broken = ~((miss <= tol * terms) & miss.isfinite())
        if not curved.size:
            return broken
        w, _ = self.shifted(x, y[:, height:])
        miss = curved.largest(curved.values(x) - curved.project(w))
        return torch.cat(
            [
                broken,
                ~(miss <= tol * curved.terms(x).clamp(max=_LARGEST) + 64 * EPS * curved.largest(w)),
            ],
            -1,
        )

    def _stationary(self, x: Tensor, y: Tensor, tol: float | Tensor, noise: Tensor) -> Tensor:
        form, geometry, push, slope = self.form, self.geometry, self.push(y), self.slope(x)
        if self.curved.size:
            # A normal is a difference of two points, so it is known only as well as they are.
            blur = self.curved.terms(x) / self.curved.gain(slope)
            noise = noise + self.curved.transpose(100 * ROUNDING * blur, LinearMap.abs)
        force = -push - (
            geometry.gradient(x) if geometry.linear else geometry.lift(x) - geometry.start
        )
        leeway, linear = (tol * x.abs() / slope).nan_to_num(0.0), form.objective.linear
        if linear is not None:
            # Far along a flat direction, the size of `x` must not excuse a slope that never ends.
            most = 1e-4 * linear.abs().amax(-1, keepdim=True) + tol * push.abs()
            leeway = leeway.where((leeway <= most) | (most == 0), most)
        allowed = noise + leeway
        held = ((force <= allowed) | (x == form.upper)) & ((force >= -allowed) | (x == form.lower))
        if geometry.linear:
            return held
        # Near the edge of the domain, `x` has too few digits to give its mirror image.
        near = (geometry.point(geometry.start - push) - x).abs() <= 4 * EPS * x.abs() + 1e-300
        return held | near | geometry.pinned

    def _enclosed(self, x: Tensor, tol: float | Tensor) -> Tensor:
        """A small variance bounds its covariances more finely than a projection can show."""
        lower, upper = self.curved.enclosure(
            self.form.lower.expand_as(x), self.form.upper.expand_as(x)
        )
        return (x.abs() <= (1 + 4 * tol) * lower.abs().maximum(upper.abs())).all(-1)
