"""Each constraint's ε, the inverse of its penalty, from one round to the next.

It is a *relative* ε times the constraint's *gain*: how far the constraint moves per unit of its
multiplier. So it does not depend on units. A round cuts the residual by about the relative ε.
"""

import torch
from torch import Tensor

from .columns import everywhere, peak
from .lagrangian import Lagrangian, Point
from .residuals import TARGET, Residuals

_COLD, _WARM = 1e-1, 1e-3
"""In the first round. Far from the answer, a stiff penalty would make Newton's steps short."""
_STIFF = 1.5e-7
"""Every round shrinks the relative ε until it is below this. Only a slow one shrinks it further."""
_SHRINK = 10
_ROUNDING_SHARE = 0.1
"""Of the data's precision: the least relative ε of a constraint that is only as wrong as its data.
So an inconsistency moves to the constraints that can bear it, which stay the softest."""
_MILD, _STIFFEST = 1e-4, 1e-12
"""For a curved set: the least relative ε while rounds are quick, and the least of all."""
_MILD_PER_DISTANCE = 100
"""The mild penalty grows by this, for each size of the set that `z` lies away from it."""
_NEARLY_MET = 10 * TARGET
"""Of its terms. A curved set that is this near goes back to the mild penalty."""
LEAST_GAIN = 1e-200
"""Below this, a constraint's entries are all fixed or have underflowed, and any unit will do."""


class Penalties:
    def __init__(self, lagrangian: Lagrangian, precision: float, is_warm: bool) -> None:
        self.lagrangian = lagrangian
        self.precision = precision
        self.relative = torch.full_like(lagrangian.multipliers, _WARM if is_warm else _COLD)

    def first(self, u: Tensor, x: Tensor) -> Tensor:
        return self.relative * self._gains(u, x)

    def are_stiff(self) -> Tensor:
        return ~everywhere(self.relative > _STIFF)

    def next(
        self, point: Point, residuals: Residuals, tol: float, is_renewed: Tensor, is_slow: Tensor
    ) -> Tensor:
        """For the samples that begin a round. `is_slow` marks those whose last gained little."""
        is_tolerable = residuals.within(tol) & ~residuals.within(TARGET)
        stays_soft = is_tolerable & (self.relative <= _ROUNDING_SHARE * self.precision)
        shrinks = (is_slow & ~stays_soft) | (is_renewed & (self.relative > _STIFF))
        gains = self._gains(point.u, point.x)
        least = self._least(point, residuals, gains, is_slow)
        self.relative = torch.where(shrinks, self.relative / _SHRINK, self.relative).maximum(least)
        return self.relative * gains

    def _least(self, point: Point, residuals: Residuals, gains: Tensor, is_slow: Tensor) -> Tensor:
        """A curved set's normal is known only to the rounding of its point, over ε.

        So it gets a stiff penalty only while a mild one makes too little progress.
        """
        of_curved = self.lagrangian.of_curved
        normals = self.lagrangian.curved.largest(point.y[:, of_curved])
        distance = gains[:, of_curved] * normals / residuals.terms[:, of_curved]
        distance = distance.nan_to_num(0.0, 0.0)
        mild = 1 / (1 / _MILD + _MILD_PER_DISTANCE * distance)
        stiffest = _STIFFEST / (1 + distance)
        least = torch.where(is_slow, stiffest, mild.minimum(self.relative[:, of_curved]))
        is_nearly_met = residuals.within(_NEARLY_MET)[:, of_curved]
        return torch.nn.functional.pad(mild.where(is_nearly_met, least), (of_curved.start, 0))

    def _gains(self, u: Tensor, x: Tensor) -> Tensor:
        lagrangian = self.lagrangian
        slope = lagrangian.slope(u)
        of_rows = lagrangian.form.rows.square().apply(slope)
        gains = torch.cat([of_rows, slope, lagrangian.curved.gain(slope)], -1)
        if not lagrangian.geometry.linear:
            # The slope grows with `x`, which may be far from the size that a constraint asks for.
            growth = (peak(slope) / peak(x)).nan_to_num(1.0, 1.0)
            gains = gains + growth * self._sizes_asked_for(x)
        return gains.where(gains > LEAST_GAIN, 1)

    def _sizes_asked_for(self, x: Tensor) -> Tensor:
        """Of each interval's nearer end, and of each curved set's nearest point."""
        low, high, curved = self.lagrangian.low, self.lagrangian.high, self.lagrangian.curved
        values = self.lagrangian.apply(x)
        ends = torch.where(high - values < values - low, high, low)
        points = curved.largest(curved.project(curved.values(x)))
        return torch.cat([ends, points], -1).abs().nan_to_num(0.0, 0.0)
