"""The minimiser along a Newton step, as the root of the slope, inside a bracket."""

import math

import torch
from torch import Tensor

from ...linalg.samples import any_on_host
from .lagrangian import Lagrangian, Point, Step

_LONGEST, _TRIALS = 1e3, 40


def search(
    lagrangian: Lagrangian, point: Point, gradient: Tensor, step: Step, going: Tensor
) -> tuple[Point, Tensor, Tensor]:
    """The new point, the step's length and the trials. `gradient` is the point's, without noise."""
    first, intervals = _dot(gradient, step.dx), lagrangian.intervals
    weights = lagrangian.epsilon[:, :intervals] * step.change.square()
    length, low, high = (
        torch.ones_like(first),
        torch.zeros_like(first),
        torch.full_like(first, math.inf),
    )
    best, taken, trials, searching = point, low, low, going
    # The slope of all but the intervals is smooth enough for a secant.
    last, smooth_before = low, first
    for count in range(_TRIALS):
        trial = lagrangian.moved(point, step, length)
        velocity = step.dx if lagrangian.geometry.linear else lagrangian.slope(trial) * step.du
        slope = _dot(gradient + (trial.gradient - point.gradient), velocity)
        slope = slope.where(slope.isfinite() & trial.x.isfinite().all(-1, keepdim=True), math.inf)
        low, high = length.where(slope < 0, low), length.where(slope >= 0, high)
        flat = (slope <= -0.05 * first) & (slope >= torch.where(length == 1, 0.5, 0.05) * first)
        # Where a stiff constraint enters, the root is closer to it than rounding can tell.
        pinched = (high - low <= 1e-13 * high) & high.isfinite() & (slope >= 0) & (slope < math.inf)
        done = flat | pinched | ((slope < 0) & (length >= _LONGEST))
        better = searching & (done | (slope < 0))
        best, taken = best.unless(better, trial), length.where(better, taken)
        trials, searching = trials + searching, searching & ~done
        if not any_on_host(searching):
            break
        change = (trial.y - point.y)[:, :intervals] * lagrangian.epsilon[:, :intervals]
        smooth = slope - _dot(change, step.change)
        secant = ((smooth - smooth_before) / (length - last)).clamp(min=0).nan_to_num(0.0)
        root = length - slope / (secant + _dot(weights, lagrangian.active(trial)))
        last, smooth_before = length, smooth
        # Along a step that bends, the roots may creep towards one end of the bracket.
        length = _safeguarded(root if count < 6 or count % 2 else low, low, high)
    return best, taken, trials


def _safeguarded(root: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Newton's root if it is in the bracket, else the bracket's middle."""
    middle = torch.where(high > 16 * low, (low * high).sqrt().maximum(high / 64), (low + high) / 2)
    middle = torch.where(high.isinf(), 4 * low, middle)
    length = torch.where((low < root) & (root < high), root, middle)
    stuck = (high - low <= 1e-13 * high) & high.isfinite()
    return torch.where(stuck, high, length).clamp(max=_LONGEST)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
