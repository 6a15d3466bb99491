"""Birgin and Raydan's rules. They say when to try the acceptance test, and grant no status."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....jit.compiler import inline, step
from ....jit.pointers import Pointer
from ....jit.vectors import maximum, minimum, splat, where
from ..thresholds import CANCELLATION_POWER, CYCLE_ROUNDING, GAIN_ROUNDING, STAGNATION
from .layout import SIZE, SLOT, Parameters, Sets, State, copy, distance, peak

_TINY, _HUGE = 1e-300, 1e300
"""They keep a norm from dividing by zero, and from overflowing."""


class Rule(NamedTuple):
    eps: float
    least_tol: float
    z_norm: Any
    """It sets the rounding error in x."""
    tol: Any
    """The acceptance test uses it too."""
    rounding: Any
    """Of the increments, relative to `z`."""
    reviewed_change: Any
    """c_I at the last review, or NaN."""


class Visits(NamedTuple):
    """By slot, what the cycle before found."""

    normals: Pointer
    points: Pointer


@inline
def new_rule(n: int, z: Pointer, parameters: Parameters) -> Rule:
    eps = parameters.noise * CYCLE_ROUNDING
    least_tol = eps * math.sqrt(n)
    size = maximum(peak(z, n), _TINY)
    squares = splat(z, 0)
    for j in range(n):
        squares = squares + (z[j] / size) * (z[j] / size)
    z_norm = minimum(size * math.sqrt(squares), _HUGE)
    tol = splat(z, max(parameters.tol, least_tol))
    return Rule(eps, least_tol, z_norm, tol, splat(z, eps), splat(z, np.nan))


@inline
def largest_change(rule: Rule, size: Any) -> Any:
    """The c_I up to which the increments are at rest. `size` is the largest magnitude in x."""
    move = maximum(maximum(rule.tol, rule.least_tol) * size, rule.rounding * rule.z_norm)
    return move * move


@step
def gain_from_points(sets: Sets, state: State, before: Visits, rule: Rule, size: Any) -> Any:
    """The gain in c less c_I, which is 2 Σ ⟨y, point before - point now⟩, less its rounding.

    It moves `before` on to this cycle.
    """
    gain = lengths = splat(size, 0)
    for b in range(sets.block_count):
        block = sets.blocks[b]
        squares = splat(size, 0)
        for s in range(block[SLOT], block[SLOT] + block[SIZE]):
            normal = before.normals[s]
            gain = gain + 2 * normal * (before.points[s] - state.points[s])
            squares = squares + normal * normal
        lengths = lengths + math.sqrt(squares)
    copy(state.normals, sets.slots, before.normals)
    copy(state.points, sets.slots, before.points)
    return gain - GAIN_ROUNDING * lengths * (rule.least_tol * size + rule.eps * rule.z_norm)


@inline
def reviewed(rule: Rule, sets: Sets, state: State, parameters: Parameters, change: Any) -> Rule:
    """Allow for the rounding of increments that cancel, and of the sets' own tensors."""
    cancellation = peak(state.increments, sets.slots) / distance(state.z, state.x, sets.n)
    rounding = rule.eps * minimum(maximum(cancellation, 1), rule.eps**CANCELLATION_POWER)
    tol = rule.tol
    if parameters.slack > parameters.tol > 0:
        before = rule.reviewed_change
        tol = where(change < STAGNATION * before, minimum(tol, parameters.tol), tol)
        tol = where(change >= STAGNATION * before, parameters.slack, tol)
    return Rule(rule.eps, rule.least_tol, rule.z_norm, tol, rounding, change)
