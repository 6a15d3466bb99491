"""Crossing a stall in one jump."""

import math

import torch
from torch import Tensor

from ...linalg.samples import any_on_host, choose, pack, peak, widen
from .stopping import increment_change
from .system import State, Sweep, System


def cross_stalls(system: System, sweep: Sweep, running: Tensor) -> tuple[State, Tensor]:
    """The state at the end of each running sample's stall, and which samples jumped.

    If a cycle's moves cancel, the next repeats it for as long as each block keeps its point.
    """
    with torch.no_grad():
        times = _length(system, sweep, running)
    if times is None:
        return sweep.end, torch.zeros_like(running)
    increments = list(sweep.end.increments)
    for i, visit in sweep.visits:
        jump = widen(times.detach(), visit.move) * visit.move
        increments[i] = increments[i] + choose(times > 0, jump, 0)
    return State(sweep.end.u, increments), times > 0


def _length(system: System, sweep: Sweep, running: Tensor) -> Tensor | None:
    """How many more cycles will repeat this one, or None if no sample has stalled."""
    end = sweep.end
    eps = torch.finfo(end.u.dtype).eps
    moves = [torch.zeros_like(y) for y in end.increments]
    for i, visit in sweep.visits:
        moves[i] = moves[i] + visit.move
    pace, drift = peak(pack(moves)), peak(end.u - sweep.start.u)
    # Only the entries that move can leave their rounding in the iterate.
    moving = [y * (move != 0) for y, move in zip(end.increments, moves, strict=True)]
    noise = 4 * system.noise * eps * peak(pack([end.u, *moving]))
    stalled = running & (drift <= noise) & (pace > 4 * drift) & (pace > 64 * eps * peak(end.u))
    if not any_on_host(stalled):
        return None
    # A stall that outlasts the horizon has no end: the sets do not meet, and a jump gains nothing.
    reach = peak(system.geometry.start - end.u) + pace
    horizon = (reach / (pace * eps**0.5)).floor()
    times = torch.where(stalled, horizon, 0)
    negligible = 4 * drift + 16 * eps * peak(end.u)
    for i, visit in sweep.visits:
        move = moves[i] * (moves[i].abs() > widen(negligible, moves[i]))
        times = system.blocks[i].room(visit, choose(stalled, move, 0), times)
    # The jump multiplies the drift too, which must stay below one move.
    return torch.where(stalled & (times < horizon), times.minimum((pace / drift).floor()), 0)


class Progress:
    """Watches c_I each time the number of cycles doubles, for runs that cannot end in time."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.changes: list[Tensor] = []

    def is_hopeless(self, sweep: Sweep, cycle: int, left: int) -> Tensor:
        never = torch.zeros_like(peak(sweep.end.u), dtype=torch.bool)
        if cycle < 32 or cycle & (cycle - 1) or left < 2000:
            return never
        self.changes.append(increment_change(self.system, sweep))
        if len(self.changes) < 4:
            return never
        before, ratio = (self.changes[i] / self.changes[i - 1] for i in (-2, -1))
        lasting, still = self._stall(sweep, left)
        if self.system.is_polyhedral or 9 * cycle < left:
            return lasting & still & (((ratio - 1).abs() < 0.01) | (self.changes[-1] == 0))
        # A constant ratio is a power law, as where curved sets only touch. Polyhedra have none.
        sublinear = ((ratio / before - 1).abs() < 0.1) & (ratio > 0.02) & (ratio < 0.8)
        return sublinear | (lasting & (ratio > 0.5))

    def _stall(self, sweep: Sweep, left: int) -> tuple[Tensor, Tensor]:
        """Whether no shrinking increment reaches zero in time, and whether `x` stands still."""
        after, before = pack(sweep.end.increments), pack(sweep.start.increments)
        moves = pack([visit.move for _, visit in sorted(dict(sweep.visits).items())])
        move = (after - before).where(after != before, moves)
        times = torch.where(after * move < 0, -after / move, math.inf).amin(-1)
        drift = peak(sweep.end.u - sweep.start.u)
        # The rounding of a large variable looks like a stall, while the small ones still move.
        is_real = peak(move) > 1e-14 * peak(sweep.end.u)
        return times > 2 * left, drift <= (1e-3 * peak(move) + 1e-15 * peak(sweep.end.u)) * is_real
