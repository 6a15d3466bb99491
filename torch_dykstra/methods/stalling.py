"""Crossing a stall in one jump."""

import torch
from torch import Tensor

from .samples import choose, look, widen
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
    peak, end = system.samples.peak, sweep.end
    eps = torch.finfo(end.u.dtype).eps
    moves = [torch.zeros_like(y) for y in end.increments]
    for i, visit in sweep.visits:
        moves[i] = moves[i] + visit.move
    pace, drift = peak(system.samples.pack(moves)), peak(end.u - sweep.start.u)
    noise = 4 * system.noise * eps * peak(system.samples.pack([end.u, *end.increments]))
    stalled = running & (drift <= noise) & (pace > 4 * drift) & (pace > 64 * eps * peak(end.u))
    if not look(stalled):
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
