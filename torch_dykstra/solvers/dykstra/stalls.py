"""Stalls: crossing one in a jump, and seeing that a run cannot end in time."""

import math

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, choose, pack, peak, widen
from .system import State, Sweep, System
from .thresholds import (
    FIRST_COMPARED,
    FIRST_GIVING_UP,
    HORIZON,
    LEAST_PACE,
    NEGLIGIBLE_MOVE,
    PACE_OVER_DRIFT,
    RESTING_DRIFT,
    RESTING_ROUNDING,
    STALL_OVER_BUDGET,
    STEADY,
    SUM_ROUNDING,
    WORTH_SAVING,
)

_REAL_PACE = 1e-14
"""Relative to x. The rounding of a large variable looks like a stall, while the small ones move."""
_SHARE_FOR_CURVES = 9
"""Beside a curved set, slow progress counts only once the cycles left are this few times those
taken, since it often speeds up."""
_SAME_RATIO = 0.1
"""c_I follows a power law if two doublings scale it by ratios that differ by less than this."""
_LEAST_POWER_RATIO, _MOST_POWER_RATIO = 0.02, 0.8
"""A smaller ratio may still end in time, and a larger one is a stall."""
_SLOW_RATIO = 0.5
"""Beside a curved set x never quite rests, so a doubling that leaves this much of c_I will do."""


def cross_stalls(system: System, sweep: Sweep, running: Tensor) -> tuple[State, Tensor]:
    """The state at the end of each running sample's stall, and which samples jumped.

    If a cycle's moves cancel, the next repeats it for as long as each block keeps its point.
    """
    with torch.no_grad():
        repeats = _repeats(system, sweep, running)
    if repeats is None:
        return sweep.end, torch.zeros_like(running)
    increments = list(sweep.end.increments)
    for i, visit in sweep.visits:
        jump = widen(repeats.detach(), visit.move) * visit.move
        increments[i] = increments[i] + choose(repeats > 0, jump, 0)
    return State(sweep.end.u, increments), repeats > 0


def _repeats(system: System, sweep: Sweep, running: Tensor) -> Tensor | None:
    """How many more cycles will repeat this one, or None if no sample has stalled."""
    u, increments = sweep.end
    moves = [torch.zeros_like(y) for y in increments]
    for i, visit in sweep.visits:
        moves[i] = moves[i] + visit.move
    size = peak(u)
    pace = peak(pack(moves))
    drift = peak(u - sweep.start.u)
    # Only the entries that move can leave their rounding in the iterate.
    moving = [y * (move != 0) for y, move in zip(increments, moves, strict=True)]
    stands_still = drift <= system.noise * SUM_ROUNDING * peak(pack([u, *moving]))
    has_pace = (pace > PACE_OVER_DRIFT * drift) & (pace > LEAST_PACE * size)
    is_stalled = running & stands_still & has_pace
    if not any_on_host(is_stalled):
        return None

    horizon = ((peak(system.geometry.start - u) + pace) / (pace * HORIZON)).floor()
    repeats = torch.where(is_stalled, horizon, 0)
    negligible = PACE_OVER_DRIFT * drift + NEGLIGIBLE_MOVE * size
    for i, visit in sweep.visits:
        move = moves[i] * (moves[i].abs() > widen(negligible, moves[i]))
        repeats = system.blocks[i].repeats(visit, choose(is_stalled, move, 0), repeats)
    # The jump multiplies the drift too, which must stay below one move.
    has_end = is_stalled & (repeats < horizon)
    return torch.where(has_end, repeats.minimum((pace / drift).floor()), 0)


class Progress:
    """Watches c_I each time that the number of cycles doubles."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.changes: list[Tensor] = []

    def is_hopeless(self, sweep: Sweep, cycle: int, cycles_left: int) -> Tensor | None:
        """The samples that cannot end in time, or None if this is no time to tell."""
        if cycle < FIRST_COMPARED or cycle.bit_count() != 1 or cycles_left < WORTH_SAVING:
            return None
        self.changes.append(sweep.increment_change())
        if cycle < FIRST_GIVING_UP:
            return None
        ratio = self.changes[-1] / self.changes[-2]
        moves = _moves(sweep)
        is_long = _cycles_to_a_release(sweep, moves) > STALL_OVER_BUDGET * cycles_left
        if self.system.is_polyhedral or _SHARE_FOR_CURVES * cycle < cycles_left:
            is_steady = ((ratio - 1).abs() < STEADY) | (self.changes[-1] == 0)
            return is_long & is_steady & _x_rests(sweep, peak(moves))
        # A power law is the mark of curved sets that only touch. Polyhedra have none.
        earlier_ratio = self.changes[-2] / self.changes[-3]
        is_same = (ratio / earlier_ratio - 1).abs() < _SAME_RATIO
        is_sublinear = is_same & (ratio > _LEAST_POWER_RATIO) & (ratio < _MOST_POWER_RATIO)
        return is_sublinear | (is_long & (ratio > _SLOW_RATIO))


def _moves(sweep: Sweep) -> Tensor:
    """Of the increments. Where one is too large to show its move, the visit still has it."""
    after, before = pack(sweep.end.increments), pack(sweep.start.increments)
    visited = pack([visit.move for visit in sweep.last_visits()])
    return (after - before).where(after != before, visited)


def _cycles_to_a_release(sweep: Sweep, moves: Tensor) -> Tensor:
    """Until some increment that is shrinking reaches zero."""
    increments = pack(sweep.end.increments)
    return torch.where(increments * moves < 0, -increments / moves, math.inf).amin(-1)


def _x_rests(sweep: Sweep, pace: Tensor) -> Tensor:
    size = peak(sweep.end.u)
    allowed = (RESTING_DRIFT * pace + RESTING_ROUNDING * size) * (pace > _REAL_PACE * size)
    return peak(sweep.end.u - sweep.start.u) <= allowed
