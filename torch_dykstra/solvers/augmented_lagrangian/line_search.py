"""The minimiser along a Newton step, as the root of the directional derivative, in a bracket."""

import math

import torch
from torch import Tensor

from ...linalg.samples import any_on_host
from .columns import dot, everywhere
from .lagrangian import Lagrangian, Point, Step

_MOST_TRIALS = 40
"""Bisection then has narrowed the bracket to about `_NARROW`."""
_FLAT, _FLAT_AT_FULL_STEP = 0.05, 0.5
"""Of the first derivative: what may be left, as in Wolfe's curvature condition. A full step may
fall further short, since the next one then converges quadratically."""
_NARROW = 1e-13
"""Of a length. Where a stiff constraint enters, the root is closer to it than rounding can tell."""
_LONGEST, _EXTENSION = 1e3, 4
"""The longest step, and how much a step grows while the bracket is open."""
_WIDE, _DEEPEST_CUT = 16, 64
"""A bracket whose ends have the first ratio is cut in its logarithm, by at most the second."""
_NEWTON_TRIALS = 6
"""After so many, every other trial bisects. Along a step that bends, Newton's roots may creep
towards one end of the bracket."""


def search(
    lagrangian: Lagrangian, point: Point, gradient: Tensor, step: Step, is_searching: Tensor
) -> tuple[Point, Tensor]:
    """The new point, and the step's length. `gradient` is the point's, without its noise."""
    first = dot(gradient, step.dx)
    length = torch.ones_like(first)
    low, high = torch.zeros_like(first), torch.full_like(first, math.inf)
    best, best_length = point, low
    curvature = _Curvature(lagrangian, point, step, first)
    for count in range(_MOST_TRIALS):
        trial = lagrangian.moved(point, step, length)
        derivative = _derivative(
            lagrangian, trial, gradient + (trial.gradient - point.gradient), step
        )
        descends = derivative < 0
        low, high = length.where(descends, low), high.where(descends, length)

        is_at_kink = _is_narrow(low, high) & ~descends & derivative.isfinite()
        is_done = _is_flat(derivative, first, length) | is_at_kink | (low >= _LONGEST)
        is_better = is_searching & (is_done | descends)
        best, best_length = best.unless(is_better, trial), length.where(is_better, best_length)
        is_searching = is_searching & ~is_done
        if not any_on_host(is_searching):
            break
        root = length - derivative / curvature.at(trial, length, derivative)
        is_bisection = count >= _NEWTON_TRIALS and count % 2 == 0
        length = _safeguarded(low if is_bisection else root, low, high)
    return best, best_length


class _Curvature:
    """The second derivative along the step: the intervals' exactly, and the rest by a secant."""

    def __init__(self, lagrangian: Lagrangian, point: Point, step: Step, first: Tensor) -> None:
        self.lagrangian = lagrangian
        self.point = point
        self.step = step
        self.last_length = torch.zeros_like(first)
        self.last_smooth = first

    def at(self, trial: Point, length: Tensor, derivative: Tensor) -> Tensor:
        lagrangian, change = self.lagrangian, self.step.change
        move = lagrangian.epsilon[:, lagrangian.of_intervals] * change
        smooth = derivative - dot((trial.y - self.point.y)[:, lagrangian.of_intervals], move)
        secant = (smooth - self.last_smooth) / (length - self.last_length)
        self.last_length, self.last_smooth = length, smooth
        return secant.clamp(min=0).nan_to_num(0.0) + dot(move * change, lagrangian.active(trial))


def _derivative(lagrangian: Lagrangian, trial: Point, gradient: Tensor, step: Step) -> Tensor:
    """It is infinite beyond the domain."""
    velocity = step.dx if lagrangian.geometry.linear else lagrangian.slope(trial.u) * step.du
    derivative = dot(gradient, velocity)
    return derivative.where(derivative.isfinite() & everywhere(trial.x.isfinite()), math.inf)


def _is_flat(derivative: Tensor, first: Tensor, length: Tensor) -> Tensor:
    steepest = torch.where(length == 1, _FLAT_AT_FULL_STEP, _FLAT) * first
    return (steepest <= derivative) & (derivative <= -_FLAT * first)


def _is_narrow(low: Tensor, high: Tensor) -> Tensor:
    return (high - low <= _NARROW * high) & high.isfinite()


def _safeguarded(root: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Newton's root if it is in the bracket, else the bracket's middle."""
    geometric = (low * high).sqrt().maximum(high / _DEEPEST_CUT)
    middle = torch.where(high > _WIDE * low, geometric, (low + high) / 2)
    middle = torch.where(high.isinf(), _EXTENSION * low, middle)
    length = torch.where((low < root) & (root < high), root, middle)
    return torch.where(_is_narrow(low, high), high, length).clamp(max=_LONGEST)
